//! What the agent cannot be sure of, why, and since when.

use std::collections::BTreeMap;
use std::fmt;

use bifrost_rules::Doubt;
use bifrost_topology::{Outer, OuterKind};
use jiff::Timestamp;

/// Why something is in doubt. One thing can have several causes, and is certain again when the last has ended.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Cause {
    /// A source that the place requires is silent.
    Silent(String),
    /// A child that the place counts cannot be reached.
    Unreachable(String),
    /// A child says that it is in doubt, or shows more than could be taken in.
    Child(String),
    /// The same of a member of a peering. This is never passed on, or two peers would keep each other in doubt.
    Peer(String),
    /// The person has not been seen since this agent, or the one that runs their source, restarted or was cut off.
    Restart,
    /// A head count has stayed below the people on record.
    HeadCount,
    /// The person's authority has an end, and the time is not trusted.
    Clock,
    /// This entity of Home Assistant's has no state that can be believed.
    Entity(String),
    /// The agent cannot go on.
    Fault,
}

impl Cause {
    /// That a member of an outer name is not sure of what it shows.
    pub fn of_member(outer: &Outer, member: &str) -> Self {
        if outer.kind == OuterKind::Peering {
            Self::Peer(member.to_owned())
        } else {
            Self::Child(member.to_owned())
        }
    }

    /// Whether it lies with a child agent, and not in this one's own places.
    pub fn is_a_childs(&self) -> bool {
        matches!(self, Self::Unreachable(_) | Self::Child(_))
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Silent(source) => write!(f, "source {source} is silent"),
            Self::Unreachable(child) => write!(f, "{child} cannot be reached"),
            Self::Child(member) | Self::Peer(member) => write!(f, "{member} is not sure of what it shows"),
            Self::Restart => f.write_str("not seen since the agent restarted, or lost touch with the source"),
            Self::HeadCount => f.write_str("fewer heads were counted than there are people on record"),
            Self::Clock => f.write_str("it has an end, and the clock is not trusted"),
            Self::Entity(entity) => write!(f, "the state of Home Assistant's {entity} is not known"),
            Self::Fault => f.write_str("the agent has a fault, which `bifrost status` names"),
        }
    }
}

#[derive(Clone, Default)]
pub struct Doubts {
    standing: BTreeMap<Doubt, BTreeMap<Cause, Timestamp>>,
    /// The doubts that have begun or ended since the rules were last told.
    untold: BTreeMap<Doubt, bool>,
    /// Whether any has begun or ended since the views were last shown.
    pub unshown: bool,
}

impl Doubts {
    /// Says whether `cause` puts something in doubt now.
    pub fn set(&mut self, doubt: Doubt, cause: Cause, stands: bool, now: Timestamp) {
        if stands == self.standing.get(&doubt).is_some_and(|causes| causes.contains_key(&cause)) {
            return;
        }
        let causes = self.standing.entry(doubt.clone()).or_default();
        match stands {
            true => causes.insert(cause, now),
            false => causes.remove(&cause),
        };
        let remains = !causes.is_empty();
        if !remains {
            self.standing.remove(&doubt);
        }
        self.untold.insert(doubt, remains);
        self.unshown = true;
    }

    /// Ends the doubts whose causes `ends` picks.
    pub fn end(&mut self, ends: impl Fn(&Doubt, &Cause) -> bool, now: Timestamp) {
        let ended = self.iter().filter(|(doubt, cause, _)| ends(doubt, cause));
        let ended: Vec<_> = ended.map(|(doubt, cause, _)| (doubt.clone(), cause.clone())).collect();
        ended.into_iter().for_each(|(doubt, cause)| self.set(doubt, cause, false, now));
    }

    /// Why this is in doubt, if it is.
    pub fn causes(&self, doubt: &Doubt) -> impl Iterator<Item = (&Cause, Timestamp)> + use<'_> {
        self.standing.get(doubt).into_iter().flatten().map(|(cause, since)| (cause, *since))
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Doubt, &Cause, Timestamp)> {
        self.standing
            .iter()
            .flat_map(|(doubt, causes)| causes.iter().map(move |(cause, since)| (doubt, cause, *since)))
    }

    /// What the rules have yet to be told.
    pub fn take_news(&mut self) -> Vec<(Doubt, bool)> {
        std::mem::take(&mut self.untold).into_iter().collect()
    }

    /// All that stands, for rules that start afresh.
    pub fn take_all(&mut self) -> Vec<Doubt> {
        self.untold.clear();
        self.unshown = true;
        self.standing.keys().cloned().collect()
    }
}
