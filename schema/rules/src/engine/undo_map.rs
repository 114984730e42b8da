//! A map whose changes can be taken back.

use std::collections::BTreeMap;
use std::hash::Hash;
use std::ops::Deref;

use rustc_hash::FxHashMap;

pub(super) trait Map: Clone + Default {
    type Key: Clone;
    type Value: Clone;

    /// Inserts or removes, and returns what was there.
    fn put(&mut self, key: Self::Key, value: Option<Self::Value>) -> Option<Self::Value>;
}

impl<K: Clone + Eq + Hash, V: Clone> Map for FxHashMap<K, V> {
    type Key = K;
    type Value = V;

    fn put(&mut self, key: K, value: Option<V>) -> Option<V> {
        match value {
            Some(value) => self.insert(key, value),
            None => self.remove(&key),
        }
    }
}

impl<K: Clone + Ord, V: Clone> Map for BTreeMap<K, V> {
    type Key = K;
    type Value = V;

    fn put(&mut self, key: K, value: Option<V>) -> Option<V> {
        if let Some(value) = value { self.insert(key, value) } else { self.remove(&key) }
    }
}

/// It reads like its map.
#[derive(Clone)]
pub(super) struct UndoMap<M: Map> {
    map: M,
    /// What each change replaced, oldest first.
    pub log: Vec<(M::Key, Option<M::Value>)>,
}

impl<M: Map> UndoMap<M> {
    pub fn put(&mut self, key: M::Key, value: Option<M::Value>) {
        let old = self.map.put(key.clone(), value);
        self.log.push((key, old));
    }

    /// What the newest change replaced.
    pub fn replaced(&self) -> Option<&M::Value> {
        self.log.last()?.1.as_ref()
    }

    /// Takes back the newest change if the log is longer than `point`, and returns what that had put.
    pub fn undo(&mut self, point: usize) -> Option<(M::Key, Option<M::Value>)> {
        let (key, old) = if self.log.len() > point { self.log.pop()? } else { return None };
        Some((key.clone(), self.map.put(key, old)))
    }

    pub fn roll_back(&mut self, point: usize) {
        while self.undo(point).is_some() {}
    }
}

impl<M: Map> Default for UndoMap<M> {
    fn default() -> Self {
        Self { map: M::default(), log: Vec::new() }
    }
}

impl<M: Map> Deref for UndoMap<M> {
    type Target = M;

    fn deref(&self) -> &M {
        &self.map
    }
}
