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

/// What going from `running` to `new` would take back of the changes that led from `base` to `running`.
pub fn undone(
    base: &BTreeMap<String, Value>,
    running: &BTreeMap<String, Value>,
    new: &BTreeMap<String, Value>,
) -> Vec<Change> {
    let places: BTreeSet<_> = running.keys().chain(new.keys()).collect();
    let changes = places.into_iter().filter_map(|place| {
        let [base, running, new] = [base, running, new].map(|parcels| Some(&parcels.get(place)?["slice"]));
        let mut details = Vec::new();
        take_backs("", [base, running, new], &mut details);
        let kind = match (running, new) {
            (None, _) => Kind::Added,
            (_, None) => Kind::Removed,
            _ => Kind::Changed,
        };
        let is_undone = !details.is_empty();
        details.retain(|_| kind == Kind::Changed);
        is_undone.then(|| Change { place: place.clone(), kind, details })
    });
    changes.collect()
}

fn take_backs(path: &str, [base, running, new]: [Option<&Value>; 3], lines: &mut Vec<String>) {
    if running == base || running == new {
        return;
    }
    if let (Some(running), Some(new)) = (running.and_then(parts), new.and_then(parts)) {
        let base = base.and_then(parts).unwrap_or_default();
        for key in running.keys().chain(new.keys()).collect::<BTreeSet<_>>() {
            take_backs(&join(path, key), [&base, &running, &new].map(|parts| parts.get(key).copied()), lines);
        }
        return;
    }
    // A further edit of a rule file takes nothing back if each line that they added or removed stays so.
    if let [Some(base), Some(running), Some(new)] = [base, running, new].map(|it| it.and_then(Value::as_str))
    {
        let count = |text: &str, line: &str| text.lines().filter(|other| *other == line).count();
        let stays = |line: &str| {
            let [base, running, new] = [base, running, new].map(|text| count(text, line));
            running == base || running == new
        };
        if running.contains('\n') && base.lines().chain(running.lines()).all(stays) {
            return;
        }
    }
    compare_parts(path, running, new, lines);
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
        groups.entry(Vec::from_iter(slice.novelties()).join(", ")).or_default().push(&slice.place);
    }
    groups.remove("");
    let line = |(new, places): (String, Vec<&str>)| {
        format!("The first release lacks {new}, and would refuse this version at: {}\n", places.join(", "))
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
            compare_parts(&join(path, key), old.get(key).copied(), new.get(key).copied(), lines);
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

fn compare_parts(path: &str, old: Option<&Value>, new: Option<&Value>, lines: &mut Vec<String>) {
    match (old, new) {
        (Some(old), Some(new)) => compare(path, old, new, lines),
        (None, Some(new)) => lines.push(format!("+ {path} = {}", brief(new))),
        (_, None) => lines.push(format!("- {path}")),
    }
}

fn join(path: &str, key: &str) -> String {
    if path.is_empty() { key.to_owned() } else { format!("{path}.{key}") }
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
    fn only_what_takes_back_anothers_change_counts_as_undone() {
        let site = |people: Value, rules: &str| {
            [("a".to_owned(), json!({"slice": {"people": people, "rules": [{"name": "a", "text": rules}]}}))]
                .into()
        };
        let base = site(json!({"mallory": {}}), "one\ntwo\n");
        let running = site(json!({"ada": {}}), "one\nthree\n");
        assert_eq!(undone(&base, &running, &site(json!({"ada": {}, "eve": {}}), "four\nthree\n")), []);
        assert_eq!(
            describe(&undone(&base, &running, &site(json!({"mallory": {}, "eve": {}}), "one\ntwo\nthree\n"))),
            "changed: a\n  - people.ada\n  + people.mallory = {}\n  ~ rules.a\n  +    2 | two\n"
        );
        assert_eq!(undone(&BTreeMap::new(), &running, &BTreeMap::new())[0].kind, Kind::Removed);
    }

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
