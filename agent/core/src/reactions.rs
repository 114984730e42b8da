//! What was done to people and discovered devices, beyond a person's own properties: links, and what they carry.
//!
//! Their nodes are made afresh for each new topology and after a restart, and these edits are then made again.

use std::collections::{BTreeMap, BTreeSet};

use bifrost_bigraph::Edit;

use crate::records::{Batch, Records, read_under};

const RECORD: &str = "reacted/";

#[derive(Clone, Default)]
pub struct Reactions {
    /// By the id of the person or device whose departure ends them.
    edits: BTreeMap<String, Vec<Edit>>,
    /// For each node that one of them added, or moved into such an owner, that owner's id.
    owners: BTreeMap<String, String>,
    /// The owners that have a record in the store. A discovered device has none, since a restart forgets it.
    stored: BTreeSet<String>,
}

impl Reactions {
    pub fn load(records: &Records) -> anyhow::Result<Self> {
        let edits: BTreeMap<String, Vec<Edit>> = read_under(records, RECORD)?;
        let all = edits.iter().flat_map(|(owner, edits)| edits.iter().map(move |edit| (edit.id(), owner)));
        let owners = all.filter(|(id, owner)| id != owner).map(|(id, owner)| (id.to_owned(), owner.clone()));
        Ok(Self { owners: owners.collect(), stored: edits.keys().cloned().collect(), edits })
    }

    /// The owner that an edit belongs to. `is_owner` tells the ids of people and discovered devices.
    pub fn owner(&self, edit: &Edit, is_owner: impl Fn(&str) -> bool) -> Option<String> {
        let parent = match edit {
            Edit::Add(spec) => spec.parent.as_deref(),
            Edit::Move { parent, .. } => parent.as_deref(),
            _ => None,
        };
        let of = |id: &str| if is_owner(id) { Some(id.to_owned()) } else { self.owners.get(id).cloned() };
        of(edit.id()).or_else(|| of(parent?))
    }

    /// Notes an edit in place of those that it overwrites. With a `batch`, it outlasts a restart.
    pub fn note(&mut self, owner: &str, edit: &Edit, batch: Option<&mut Batch>) {
        let edits = self.edits.entry(owner.to_owned()).or_default();
        let was_added = edits.iter().any(|old| matches!(old, Edit::Add(spec) if spec.id == edit.id()));
        edits.retain(|old| old.id() != edit.id() || !overwrites(edit, old));
        if was_added && matches!(edit, Edit::Remove { .. }) {
            self.owners.remove(edit.id());
        } else {
            edits.push(edit.clone());
            self.owners.extend((edit.id() != owner).then(|| (edit.id().to_owned(), owner.to_owned())));
        }
        if let Some(batch) = batch {
            batch.put(format!("{RECORD}{owner}"), edits);
            self.stored.insert(owner.to_owned());
        }
    }

    /// Forgets those of an owner's edits that `ends` picks.
    pub fn forget(&mut self, owner: &str, batch: &mut Batch, ends: impl Fn(&Edit) -> bool) {
        let Some(edits) = self.edits.get_mut(owner).filter(|edits| edits.iter().any(&ends)) else { return };
        for edit in edits.extract_if(.., |edit| ends(edit)) {
            self.owners.remove(edit.id());
        }
        if edits.is_empty() {
            self.edits.remove(owner);
            if self.stored.remove(owner) {
                batch.remove(format!("{RECORD}{owner}"));
            }
        } else if self.stored.contains(owner) {
            batch.put(format!("{RECORD}{owner}"), edits);
        }
    }

    /// Whether a rule has taken the owner itself out of the graph.
    pub fn is_removed(&self, owner: &str) -> bool {
        self.edits
            .get(owner)
            .into_iter()
            .flatten()
            .any(|edit| matches!(edit, Edit::Remove { id } if id == owner))
    }

    pub fn of(&self, owner: &str) -> &[Edit] {
        self.edits.get(owner).map_or(&[], Vec::as_slice)
    }

    pub fn all(&self) -> impl Iterator<Item = Edit> {
        self.edits.values().flatten().cloned()
    }
}

/// Whether `new` leaves nothing of `old`, an earlier edit of the same node.
fn overwrites(new: &Edit, old: &Edit) -> bool {
    use Edit::{Link, Move, Remove, Set, Unlink};
    match (new, old) {
        (Remove { .. }, _) | (Move { .. }, Move { .. }) => true,
        (Set { key, .. }, Set { key: other, .. }) => key == other,
        (Link { port, .. } | Unlink { port, .. }, Link { port: other, .. } | Unlink { port: other, .. }) => {
            port == other
        }
        _ => false,
    }
}
