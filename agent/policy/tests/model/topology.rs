//! The site under test, in all its versions: a building with an annex, and a floor with two rooms.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use bifrost_policy::Layout;
use bifrost_topology::Topology;
use jiff::{SignedDuration, Timestamp};

/// An agent is an index into this.
pub const PLACES: [&str; 5] = ["hq", "hq/annex", "hq/floor", "hq/floor/a", "hq/floor/b"];
pub const HQ: usize = 0;
pub const ANNEX: usize = 1;
pub const FLOOR: usize = 2;
pub const A: usize = 3;
pub const B: usize = 4;
pub const ROOMS: [usize; 3] = [ANNEX, A, B];
pub const PEOPLE: [&str; 6] = ["ada", "bob", "kay", "eve", "mal", "visitor"];
/// The members of the peering `desk`.
pub const DESK: [usize; 2] = [ANNEX, A];
pub const START: Timestamp = Timestamp::constant(1_800_000_000, 0);

/// A device that comes and goes: Ada's phone, which is in her record, a phone in none, or the declared `screen`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Hardware {
    Adas,
    Spare,
    Screen,
}

impl Hardware {
    pub fn mac(self, room: usize) -> String {
        format!("02:00:00:00:0{}:0{}", if self == Self::Screen { room } else { 0 }, self as u8)
    }

    pub fn id(self, room: usize) -> String {
        match self {
            Self::Screen => format!("{}/screen", PLACES[room]),
            _ => format!("mac:{}", self.mac(room)),
        }
    }
}

/// One way in which a version differs from the first.
#[derive(Clone, Copy, Debug)]
pub enum Change {
    QuorumOfOne,
    ShorterWait,
    ShorterLinger,
    BobIsBarred,
    EveHasNoRecord,
    KayStaysLonger,
    BRequiresDoors,
    AHasNoVault,
    AnnexJoinsAv,
    AvShowsLabels,
    AvCountsNobody,
    AnnexShowsNames,
    AnnexKeepsSightings,
    OtherCastPort,
}

pub const CHANGES: [Change; 14] = {
    use Change::*;
    [
        QuorumOfOne,
        ShorterWait,
        ShorterLinger,
        BobIsBarred,
        EveHasNoRecord,
        KayStaysLonger,
        BRequiresDoors,
        AHasNoVault,
        AnnexJoinsAv,
        AvShowsLabels,
        AvCountsNobody,
        AnnexShowsNames,
        AnnexKeepsSightings,
        OtherCastPort,
    ]
};

/// A set of changes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version(u16);

/// A person's record.
pub struct Record {
    pub authorized: bool,
    pub expires: Option<Timestamp>,
}

pub fn parent(agent: usize) -> Option<usize> {
    [None, Some(HQ), Some(HQ), Some(FLOOR), Some(FLOOR)][agent]
}

pub fn children(agent: usize) -> impl Iterator<Item = usize> {
    (0..PLACES.len()).filter(move |child| parent(*child) == Some(agent))
}

/// The source that sees people in a room, and the agent that runs it.
pub fn source(room: usize) -> (&'static str, usize) {
    if room == ANNEX { ("booth", ANNEX) } else { ("doors", FLOOR) }
}

/// The id and path of an agent's place, or of the vault in it.
pub fn spot(agent: usize, in_vault: bool) -> String {
    format!("{}{}", PLACES[agent], if in_vault { "/vault" } else { "" })
}

impl Version {
    pub fn has(self, change: Change) -> bool {
        self.0 & (1 << change as u16) != 0
    }

    pub fn toggled(self, change: Change) -> Self {
        Self(self.0 ^ (1 << change as u16))
    }

    fn pick<T>(self, change: Change, with: T, without: T) -> T {
        if self.has(change) { with } else { without }
    }

    pub fn quorum(self) -> usize {
        self.pick(Change::QuorumOfOne, 1, 2)
    }

    pub fn wait(self) -> SignedDuration {
        SignedDuration::from_secs(self.pick(Change::ShorterWait, 3, 5))
    }

    pub fn linger(self) -> SignedDuration {
        SignedDuration::from_secs(self.pick(Change::ShorterLinger, 10, 20))
    }

    pub fn cast_port(self) -> u16 {
        self.pick(Change::OtherCastPort, 8010, 8009)
    }

    pub fn has_vault(self, agent: usize) -> bool {
        ROOMS.contains(&agent) && !(agent == A && self.has(Change::AHasNoVault))
    }

    pub fn is_in_av(self, agent: usize) -> bool {
        agent == A || agent == B || agent == ANNEX && self.has(Change::AnnexJoinsAv)
    }

    pub fn record(self, person: &str) -> Option<Record> {
        let authorized = match person {
            "ada" | "kay" => true,
            "bob" => !self.has(Change::BobIsBarred),
            "eve" if !self.has(Change::EveHasNoRecord) => true,
            "mal" => false,
            _ => return None,
        };
        let end = START + SignedDuration::from_secs(self.pick(Change::KayStaysLonger, 600, 90));
        Some(Record { authorized, expires: (person == "kay").then_some(end) })
    }

    /// Loading takes longer than many steps, so each version is loaded once.
    pub fn layout(self) -> Rc<Layout> {
        thread_local!(static LOADED: RefCell<BTreeMap<Version, Rc<Layout>>> = RefCell::default());
        let load = || {
            let folder = tempfile::tempdir().expect("there is room");
            let file = folder.path().join("topology.toml");
            std::fs::write(&file, self.toml()).expect("it can be written");
            std::fs::write(folder.path().join("site.rules"), self.rules()).expect("it can be written");
            let layout = Topology::load(file).and_then(|topology| Layout::new(&topology));
            let layout = layout.unwrap_or_else(|faults| panic!("{faults}"));
            assert_eq!(Vec::from_iter(layout.slices.iter().map(|slice| &slice.place)), PLACES);
            Rc::new(layout)
        };
        LOADED.with_borrow_mut(|loaded| {
            if loaded.len() > 200 {
                loaded.clear();
            }
            loaded.entry(self).or_insert_with(load).clone()
        })
    }

