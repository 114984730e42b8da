//! `bifrost who`, as text.

use bifrost_runtime::report::{Present, RollCall};

pub fn render(roll: &RollCall) -> String {
    let total = roll.people.len() + roll.unnamed.values().sum::<usize>();
    let is_complete = roll.cannot_say.is_empty() && roll.people.iter().all(|person| person.certain);
    // "Nobody" is an all-clear, which only a complete roll may give.
    let mut lines = vec![match (total, is_complete) {
        (0, true) => format!("{}: nobody", roll.place),
        (_, true) => format!("{}: {total}", roll.place),
        (_, false) => format!("{}: {total} on record, and the roll is NOT certain", roll.place),
    }];
    let width = roll.people.iter().map(|person| person.person.chars().count()).max().unwrap_or(0);
    lines.extend(
        roll.people.iter().map(|person| format!("  {:width$}  {}", person.person, whereabouts(person))),
    );
    lines.extend(roll.unnamed.iter().map(|(place, count)| format!("  {count} with no name in {place}")));
    lines.extend(roll.cannot_say.iter().map(|it| {
        let since = it.since.map(|since| format!(", since {since:.0}")).unwrap_or_default();
        format!("  {} cannot say{since}: {}", it.place, it.cause)
    }));
    lines.join("\n")
}

fn whereabouts(person: &Present) -> String {
    let parts = [
        Some(person.place.clone()),
        person.source.as_ref().map(|source| format!("by {source}")),
        person.since.map(|since| format!("since {since:.0}")),
        (person.authorized == Some(false)).then(|| "unauthorised".to_owned()),
        (!person.certain).then(|| "may have gone".to_owned()),
    ];
    parts.into_iter().flatten().collect::<Vec<_>>().join(", ")
}
