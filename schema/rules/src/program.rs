//! A checked set of rule files.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::Arc;

use bifrost_bigraph::{ControlId, Controls, Graph, Key, NodeId, NodeSpec, Type};
use bifrost_source::{Diagnostics, Source};
use jiff::tz::TimeZone;

use crate::matcher::{Index, Triggers};
use crate::rule::{Class, Rule};
use crate::{Refusal, RuleKind, Submission, compile};

/// What rule files may refer to, beyond what they declare.
#[derive(Clone, Debug, Default)]
pub struct Context {
    /// The site's outer names.
    pub outers: Vec<String>,
    /// The services that a rule may start, and what it may do to devices.
    pub declared: Vec<Declared>,
    /// The zone of dates and times of day. Without one, it is UTC.
    pub time_zone: Option<TimeZone>,
    /// Properties and ports that the site's graph uses, though no control declares them.
    pub properties: Vec<String>,
    /// Controls that the site's graph uses, though no file declares them.
    pub controls: Vec<String>,
    /// What members show across each outer name. Patterns in a `Net` that is not here are not checked.
    pub shown: BTreeMap<String, Shown>,
    /// Every node and person of the site. Only with these are rules searched for slips, which an agent need not do.
    pub site: Option<Arc<[NodeSpec]>>,
}

/// A service or a device effect of the topology.
#[derive(Clone, Debug)]
pub struct Declared {
    /// The effect that rules use it with, such as `spawn_container`.
    pub effect: &'static str,
    /// Its name.
    pub name: String,
    /// The arguments that they must give.
    pub arguments: Vec<String>,
}

/// The controls that are shown, each with its properties.
pub type Shown = BTreeMap<String, Vec<String>>;

/// The property of a `Net` that says whether every member is live.
pub const COMPLETE: &str = "complete";

/// The property of a place or a `Net` that says whether it, or a place inside or around it, is in doubt.
pub const DOUBT: &str = "doubt";

/// Rules that are ready to run. Cloning it is cheap.
#[derive(Clone)]
pub struct Program(pub(crate) Arc<Compiled>);

pub(crate) struct Compiled {
    pub controls: Controls,
    pub zone: TimeZone,
    pub rules: Vec<Rule>,
    pub classes: Vec<Class>,
    pub triggers: Triggers,
    pub net: Option<ControlId>,
    pub place: Option<ControlId>,
    pub person: Option<ControlId>,
    pub authorized: Option<Key>,
    /// The key of [`DOUBT`], if the engine is to keep that property.
    pub doubt: Option<Key>,
    /// The site's files and their context, to compile again with submissions.
    pub sources: Vec<Source>,
    pub context: Context,
    /// Whether some rule is submitted.
    pub bounded: bool,
    pub warnings: Diagnostics,
    pub person_reads: BTreeMap<String, Vec<Type>>,
    pub novelties: BTreeSet<&'static str>,
}

impl Program {
    /// Checks the files as one program, and reports every error in them.
    pub fn compile(sources: &[Source], context: &Context) -> Result<Self, Diagnostics> {
        compile::program(sources, context).map(|compiled| Self(Arc::new(compiled)))
    }

    /// The site's rules with these submissions, for a graph that was made with the site's controls.
    pub fn with(&self, submissions: &[Submission], graph: &Graph) -> Result<Self, Refusal> {
        compile::submitted(&self.0, submissions, graph.controls()).map(|compiled| Self(Arc::new(compiled)))
    }

    /// The built-in and declared controls. An engine's graph must be made with a clone of them.
    pub fn controls(&self) -> &Controls {
        &self.0.controls
    }

    /// What compiled, but cannot be meant.
    pub fn warnings(&self) -> &Diagnostics {
        &self.0.warnings
    }

    /// The parts of the language that the rules use, and that the first release does not have.
    pub fn novelties(&self) -> impl Iterator<Item = &'static str> {
        self.0.novelties.iter().copied()
    }

    /// The properties of people that rules read, each with the types that rules take it to have.
    pub fn person_reads(&self) -> &BTreeMap<String, Vec<Type>> {
        &self.0.person_reads
    }

    /// Each node in which a hold or a react needs there to be no visitor, with that rule's name.
    pub fn needs_no_visitor(&self, graph: &Graph) -> Vec<(NodeId, &str)> {
        let Compiled { rules, classes, controls, .. } = &*self.0;
        let (index, mut found) = (Index::new(&self.0, graph), Vec::new());
        for rule in rules.iter().filter(|rule| rule.kind != RuleKind::Invariant) {
            for (at, class) in rule.shape.absences() {
                let class = &classes[class as usize];
                if class.admits_people(false, controls)
                    && !class.admits_people(true, controls)
                    && !class.is_far()
                {
                    let places =
                        rule.shape.positions[at].class().map_or(&[][..], |class| index.members(class));
                    found.extend(places.iter().map(|place| (*place, rule.name.as_str())));
                }
            }
        }
        found
    }

    /// The name and kind of each rule, in the order of the files.
    pub fn rules(&self) -> impl Iterator<Item = (&str, RuleKind)> {
        self.0.rules.iter().filter(|rule| !rule.name.is_empty()).map(|rule| (rule.name.as_str(), rule.kind))
    }

    /// Whether some rule depends on the date or the time, and not just on how much time has passed.
    pub fn reads_clock(&self) -> bool {
        self.0.rules.iter().any(|rule| rule.reads_clock)
    }
}

impl fmt::Debug for Program {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self.rules()).finish()
    }
}
