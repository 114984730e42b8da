//! Warns of records and rooms that the rules will not treat as meant. Each could let in someone who should stay out.

use std::collections::{BTreeMap, BTreeSet};

use bifrost_bigraph::{Graph, Type, Value};
use bifrost_rules::Program;
use bifrost_source::{Diagnostic, nearest};

use crate::Person;
use crate::check::Mentions;
use crate::load::Topology;
use crate::reader::Reader;
use crate::sources::{Kind, Source};

/// The keys of a record that mean something with no rule, and `until`, which looks as if it did.
const KEYS: [&str; 5] = ["authorized", "devices", "expires", "places", "until"];
const A_TIME: &str = "write it with no quotes, like 2027-03-01T17:00:00+01:00";

/// What the rules make of the keys of a record.
#[derive(Default)]
struct Meanings<'a> {
    declared: BTreeSet<&'a str>,
    /// Those that rules read, each with the types that they take it to have.
    read: BTreeMap<&'a str, Vec<Type>>,
    /// Those that some record has.
    used: BTreeSet<&'a str>,
}

impl Topology {
    pub(crate) fn check_records(&self, programs: &[&Program], mentions: &Mentions, reader: &Reader) {
        let mut meanings = Meanings::default();
        for program in programs {
            let controls = program.controls();
            let declared =
                controls.control("Person").into_iter().flat_map(|person| controls.properties(person));
            meanings.declared.extend(declared.map(|property| controls.key_name(property.key)));
            for (key, types) in program.person_reads() {
                meanings.read.entry(key).or_default().extend(types);
            }
        }
        meanings.used.extend(self.people.values().flat_map(|it| it.person.props.keys()).map(String::as_str));
        let misspelt: BTreeMap<_, _> = meanings.used.iter().map(|key| (*key, meanings.meant(key))).collect();
        for (name, record) in &self.people {
            for (key, value) in &record.person.props {
                let (cause, remedy) = match misspelt[key.as_str()] {
                    Some(meant) => ("means nothing".into(), format!("did you mean `{meant}`?")),
                    None if let Some((cause, remedy)) = meanings.slip(key, value) => (cause, remedy.into()),
                    None => continue,
                };
                let cause = format!("`{key}` of {name} {cause}");
                let fault = match mentions.nodes.get(&Person::id(name)) {
                    Some(record) => {
                        let field = record.entries().into_iter().find(|field| field.key == key);
                        record.reader.error(&field.as_ref().unwrap_or(record).key_at, cause)
                    }
                    None => Diagnostic::in_file(&reader.source.name, cause),
                };
                reader.report(fault.help(remedy).warning());
            }
        }
    }

    /// Every source of the site.
    pub(crate) fn all_sources(&self) -> Vec<Source> {
        let posts = self.posts.keys().filter(|_| !self.sources.is_empty());
        posts.flat_map(|post| self.sources_at(*post, &[]).running.into_values()).collect()
    }

    /// Phones and tags place only the people whom they belong to. A room with no source at all is left alone:
    /// there, somebody enters everyone by hand or from a program, visitors too.
    pub(crate) fn check_visitors_are_seen(
        &self,
        program: &Program,
        graph: &Graph,
        sources: &[Source],
        mentions: &Mentions,
        reader: &Reader,
    ) {
        if sources.is_empty() {
            return;
        }
        // Worked out once, since a campus has as many sensors as rooms.
        let find = |id: &String| self.tree.find(id);
        let (mut trusted, mut watched, mut guarded) = (BTreeSet::new(), BTreeSet::new(), BTreeSet::new());
        for source in sources {
            let sensors = source.sensors.values().filter_map(find);
            let with_sensor_inside = sensors.flat_map(|place| self.tree.lineage(place));
            match source.kind {
                Kind::OwnTracks | Kind::Positions => trusted.extend(source.places.iter().filter_map(find)),
                Kind::Badges | Kind::HeadCount => guarded.extend(with_sensor_inside),
                _ => watched.extend(with_sensor_inside),
            }
        }
        watched.extend(trusted.iter().flat_map(|place| self.tree.lineage(*place)));
        for (room, rule) in program.needs_no_visitor(graph) {
            let Some(room) = self.tree.find(graph.id(room)) else { continue };
            let is_watched =
                watched.contains(&room) || self.tree.lineage(room).any(|it| trusted.contains(&it));
            if is_watched && !guarded.contains(&room) {
                let node = &self.tree.nodes[room];
                let cause = format!(
                    "`{rule}` needs no visitor in {}, but none of its sources could see one",
                    node.spec.id
                );
                let fault = match mentions.declared.get(&room) {
                    Some(item) => item.reader.error(&item.key_at, cause),
                    None => Diagnostic::in_file(&reader.source.name, cause),
                };
                reader.report(fault.help("give it a badge reader or a head counter").warning());
            }
        }
    }
}

impl<'a> Meanings<'a> {
    /// The key that this one is probably a slip for.
    fn meant(&self, key: &str) -> Option<&'a str> {
        if KEYS.contains(&key) || self.declared.contains(key) {
            return None;
        }
        let meaningful = || KEYS.into_iter().chain(self.declared.iter().chain(self.read.keys()).copied());
        let is_other_case = |other: &&str| *other != key && other.to_lowercase() == key.to_lowercase();
        if self.read.contains_key(key) {
            return KEYS.into_iter().chain(self.declared.iter().copied()).find(is_other_case);
        }
        nearest(key, meaningful())
            .or_else(|| self.used.get(key.to_lowercase().as_str()).copied().filter(is_other_case))
    }

    /// The cause and the remedy, if the value of a well-spelt key will not do what it seems to.
    fn slip(&self, key: &str, value: &Value) -> Option<(String, &'static str)> {
        if key == "until" && !self.read.contains_key(key) {
            return Some((
                "ends nothing, as no rule reads it".into(),
                "to end their authority then, call it `expires`",
            ));
        }
        // A declared property is given its type for the rules, but the agent reads `expires` from the record.
        if self.declared.contains(key) && key != "expires" {
            return None;
        }
        if value.as_str().is_some_and(looks_like_a_date) {
            return Some(("is text, not a time".into(), A_TIME));
        }
        let types = if key == "expires" { &[Type::Time][..] } else { self.read.get(key)? };
        let is_number = |ty| matches!(ty, Type::Int | Type::Float);
        let fits = |ty: &Type| {
            // Rules also read text such as "09:00" as a time of day.
            let is_time_of_day =
                *ty == Type::Duration && value.as_str().is_some_and(|it| it.get(2..3) == Some(":"));
            value.coerce(*ty).is_some() || is_number(*ty) && is_number(value.ty()) || is_time_of_day
        };
        let wanted = types.first().filter(|_| !types.iter().any(fits))?;
        let remedy = if *wanted == Type::Time { A_TIME } else { "only text goes in quotes" };
        Some((format!("is {}, but is read as {wanted}", value.ty()), remedy))
    }
}

/// True if it starts like `2025-12-31`, `31/12/2025` or `31.12.2025`.
fn looks_like_a_date(text: &str) -> bool {
    let date = text.trim().split([' ', 'T']).next().unwrap_or_default();
    let digits = |part: &str| part.bytes().all(|byte| byte.is_ascii_digit()).then_some(part.len());
    let parts: Option<Vec<usize>> = date.split(['-', '/', '.']).map(digits).collect();
    matches!(parts.as_deref(), Some([4, 1..=2, 1..=2] | [1..=2, 1..=2, 4]))
}
