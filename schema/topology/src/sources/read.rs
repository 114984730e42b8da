//! Reads and checks the `sources` table.

use std::collections::BTreeMap;
use std::path::PathBuf;

use bifrost_bigraph::is_label;
use jiff::SignedDuration;

use super::{Declared, Http, Kind, Mqtt, Source};
use crate::Topology;
use crate::reader::{Item, Table};

const KINDS: [(&str, Kind); 5] = [
    ("owntracks", Kind::OwnTracks),
    ("espresense", Kind::Espresense),
    ("badges", Kind::Badges),
    ("headcount", Kind::HeadCount),
    ("positions", Kind::Positions),
];

impl Kind {
    /// The keys that it has beside those that all have.
    fn keys(self) -> &'static [&'static str] {
        match self {
            Self::OwnTracks => &[
                "people",
                "sensors",
                "http",
                "heartbeat",
                "lapse",
                "max_accuracy",
                "nominatim",
                "passphrase_file",
            ],
            Self::Espresense => &["people", "sensors", "lapse", "max_distance"],
            Self::Badges => &["people", "sensors", "http", "heartbeat", "lapse"],
            Self::HeadCount => &["sensors", "http", "heartbeat"],
            Self::Positions => &["people", "http", "heartbeat", "lapse", "max_accuracy", "nominatim"],
        }
    }

    /// The default minutes of `lapse` and of `heartbeat`.
    fn minutes(self) -> (i64, i64) {
        match self {
            Self::OwnTracks => (60, 30),
            Self::Espresense => (1, 2),
            Self::Badges | Self::HeadCount => (12 * 60, 2),
            Self::Positions => (5, 2),
        }
    }
}

impl Topology {
    /// Also reads each place's `requires`. Needs the places and the people to have been read.
    pub(crate) fn read_sources(&mut self, items: &[Item], places: &[Item]) {
        for item in items {
            if !is_label(item.key) {
                item.refuse_key(format!("`{}` is not a source's name", item.key), "use a-z, 0-9 and `-`");
            }
            if let Some(declared) = self.read_source(item) {
                self.sources.insert(item.key.to_owned(), declared);
            }
        }
        for place in places.iter().filter(|place| place.value.get_ref().is_table()) {
            for required in
                place.entries().iter().filter(|field| field.key == "requires").flat_map(Item::list)
            {
                let Some((name, node)) = required.text().zip(self.tree.resolve(place.key)) else { continue };
                if items.iter().all(|item| item.key != name) {
                    required.unknown("source", name, items.iter().map(|item| item.key));
                } else if self.sources.get(name).is_some_and(|declared| !self.reaches(declared, node)) {
                    required.refuse::<()>(
                        "that source does not watch this place",
                        "add the place to its `sensors` or `places`",
                    );
                } else if let Some(declared) = self.sources.get_mut(name) {
                    declared.required_by.push(node);
                }
            }
        }
    }

