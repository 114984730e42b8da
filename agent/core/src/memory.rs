//! The rules' memory in the store: a record for each part, so that an event writes only what it changed.

use bifrost_rules::Memory;

use crate::records::{Batch, Records, read_under};

const PARTS: &str = "reacts/";
/// The first release kept all of it in this one record.
const WHOLE: &str = "memory";

/// Reads it, and splits the first release's record if there is one.
pub fn load(records: &Records, batch: &mut Batch) -> anyhow::Result<Memory> {
    let parts = read_under::<Memory>(records, PARTS)?.into_values().collect();
    let Some(whole) = read_under::<Memory>(records, WHOLE)?.remove("") else { return Ok(parts) };
    batch.remove(WHOLE);
    store(whole.changes_since(&parts), batch);
    Ok(whole)
}

pub fn store(changes: Vec<(String, Option<Memory>)>, batch: &mut Batch) {
    for (key, part) in changes {
        match part {
            Some(part) => batch.put(format!("{PARTS}{key}"), &part),
            None => batch.remove(format!("{PARTS}{key}")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_releases_one_record_is_split_and_reads_the_same() {
        let fired = r#"[{"rule": "a", "nodes": ["room", "person:ada"]}, {"rule": "b", "nodes": ["room"]}]"#;
        let whole = format!(r#"{{"format": 1, "fired": {fired}, "owners": []}}"#);
        let (mut records, mut batch) = (Records::from([(WHOLE.into(), whole.into())]), Batch::default());
        let before = load(&records, &mut batch).unwrap();
        batch.write_to(&mut records);
        assert!(records.len() == 2 && !records.contains_key(WHOLE));
        assert_eq!(load(&records, &mut Batch::default()).unwrap(), before);
    }
}
