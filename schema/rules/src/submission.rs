//! Rules that a program submits, and the bounds that they are held to.

use std::sync::Arc;

use bifrost_bigraph::{Edit, Graph, NodeId, Value};
use bifrost_source::{Diagnostics, Source};
use serde::{Deserialize, Serialize};

use crate::{Alarm, Effect};

/// A text of rules from a program. Each rule is named `NAME/RULE`, after the source's name.
#[derive(Clone, Debug, PartialEq)]
pub struct Submission {
    /// The rules, and constants that only they see.
    pub source: Source,
    /// What they may see and do.
    pub bounds: Arc<Bounds>,
}

/// What a program may see and do.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Bounds {
    /// The id of the place that it is kept to.
    pub place: String,
    /// Whether it may change the graph there.
    pub write: bool,
    /// Its effects: each a kind, such as `call`, or a kind with one subject, such as `call:prewarm`.
    pub effects: Vec<String>,
    /// The outer names that it may see and use.
    pub outers: Vec<String>,
}

impl Bounds {
    /// Whether a node is at or inside the place, or the `Net` of one of the outer names.
    pub fn sees(&self, graph: &Graph, node: NodeId) -> bool {
        [node].into_iter().chain(graph.ancestors(node)).any(|node| self.is_top(graph, node))
    }

    /// Whether a node is the place itself, or such a `Net`.
    pub fn is_top(&self, graph: &Graph, node: NodeId) -> bool {
        let outer = || graph.prop(node, "outer").and_then(Value::as_str);
        graph.id(node) == self.place
            || graph.parent(node).is_none()
                && graph.is_a(node, "Net")
                && outer().is_some_and(|outer| self.has_outer(outer))
    }

    /// Whether it may use an outer name.
    pub fn has_outer(&self, outer: &str) -> bool {
        self.outers.iter().any(|known| known == outer)
    }

    /// Whether it may have an effect, written as in [`effects`](Self::effects).
    pub fn has_effect(&self, effect: &str) -> bool {
        let kind = effect.split_once(':').map_or(effect, |(kind, _)| kind);
        self.effects.iter().any(|known| known == kind || known == effect)
    }
}

/// Why submitted rules were not taken. Nothing has changed.
#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    /// They have errors.
    #[error("{0}")]
    Invalid(Diagnostics),
    /// They go beyond their bounds.
    #[error("{0}")]
    Denied(Diagnostics),
    /// On the graph as it is, one would break an invariant, loop or pass a limit.
    #[error("{0}")]
    Unsafe(Alarm),
}

/// One thing that a submitted rule did.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Act {
    /// Its name.
    pub rule: String,
    /// Whether this was the end of a hold.
    pub undone: bool,
    /// What it changed.
    pub edits: Vec<Edit>,
    /// The effects that it began, or ceased, to want.
    pub effects: Vec<Effect>,
}
