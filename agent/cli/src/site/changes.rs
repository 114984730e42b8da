//! Tells, agent by agent, how two versions of the topology differ.

use std::collections::{BTreeMap, BTreeSet};

use bifrost_topology::{Person, Slice};
use jiff::Timestamp;
use serde::Serialize;
use serde_json::Value;

const MAX_LINES: usize = 40;

/// What happens to one agent.
#[derive(Debug, PartialEq, Serialize)]
pub struct Change {
    place: String,
    kind: Kind,
    /// Each starts with `+`, `-` or `~`.
    details: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Kind {
    Added,
    Removed,
    Changed,
}

pub fn between(old: &BTreeMap<String, Value>, new: &BTreeMap<String, Value>) -> Vec<Change> {
    let places: BTreeSet<_> = old.keys().chain(new.keys()).collect();
    let changes = places.into_iter().filter(|place| old.get(*place) != new.get(*place)).map(|place| {
        let mut details = Vec::new();
        let kind = match (old.get(place), new.get(place)) {
            (Some(old), Some(new)) => {
                compare("", &old["slice"], &new["slice"], &mut details);
                compare("relays", &old["far_ancestors"], &new["far_ancestors"], &mut details);
                compare(
                    "year of its certificate authority",
                    &old["certified"],
                    &new["certified"],
                    &mut details,
                );
                Kind::Changed
            }
            (None, _) => Kind::Added,
            (_, None) => Kind::Removed,
        };
        Change { place: place.clone(), kind, details }
    });
    changes.collect()
}

/// For people: agents that change alike are listed together.
pub fn describe(changes: &[Change]) -> String {
    let mut groups: Vec<(&Change, Vec<&str>)> = Vec::new();
    for change in changes {
        match groups.iter_mut().find(|(like, _)| (like.kind, &like.details) == (change.kind, &change.details))
        {
            Some((_, places)) => places.push(&change.place),
            None => groups.push((change, vec![&change.place])),
        }
    }
    let mut text = String::new();
    for (change, places) in groups {
        let heading = match change.kind {
            Kind::Added => "new",
            Kind::Removed => "removed (`bifrost revoke` shuts its key out)",
            Kind::Changed => "changed",
        };
        text += &format!("{heading}: {}\n", places.join(", "));
        text.extend(change.details.iter().take(MAX_LINES).map(|line| format!("  {line}\n")));
        if let more @ 1.. = change.details.len().saturating_sub(MAX_LINES) {
            text += &format!("  and {more} more, which --json lists\n");
        }
    }
    text
}

/// For people: the agents whose changed slices the first release would refuse, and why.
pub fn novelties<'a>(slices: impl Iterator<Item = &'a Slice>, changes: &[Change]) -> String {
    let changed: BTreeSet<_> = changes.iter().map(|change| &change.place).collect();
    let mut groups: BTreeMap<_, Vec<&str>> = BTreeMap::new();
    for slice in slices.filter(|slice| changed.contains(&slice.place)) {
        groups.entry(Vec::from_iter(slice.novelties()).join("`, `")).or_default().push(&slice.place);
    }
    groups.remove("");
    let line = |(new, places): (String, Vec<&str>)| {
        format!("The first release lacks `{new}`, and would refuse this version at: {}\n", places.join(", "))
    };
    groups.into_iter().map(line).collect()
}

/// Names everyone whose `expires` has ended their authority, or will. The earliest comes first.
pub fn expiries<'a>(slices: impl Iterator<Item = &'a Slice>, now: Timestamp) -> String {
    let end = |(name, person): (&'a String, &'a Person)| match (
        person.props.get("authorized")?.as_bool()?,
        person.props.get("expires")?,
    ) {
        (true, bifrost_bigraph::Value::Time(end)) => Some((*end, name)),
        _ => None,
    };
    let ends: BTreeSet<_> = slices.flat_map(|slice| &slice.people).filter_map(end).collect();
    let line = |(end, name): (Timestamp, &String)| {
        let verb = if end <= now { "has been a visitor since" } else { "becomes a visitor at" };
        format!("By `expires`, {name} {verb} {end}.\n")
    };
    ends.into_iter().map(line).collect()
}

fn compare(path: &str, old: &Value, new: &Value, lines: &mut Vec<String>) {
    if old == new {
        return;
    }
    if let (Some(old), Some(new)) = (parts(old), parts(new)) {
        for key in old.keys().chain(new.keys()).collect::<BTreeSet<_>>() {
            let path = if path.is_empty() { (*key).to_owned() } else { format!("{path}.{key}") };
            match (old.get(key), new.get(key)) {
                (Some(old), Some(new)) => compare(&path, old, new, lines),
                (None, Some(new)) => lines.push(format!("+ {path} = {}", brief(new))),
                (_, None) => lines.push(format!("- {path}")),
            }
        }
    } else if let (Some(old), Some(new)) = (old.as_str().filter(|text| text.contains('\n')), new.as_str()) {
        lines.push(format!("~ {}", path.trim_end_matches(".text")));
        for (sign, text, other) in [('-', old, new), ('+', new, old)] {
            let mut unmatched: Vec<_> = other.lines().collect();
            for (number, line) in (1..).zip(text.lines()) {
                match unmatched.iter().position(|twin| *twin == line) {
                    Some(twin) => drop(unmatched.remove(twin)),
                    None => lines.push(format!("{sign} {number:>4} | {line}")),
                }
            }
        }
    } else {
        lines.push(format!("~ {path}: {old} -> {new}"));
    }
}

/// A table's entries, or a list's if each has a name of its own.
fn parts(value: &Value) -> Option<BTreeMap<&str, &Value>> {
    if let Some(table) = value.as_object() {
        return Some(table.iter().map(|(key, value)| (key.as_str(), value)).collect());
    }
    let list = value.as_array()?;
    let named = list
        .iter()
        .map(|item| Some((["id", "place", "name"].iter().find_map(|key| item[key].as_str())?, item)));
    named.collect::<Option<BTreeMap<_, _>>>().filter(|named| named.len() == list.len())
}

fn brief(value: &Value) -> String {
    let text = value.to_string();
    text.char_indices().nth(120).map_or(text.clone(), |(end, _)| format!("{}…", &text[..end]))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn changes_name_what_differs_and_group_agents_that_change_alike() {
        let room = |people: Value, rule: &str, lan: &str| json!({"slice": {"people": people, "rules": [{"name": "a.rules", "text": rule}], "agent": {"lan": lan}}});
        let before = room(json!({"ada": {}}), "# quorum\nconst q = 2;\n", "eth1");
        let after = room(json!({"eve": {}}), "# quorum\nconst q = 3;\n", "eth2");
        let site =
            |rooms: [(&str, &Value); 4]| rooms.map(|(place, room)| (place.to_owned(), room.clone())).into();
        let old = site([("a", &before), ("b", &before), ("c", &before), ("d", &before)]);
        let new = site([("a", &after), ("b", &after), ("c", &before), ("e", &after)]);
        assert_eq!(
            describe(&between(&old, &new)),
            "changed: a, b\n  ~ agent.lan: \"eth1\" -> \"eth2\"\n  - people.ada\n  + people.eve = {}\n  \
             ~ rules.a.rules\n  -    2 | const q = 2;\n  +    2 | const q = 3;\n\
             removed (`bifrost revoke` shuts its key out): d\nnew: e\n"
        );
    }
}
