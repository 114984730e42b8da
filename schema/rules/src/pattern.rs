//! A pattern on its own, to search a graph with once.

use std::ops::ControlFlow;

use bifrost_bigraph::{Graph, NodeId};
use bifrost_source::{Diagnostics, Source};
use jiff::Timestamp;
use smallvec::SmallVec;

use crate::matcher::{Clock, Halt, Index, View};
use crate::{Program, Refusal, Submission, compile, limits};

/// A left side, perhaps with a guard.
#[derive(Clone, Debug)]
pub struct Pattern(pub(crate) Program);

/// A search was given up.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the search passed the limit of {0} steps; narrow the pattern with a property, a name or a link")]
pub struct TooMuchWork(i64);

impl Pattern {
    /// Checks a pattern against the controls and properties that the graph declares or uses.
    pub fn compile(source: &Source, graph: &Graph) -> Result<Self, Diagnostics> {
        compile::query(source, graph.controls()).map(|compiled| Self(Program(compiled.into())))
    }

    /// The same for a pattern that sees only what its bounds do, in the time zone of the graph's program.
    pub fn within(pattern: &Submission, program: &Program, graph: &Graph) -> Result<Self, Refusal> {
        compile::submitted_query(pattern, &program.0, graph.controls())
            .map(|compiled| Self(Program(compiled.into())))
    }

    /// Hands each match to `found` as it is found, until that breaks. Nodes are in the pattern's order.
    ///
    /// The graph is the one given to [`compile`](Self::compile), or a later state of it.
    pub fn search(
        &self,
        graph: &Graph,
        now: Timestamp,
        mut found: impl FnMut(&[NodeId]) -> ControlFlow<()>,
    ) -> Result<(), TooMuchWork> {
        let program = &*self.0.0;
        let index = Index::new(program, graph);
        // Nothing waits on a query, so it may take longer than an event.
        let limit = 10 * limits::work(graph.len());
        let clock = Clock::new(now, true, &program.zone);
        let view = View::new(program, graph, &index, &clock, limit);
        let shape = &program.rules[0].shape;
        let flow = view.search_all(shape, &mut |slots| {
            if !view.judge(shape, slots).holds {
                return ControlFlow::Continue(());
            }
            let written =
                slots.iter().zip(&shape.positions).filter(|(_, position)| position.class().is_some());
            let nodes: SmallVec<[NodeId; 8]> = written.filter_map(|(slot, _)| *slot).collect();
            found(&nodes).map_break(|()| Halt::Enough)
        });
        if flow == ControlFlow::Break(Halt::Work) { Err(TooMuchWork(limit)) } else { Ok(()) }
    }
}