    fn rules(self) -> String {
        let (quorum, wait, linger) = (self.quorum(), self.wait().as_secs(), self.linger().as_secs());
        format!(
            r#"
control Person {{ badge: bool = false; }}
control Vault: Place {{ }}

hold share = Room.( Persons{{n >= {quorum}, authorized = true}} | !Person{{authorized = false}} | ... )
  effect open_aperture(outer = `av`), effect expose_dns(name = `display`);
hold settled = Room.( Persons{{authorized = true}} | !Person{{authorized = false}} | ... ) wait {wait}s
  effect open_aperture(outer = `desk`, clients = present);
hold notes = Room.( Persons{{authorized = true}} | !Person{{badge = false}} | ... ) linger {linger}s
  effect spawn_process(name = `notes`), effect expose_dns(name = `notes`);
hold greet = Room.( any p:Person{{authorized = true}} | ... ) effect http_call(name = `greet`, who = p.name);
hold company = r:Room || Net{{outer = `av`}}.( Persons | ... ) effect http_call(name = `company`);

hold hide = Room.( any Person{{authorized = false}} | any d:Display | ... )
  --> Room.( any Person | any d{{blank = true}} | ... );
hold mute = Room.( any Person{{authorized = false}} | ... ) even in doubt effect http_call(name = `mute`);
hold lock = Room.( !Person | ... ) effect http_call(name = `lock`);
hold clear = Building.( !Person | ... ) || Net{{outer = `children`}}.( !Person | ... )
  effect http_call(name = `clear`);

react bar = Vault.( p:Person{{authorized = true}} | ... ) priority 5 --> Vault.( p{{authorized = false}} | ... );
"#
        )
    }

    fn toml(self) -> String {
        let av = Vec::from_iter(ROOMS.into_iter().filter(|room| self.is_in_av(*room)).map(|it| PLACES[it]));
        let mut shows = vec![self.pick(Change::AvShowsLabels, "Display{blank, label}", "Display{blank}")];
        shows.extend(self.pick(Change::AvCountsNobody, None, Some("count(Person)")));
        let mut text = format!(
            r#"
format = 1
domain = "t.internal"
rules = ["site.rules"]
[places.hq]
control = "Building"
agent = {{}}
[places."hq/floor"]
control = "Floor"
agent = {{ shows = ["count(Person)"] }}
[peerings.av]
members = {av:?}
shows = {shows:?}
allows = ["Display.cast", "Service.web"]
[peerings.desk]
members = ["hq/annex", "hq/floor/a"]
allows = ["Display.cast"]
[services.notes]
command = ["notes"]
ports = {{ web = "tcp/8000" }}
sees = ["Person"]
[sources.doors]
kind = "badges"
sensors = {{ a = "hq/floor/a", b = "hq/floor/b" }}
people = {{ ada = "01" }}
http = {{ listen = "127.0.0.1:8083", token_file = "tokens" }}
[sources.booth]
kind = "badges"
sensors = {{ annex = "hq/annex" }}
people = {{ ada = "01" }}
http = {{ listen = "127.0.0.1:8083", token_file = "tokens" }}
"#
        );
        for effect in ["greet", "company", "mute", "lock", "clear"] {
            let path = if effect == "greet" { "greet/${who}" } else { effect };
            text += &format!(
                "[effects.{effect}]\nhttp = {{ url = \"http://127.0.0.1\" }}\n\
                 do = {{ path = \"/{path}\" }}\nundo = {{ method = \"DELETE\", path = \"/{path}\" }}\n"
            );
        }
        for (name, record) in PEOPLE.iter().filter_map(|name| Some((name, self.record(name)?))) {
            text += &format!("[people.{name}]\nbadge = true\nauthorized = {}\n", record.authorized);
            text.extend(record.expires.map(|end| format!("expires = {end}\n")));
            text.extend((*name == "ada").then(|| format!("devices = [{:?}]\n", Hardware::Adas.mac(A))));
        }
        text + &String::from_iter(ROOMS.map(|room| self.room(room)))
    }

    fn room(self, room: usize) -> String {
        let (place, port, mac) = (PLACES[room], self.cast_port(), Hardware::Screen.mac(room));
        let is_annex = |change| room == ANNEX && self.has(change);
        let names = if is_annex(Change::AnnexShowsNames) { r#", "Person{authorized}""# } else { "" };
        let handover = if is_annex(Change::AnnexKeepsSightings) { "none" } else { "pseudonyms" };
        let requires =
            if room == A || room == B && self.has(Change::BRequiresDoors) { "'doors'" } else { "" };
        let mut text = format!(
            r#"
[places."{place}"]
control = "Room"
requires = [{requires}]
agent = {{ lan = "eth1", ipv4 = "10.{room}.0.0/24", handover = "{handover}", shows = ["count(Person)"{names}] }}
devices.display = {{ control = "Display", address = "10.{room}.0.10", services = {{ cast = "tcp/{port}" }} }}
devices.screen = {{ control = "Display", mac = "{mac}", services = {{ cast = "tcp/{port}" }} }}
"#
        );
        if self.has_vault(room) {
            let requires = if room == ANNEX { "'booth'" } else { "" };
            text += &format!("[places.\"{place}/vault\"]\ncontrol = \"Vault\"\nrequires = [{requires}]\n");
        }
        text
    }
}
