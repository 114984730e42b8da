//! What a core stores: JSON records by key.

use std::collections::BTreeMap;

use serde::Serialize;
use serde::de::DeserializeOwned;

/// Every record of a store.
pub type Records = BTreeMap<String, Vec<u8>>;

/// Records to write together. A None removes one.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Batch(pub BTreeMap<String, Option<Vec<u8>>>);

impl Batch {
    /// Writes a record.
    pub fn put(&mut self, key: impl Into<String>, value: &impl Serialize) {
        let json = serde_json::to_vec(value).expect("records have text keys, and so always serialise");
        self.0.insert(key.into(), Some(json));
    }

    /// Removes a record.
    pub fn remove(&mut self, key: impl Into<String>) {
        self.0.insert(key.into(), None);
    }

    /// Makes the changes in a store that is kept in memory.
    pub fn write_to(self, records: &mut Records) {
        for (key, value) in self.0 {
            match value {
                Some(value) => records.insert(key, value),
                None => records.remove(&key),
            };
        }
    }
}

/// The records whose keys start with `prefix`, by the rest of their keys.
pub fn read_under<T: DeserializeOwned>(
    records: &Records,
    prefix: &str,
) -> anyhow::Result<BTreeMap<String, T>> {
    let under = records.iter().filter_map(|(key, json)| Some((key.strip_prefix(prefix)?, json)));
    under.map(|(key, json)| Ok((key.to_owned(), serde_json::from_slice(json)?))).collect()
}
