//! What a source holds true, and the changes by which that travels from a pipeline to a room.

use std::collections::{BTreeMap, BTreeSet};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

/// All that one source holds true. The first release sends and stores it in this form.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct View {
    /// Whether its silence about someone means anything.
    pub alive: bool,
    /// The agents in whose places one of its sensors is silent.
    pub deaf: BTreeSet<String>,
    /// By name.
    pub people: BTreeMap<String, Sighting>,
    /// By the id of the place.
    pub counts: BTreeMap<String, Count>,
}

/// By the name of the source.
pub type Views = BTreeMap<String, View>;

/// Where someone is.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Sighting {
    /// The id of the place.
    pub place: String,
    /// The path of the agent that owns it.
    pub agent: String,
    pub time: Timestamp,
    /// Whether they may as well be in any place inside it.
    pub coarse: bool,
    /// Whether they are unauthorised there, so that only evidence may remove them.
    pub visitor: bool,
    /// True after a restart, or while the source is out of reach: they may have left unseen.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub unconfirmed: bool,
}

/// How many people a place holds.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Count {
    pub heads: u32,
    /// The path of the agent that owns the place.
    pub agent: String,
    pub time: Timestamp,
}

/// One entry of a view, with its value or with none.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Entry {
    Alive(bool),
    Deaf(String, bool),
    Person(String, Option<Sighting>),
    Count(String, Option<Count>),
}

/// The name of a source, and the new value of an entry of its view.
pub type Change = (String, Entry);

/// What an operator can clear: a person by name, or the head count of a place by its id.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Subject {
    Person(String),
    Count(String),
}

/// An operator's word that a sighting or a count is wrong. It travels up to the agent that runs the source.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Clearance {
    pub source: String,
    pub subject: Subject,
    /// It covers what the source has told with this time, or an earlier one.
    pub until: Timestamp,
    /// When the operator spoke.
    pub at: Timestamp,
}

impl View {
    /// Returns the entry as it was.
    pub fn apply(&mut self, entry: Entry) -> Entry {
        fn set<T>(map: &mut BTreeMap<String, T>, key: &str, value: Option<T>) -> Option<T> {
            match value {
                Some(value) => map.insert(key.to_owned(), value),
                None => map.remove(key),
            }
        }
        match entry {
            Entry::Alive(alive) => Entry::Alive(std::mem::replace(&mut self.alive, alive)),
            Entry::Deaf(agent, true) => Entry::Deaf(agent.clone(), !self.deaf.insert(agent)),
            Entry::Deaf(agent, false) => Entry::Deaf(agent.clone(), self.deaf.remove(&agent)),
            Entry::Person(name, new) => Entry::Person(name.clone(), set(&mut self.people, &name, new)),
            Entry::Count(place, new) => Entry::Count(place.clone(), set(&mut self.counts, &place, new)),
        }
    }

    pub fn get(&self, subject: &Subject) -> Entry {
        match subject {
            Subject::Person(name) => Entry::Person(name.clone(), self.people.get(name).cloned()),
            Subject::Count(place) => Entry::Count(place.clone(), self.counts.get(place).cloned()),
        }
    }

    /// Every entry but `Alive`.
    pub fn entries(&self) -> impl Iterator<Item = Entry> {
        let deaf = self.deaf.iter().map(|agent| Entry::Deaf(agent.clone(), true));
        let people = self.people.iter().map(|(name, it)| Entry::Person(name.clone(), Some(it.clone())));
        let counts = self.counts.iter().map(|(place, it)| Entry::Count(place.clone(), Some(it.clone())));
        deaf.chain(people).chain(counts)
    }

    pub fn size(&self) -> usize {
        1 + self.deaf.len() + self.people.len() + self.counts.len()
    }

    /// Leaves what is known of a source that is out of reach. Not knowing is not absence, but it makes no quorum.
    pub fn lose_touch(&mut self) {
        self.alive = false;
        self.people.values_mut().for_each(|sighting| sighting.unconfirmed = true);
    }
}

impl Entry {
    /// The path of the agent that it is for. None if it has no value, or is for all.
    pub fn agent(&self) -> Option<&str> {
        match self {
            Self::Deaf(agent, true)
            | Self::Person(_, Some(Sighting { agent, .. }))
            | Self::Count(_, Some(Count { agent, .. })) => Some(agent),
            _ => None,
        }
    }

    pub fn subject(&self) -> Option<Subject> {
        match self {
            Self::Person(name, _) => Some(Subject::Person(name.clone())),
            Self::Count(place, _) => Some(Subject::Count(place.clone())),
            Self::Alive(_) | Self::Deaf(..) => None,
        }
    }

    pub fn time(&self) -> Option<Timestamp> {
        match self {
            Self::Person(_, Some(Sighting { time, .. })) | Self::Count(_, Some(Count { time, .. })) => {
                Some(*time)
            }
            _ => None,
        }
    }

    /// The same entry, with no value.
    pub fn removed(&self) -> Self {
        match self {
            Self::Alive(_) => Self::Alive(false),
            Self::Deaf(agent, _) => Self::Deaf(agent.clone(), false),
            Self::Person(name, _) => Self::Person(name.clone(), None),
            Self::Count(place, _) => Self::Count(place.clone(), None),
        }
    }
}
