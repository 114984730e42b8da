//! Which releases can read a slice.
//!
//! The first release passes over keys that it does not know, and refuses any format but 1. So a slice is sent as
//! format 1 unless it uses something newer. Later releases refuse unknown keys by themselves.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::sync::LazyLock;

use bifrost_bigraph::Type;
use serde_json::Value;

use crate::Slice;

/// The keys that the first release reads. It never changes.
///
/// `*` stands for a user's own names, and 0 for a value with no keys that it would pass over. A list of one item
/// describes every item, and a longer one a tuple. A text names the top-level entry that has the description.
static FIRST_RELEASE: LazyLock<Value> =
    LazyLock::new(|| serde_json::from_str(include_str!("first_release.json")).unwrap_or_default());

impl Slice {
    /// The format of a slice in memory, and of one that is sent with nothing new in it.
    pub const FORMAT: u32 = 1;
    /// The formats that this release reads.
    pub const READS: RangeInclusive<u32> = 1..=2;

    /// What this slice uses that the first release would pass over or misread.
    pub fn novelties(&self) -> BTreeSet<String> {
        let mut found = BTreeSet::new();
        match serde_json::to_value(self) {
            Ok(json) => new_keys(&json, &FIRST_RELEASE["slice"], &mut Vec::new(), &mut found),
            Err(error) => drop(found.insert(error.to_string())),
        }
        if self
            .people
            .values()
            .any(|person| person.props.get("expires").is_some_and(|it| it.ty() == Type::Time))
        {
            found.insert("people.*.expires".into());
        }
        found.extend(self.program().iter().flat_map(|program| program.novelties()).map(String::from));
        found
    }

    /// The format to send it as: the lowest whose readers understand all of it.
    pub fn lowest_format(&self) -> u32 {
        if self.novelties().is_empty() { Self::FORMAT } else { *Self::READS.end() }
    }
}

fn new_keys<'a>(json: &'a Value, known: &Value, path: &mut Vec<&'a str>, found: &mut BTreeSet<String>) {
    match (json, known) {
        (_, Value::String(name)) => new_keys(json, &FIRST_RELEASE[name], path, found),
        (Value::Array(items), Value::Array(known)) => {
            let described = items.iter().zip(known.iter().cycle());
            described.for_each(|(item, known)| new_keys(item, known, path, found));
        }
        (Value::Object(entries), Value::Object(known)) => {
            for (key, value) in entries {
                path.push(if known.contains_key("*") { "*" } else { key });
                match known.get("*").or(known.get(key)) {
                    Some(known) => new_keys(value, known, path, found),
                    None => drop(found.insert(format!("`{}`", path.join(".")))),
                }
                path.pop();
            }
        }
        _ => {}
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_new_key_is_found_at_any_depth_and_a_users_own_name_is_none() {
        let slice = json!({
            "meetings": [],
            "agent": {"lan": "eth1", "home_assistant": {"mqtt": {"host": "h", "cert_file": "c"}}},
            "people": {"ada": {"props": {"anything": 1}, "expires": 1}, "alan": {"expires": 2}},
            "effects": {"lock": {"http": [{"tls": true}, [{"method": "PUT"}, {"check": "/state"}]]}},
        });
        let mut found = BTreeSet::new();
        new_keys(&slice, &FIRST_RELEASE["slice"], &mut Vec::new(), &mut found);
        let expected =
            ["agent.home_assistant.mqtt.cert_file", "effects.*.http.check", "meetings", "people.*.expires"];
        assert_eq!(Vec::from_iter(found), expected.map(|key| format!("`{key}`")));
    }
}
