//! What the rules must remember across a restart, in the form in which it is stored.

use std::collections::BTreeMap;

use bifrost_bigraph::Edit;
use serde::{Deserialize, Deserializer, Serialize, de};
use smol_str::SmolStr;

use crate::Action;

const FORMAT: u32 = 1;

/// Which reacts have fired for matches that last, and which effects their nodes own.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Memory {
    #[serde(deserialize_with = "known_format")]
    format: u32,
    pub(crate) fired: Vec<Match>,
    pub(crate) owners: Vec<Owner>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Match {
    pub rule: SmolStr,
    pub nodes: Vec<SmolStr>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Owner {
    pub node: SmolStr,
    pub made_by: Match,
    pub place: SmolStr,
    pub actions: Vec<Action>,
    pub undo: Vec<Undo>,
}

/// One step in taking a react back.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Undo {
    Remove(SmolStr),
    /// Unless someone has written there since.
    Revert {
        wrote: Box<Edit>,
        was: Edit,
    },
    Rebuild(Vec<Edit>),
}

impl Default for Memory {
    fn default() -> Self {
        Self { format: FORMAT, fired: Vec::new(), owners: Vec::new() }
    }
}

fn known_format<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u32, D::Error> {
    match u32::deserialize(deserializer)? {
        FORMAT => Ok(FORMAT),
        other => Err(de::Error::custom(format!(
            "the rules' memory has format {other}; this version reads {FORMAT}"
        ))),
    }
}

impl Memory {
    /// One for each match and each owner, with a key. Stored apart, they let an event write only what it changed.
    /// [`collect`](Iterator::collect) joins them again.
    pub fn parts(&self) -> impl Iterator<Item = (String, Self)> {
        let fired = self.fired.iter().map(|it| (it.key(), Self::of_match(it.clone())));
        fired.chain(self.owners.iter().map(|it| (owner_key(&it.node), Self::of_owner(it.clone()))))
    }

    /// The parts to write and to remove, in a store that holds those of `old`.
    pub fn changes_since(&self, old: &Self) -> Vec<(String, Option<Self>)> {
        let mut gone: BTreeMap<_, _> = old.parts().collect();
        let changed = self.parts().filter(|(key, part)| gone.remove(key).as_ref() != Some(part));
        let changed: Vec<_> = changed.map(|(key, part)| (key, Some(part))).collect();
        changed.into_iter().chain(gone.into_keys().map(|key| (key, None))).collect()
    }

    pub(crate) fn of_match(fired: Match) -> Self {
        Self { fired: vec![fired], ..Self::default() }
    }

    pub(crate) fn of_owner(owner: Owner) -> Self {
        Self { owners: vec![owner], ..Self::default() }
    }
}

impl FromIterator<Self> for Memory {
    fn from_iter<I: IntoIterator<Item = Self>>(parts: I) -> Self {
        let mut whole = Self::default();
        for part in parts {
            whole.fired.extend(part.fired);
            whole.owners.extend(part.owners);
        }
        whole.fired.sort_unstable();
        whole.owners.sort_unstable_by(|a, b| a.node.cmp(&b.node));
        whole
    }
}

impl Match {
    /// No id or name has a control character, so a tab keeps them apart.
    pub(crate) fn key(&self) -> String {
        format!("fired/{}\t{}", self.rule, self.nodes.join("\t"))
    }
}

pub(crate) fn owner_key(node: &str) -> String {
    format!("owner/{node}")
}