    fn read_source(&self, item: &Item) -> Option<Declared> {
        let Some(kind) = item.entries().into_iter().find(|field| field.key == "kind") else {
            item.refuse_key("`kind` is missing", r#"add `kind = "owntracks"`, or another kind"#);
            return None;
        };
        let kind = kind.choice(&KINDS)?;
        let table = item.table(&[&["kind", "agent", "places", "mqtt"], kind.keys()].concat());
        let (places, sensors) = self.read_reach(kind, &table);
        let post = self.read_post(item, &table, &places);
        let people = self.read_ids(kind, &table);
        let (lapse, heartbeat) = kind.minutes();
        let limit = table.get("max_accuracy").or(table.get("max_distance")).and_then(|item| {
            let metres = item.number()?;
            if metres > 0.0 {
                Some(metres)
            } else {
                item.refuse("the limit must be above 0", "give it in metres")
            }
        });
        let is_url = |url: &&str| url.starts_with("http://") || url.starts_with("https://");
        let nominatim = table.get("nominatim");
        let nominatim = nominatim
            .and_then(|item| item.read("a URL", r#""https://host""#, |url| Some(url).filter(is_url)));
        if table.get("mqtt").or(table.get("http")).is_none() {
            item.refuse_key(
                "the source has no way in",
                r#"add `mqtt = { url = "mqtts://host" }`, or `http`"#,
            );
        }
        let topic = match kind {
            Kind::OwnTracks => "owntracks".into(),
            Kind::Espresense => "espresense".into(),
            _ => format!("bifrost/{}", item.key),
        };
        let source = Source {
            kind,
            mqtt: table.get("mqtt").and_then(|mqtt| read_mqtt(mqtt, &topic)),
            http: table.get("http").and_then(|http| self.read_http(http, post)),
            passphrase_file: path(&table, "passphrase_file"),
            nominatim: nominatim.map(String::from),
            limit: limit.unwrap_or(if kind == Kind::Espresense { 6.0 } else { 250.0 }),
            lapse: duration(&table, "lapse").unwrap_or(SignedDuration::from_mins(lapse)),
            heartbeat: duration(&table, "heartbeat").unwrap_or(SignedDuration::from_mins(heartbeat)),
            places: places.iter().map(|place| self.id_of(*place)).collect(),
            sensors,
            authorized: people.values().filter_map(|name| self.standing(name)).collect(),
            expires: people.values().filter_map(|name| self.expiry(name)).collect(),
            people,
        };
        Some(Declared { source, post: post?, places, required_by: Vec::new() })
    }

    /// The places that it is trusted for, which are its sensors' unless it names some, and those sensors.
    fn read_reach(&self, kind: Kind, table: &Table) -> (Vec<usize>, BTreeMap<String, String>) {
        match kind {
            Kind::OwnTracks | Kind::Positions => table.require("places", r#"["london"]"#),
            _ => table.require("sensors", r#"{ door = "london/floor-1/room-101" }"#),
        };
        let mut places: Vec<_> =
            table.list("places").iter().filter_map(|path| self.read_path(path)).collect();
        let mut sensors = BTreeMap::new();
        for sensor in table.entries("sensors") {
            let Some(place) = self.read_path(&sensor) else { continue };
            if table.get("places").is_none() {
                places.push(place);
            } else if !places.iter().any(|trusted| self.tree.is_within(place, *trusted)) {
                sensor.refuse::<()>("the source is not trusted for this place", "add it to `places`");
            }
            sensors.insert(sensor.key.to_lowercase(), self.id_of(place));
        }
        let given = table.get("places").or(table.get("sensors"));
        let is_empty = |item: &&Item| {
            item.list().is_empty() || item.value.get_ref().as_table().is_some_and(|it| it.is_empty())
        };
        if let Some(item) = given.filter(is_empty) {
            item.refuse::<()>("the source could place nobody anywhere", "name at least one place");
        }
        (places, sensors)
    }

    /// The agent that runs it: the one named, or the deepest that has all of its places.
    fn read_post(&self, source: &Item, table: &Table, places: &[usize]) -> Option<usize> {
        const REMEDY: &str =
            "sightings only travel down: use an agent above all its places, or one source for each";
        let has_all = |post: &usize| {
            self.posts.contains_key(post) && places.iter().all(|place| self.tree.is_within(*place, *post))
        };
        if let Some(agent) = table.get("agent") {
            let post = Some(self.read_path(agent)?).filter(has_all);
            return post.or_else(|| {
                agent.refuse("this is not an agent that has all of the source's places", REMEDY)
            });
        }
        let post = self.tree.lineage(*places.first()?).find(has_all);
        if post.is_none() {
            source.refuse_key("no one agent has all of the source's places", REMEDY);
        }
        post
    }

    fn read_ids(&self, kind: Kind, table: &Table) -> BTreeMap<String, String> {
        if !matches!(kind, Kind::HeadCount | Kind::Badges) {
            table.require("people", r#"{ ada = "her-id" }"#);
        }
        let mut people = BTreeMap::new();
        for person in table.entries("people") {
            if !self.people.contains_key(person.key) {
                let fault =
                    person.reader.error(&person.key_at, format!("there is no person `{}`", person.key));
                person.reader.report(fault.suggest(person.key, self.people.keys().map(String::as_str)));
                continue;
            }
            for id in person.list() {
                let other = id
                    .text()
                    .and_then(|text| people.insert(text.trim().to_lowercase(), person.key.to_owned()));
                if let Some(other) = other.filter(|other| other != person.key) {
                    id.refuse::<()>(format!("`{other}` has this id too"), "give each id to one person");
                }
            }
        }
        people
    }

    fn expiry(&self, name: &str) -> Option<(String, jiff::Timestamp)> {
        match self.people[name].person.props.get("expires")? {
            bifrost_bigraph::Value::Time(end) => Some((name.to_owned(), *end)),
            _ => None,
        }
    }

    /// None for someone who is not authorised.
    fn standing(&self, name: &str) -> Option<(String, Option<std::collections::BTreeSet<String>>)> {
        let record = &self.people[name];
        let knowing = self.posts.iter().filter(|(post, _)| self.is_meant_for(record, **post));
        let agents =
            record.places.as_ref().map(|_| knowing.map(|(_, post)| post.member.place.clone()).collect());
        record.person.props.get("authorized")?.as_bool()?.then(|| (name.to_owned(), agents))
    }

    fn read_http(&self, item: &Item, post: Option<usize>) -> Option<Http> {
        let table = item.table(&["listen", "token_file", "cert_file", "key_file"]);
        let listen = table
            .require("listen", r#""0.0.0.0:8083""#)
            .and_then(|it| it.parse("an address", r#""0.0.0.0:8083""#));
        let token_file = table.require("token_file", r#""/etc/bifrost/tokens""#).and_then(Item::text);
        let tls = certificate(&table);
        let http = Http { listen: listen?, token_file: token_file?.into(), tls };
        let mut others = self
            .sources
            .values()
            .filter(|other| Some(other.post) == post)
            .filter_map(|it| it.source.http.as_ref());
        if others.any(|other| other.listen == http.listen && other.tls != http.tls) {
            return item.refuse(
                "another source listens here with another certificate",
                "use the same, or another port",
            );
        }
        Some(http)
    }
}

pub(crate) fn read_mqtt(item: &Item, usual_topic: &str) -> Option<Mqtt> {
    let table =
        item.table(&["url", "topic", "username", "password_file", "ca_file", "cert_file", "key_file"]);
    let example = r#""mqtts://host:8883""#;
    let broker = table.require("url", example).and_then(|url| url.read("a broker's URL", example, broker));
    let plain = |topic: &str| {
        (!topic.is_empty() && !topic.contains(['+', '#', '\0']))
            .then(|| topic.trim_end_matches('/').to_owned())
    };
    let topic =
        table.get("topic").and_then(|topic| topic.read("a topic with no wildcard", r#""owntracks""#, plain));
    let topic = topic.unwrap_or_else(|| usual_topic.to_owned());
    if table.get("password_file").is_some() {
        table.require("username", r#""bifrost""#);
    }
    let (username, password_file) =
        (table.get("username").and_then(Item::text), path(&table, "password_file"));
    let (tls, host, port) = broker?;
    let (cert_file, key_file) = certificate(&table).unzip();
    if let Some(file) = table.get("ca_file").or(table.get("cert_file")).filter(|_| !tls) {
        file.refuse::<()>("a plain connection checks no certificate", "begin the URL with mqtts://");
    }
    Some(Mqtt {
        host,
        port,
        tls,
        topic,
        username: username.map(String::from),
        password_file,
        ca_file: path(&table, "ca_file"),
        cert_file,
        key_file,
    })
}

/// The files of a certificate chain and of its key. Neither goes without the other.
fn certificate(table: &Table) -> Option<(PathBuf, PathBuf)> {
    if table.get("cert_file").or(table.get("key_file")).is_some() {
        table.require("cert_file", r#""chain.pem""#);
        table.require("key_file", r#""key.pem""#);
    }
    path(table, "cert_file").zip(path(table, "key_file"))
}

/// Whether it speaks TLS, its host and its port. A password has no place in a file that is sent to agents.
fn broker(url: &str) -> Option<(bool, String, u16)> {
    let (tls, address) = match url.trim_end_matches('/').split_once("://")? {
        ("mqtt", address) => (false, address),
        ("mqtts", address) => (true, address),
        _ => return None,
    };
    let (host, port) = match address.rsplit_once(':').filter(|_| !address.ends_with(']')) {
        Some((host, port)) => (host, port.parse().ok()?),
        None => (address, if tls { 8883 } else { 1883 }),
    };
    let host = host.trim_matches(['[', ']']);
    (!host.is_empty() && !host.contains(['@', '/', ' '])).then(|| (tls, host.to_owned(), port))
}

pub(crate) fn path(table: &Table, key: &str) -> Option<PathBuf> {
    table.get(key)?.text().map(PathBuf::from)
}

pub(crate) fn duration(table: &Table, key: &str) -> Option<SignedDuration> {
    let allowed = SignedDuration::from_secs(1)..=SignedDuration::from_hours(24 * 366);
    let read = |text: &str| bifrost_source::duration(text).filter(|duration| allowed.contains(duration));
    table.get(key)?.read("a time from a second to a year", r#""90s", "15m" or "12h""#, read)
}
