//! Cores that are joined by their signals, each with a store in memory.

use std::collections::BTreeMap;
use std::path::Path;

use bifrost_bigraph::geometry::Anchor;
use bifrost_core::{Core, Input, Output, Records, Sensing, Sensors, Start};
use bifrost_sync::{Revision, limits};
use bifrost_topology::Topology;

use super::*;

/// With the rules in `rules`, if it names that file.
pub fn topology(text: &str, rules: &str) -> Result<Topology, String> {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("site.toml"), text).unwrap();
    std::fs::write(folder.path().join("site.rules"), rules).unwrap();
    Topology::load(folder.path().join("site.toml")).map_err(|faults| faults.to_string())
}

/// A file of real messages, which are kept beside the checkout. None, and a note, if they are not.
pub fn sample(name: &str) -> Option<String> {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../../shared/data").join(name);
    let text = std::fs::read_to_string(&path).ok();
    if text.is_none() {
        assert!(std::env::var_os("CI").is_none(), "{} is missing", path.display());
        eprintln!("skipped: {} is missing", path.display());
    }
    text
}

pub struct Agent {
    pub core: Core,
    pub records: Records,
    /// How many batches it has stored, and lines it has audited.
    pub writes: usize,
    /// The bytes of each signal that it has been sent.
    pub inbox: Vec<Vec<u8>>,
    /// Whether signals to it are lost, with no word to either end.
    pub is_deaf: bool,
    pub lookups: Vec<bifrost_core::Lookup>,
}

pub struct Site {
    origin: Anchor,
    topology: Topology,
    pub agents: BTreeMap<&'static str, Agent>,
    pub now: Timestamp,
}

impl Site {
    pub fn new() -> Self {
        Self::with(|text| text)
    }

    pub fn with(edit: impl FnOnce(String) -> String) -> Self {
        Self::at(0.0917, 52.2109, edit)
    }

    pub fn at(lon: f64, lat: f64, edit: impl FnOnce(String) -> String) -> Self {
        let text = edit(PLACES.replace("ORIGIN", &format!("{lon},{lat}")));
        Self {
            origin: Anchor { origin: (lon, lat).into(), heading: 0.0 },
            ..Self::of(&text, "", &[TOP, ROOM])
        }
    }

    /// `agents` are each the parent of the next.
    pub fn of(text: &str, rules: &str, agents: &[&'static str]) -> Self {
        let mut site = Self {
            origin: Anchor { origin: (0.0, 0.0).into(), heading: 0.0 },
            topology: topology(text, rules).unwrap(),
            agents: BTreeMap::new(),
            now: Timestamp::from_second(1_800_000_000).unwrap(),
        };
        agents.iter().for_each(|agent| site.start(agent, Records::new(), Sensors::default()));
        agents.iter().for_each(|agent| site.link(agent, Some(Revision::CURRENT)));
        site
    }

    /// Starts an agent, which has no link yet.
    pub fn start(&mut self, place: &'static str, records: Records, sensors: Sensors) {
        let (slice, sensors) = (self.topology.slice(place).unwrap(), Some(sensors));
        let start =
            Start { slice, records: &records, clock_trusted: true, fingerprint: String::new(), sensors };
        let core = Core::start(start, self.now).unwrap();
        self.agents.insert(
            place,
            Agent { core, records, writes: 0, inbox: Vec::new(), is_deaf: false, lookups: Vec::new() },
        );
        self.open_intakes(place);
    }

    fn open_intakes(&mut self, place: &str) {
        for source in self.agents[place].core.slice().clone().sources.running.keys().cloned() {
            self.sense(place, Sensing::Intake { source, open: true });
        }
    }

    /// Kills an agent, and starts it from what it had stored.
    pub fn restart(&mut self, place: &'static str) {
        let child = self.agents.keys().copied().find(|child| self.parent(child).as_deref() == Some(place));
        [place].into_iter().chain(child).for_each(|lower| self.link(lower, None));
        self.start(place, self.agents[place].records.clone(), Sensors::default());
        [place].into_iter().chain(child).for_each(|lower| self.link(lower, Some(Revision::CURRENT)));
    }

    fn parent(&self, child: &str) -> Option<String> {
        Some(self.agents[child].core.slice().parent()?.place.clone())
    }

    /// Joins an agent to its parent, or with None cuts it off.
    pub fn link(&mut self, child: &str, revision: Option<Revision>) {
        let Some(parent) = self.parent(child) else { return };
        for (at, member) in [(&*parent, child), (child, &*parent)] {
            self.sense(at, Sensing::Link { outer: format!("tie:{child}"), member: member.into(), revision });
        }
    }

    /// Gives a new topology to some agents.
    pub fn apply(&mut self, text: &str, agents: &[&str]) {
        self.topology = topology(&text.replace("ORIGIN", "0.0917,52.2109"), "").unwrap();
        for agent in agents {
            self.handle(agent, Input::Slice(Box::new(self.topology.slice(agent).unwrap())));
            self.open_intakes(agent);
        }
    }

    pub fn sense(&mut self, agent: &str, sensing: Sensing) {
        self.handle(agent, Input::Sensing(sensing));
    }

    pub fn handle(&mut self, agent: &str, input: Input) {
        self.ask(agent, |core| core.handle(input, core.now()));
    }

    /// Makes a request of one core, and carries out all that follows.
    pub fn ask<T>(&mut self, place: &str, request: impl FnOnce(&mut Core) -> T) -> T {
        let agent = self.agents.get_mut(place).unwrap();
        let (answer, mut signals) = (request(agent.core.at(self.now)), Vec::new());
        while let Some(output) = agent.core.poll_output() {
            match output {
                Output::Store(batch) => {
                    batch.write_to(&mut agent.records);
                    agent.writes += 1;
                }
                Output::Signal { outer, to, topic, bytes } => signals.push((outer, to, topic, bytes)),
                Output::Audit(_) => agent.writes += 1,
                Output::Lookup(lookup) => agent.lookups.push(*lookup),
                _ => {}
            }
        }
        for (outer, to, topic, bytes) in signals {
            assert!(bytes.len() <= limits::SIGNAL, "federation would refuse {} bytes", bytes.len());
            let Some(agent) = self.agents.get_mut(&*to) else { continue };
            agent.inbox.push(bytes.clone());
            if !agent.is_deaf {
                self.sense(&to, Sensing::Signal { outer, from: place.into(), topic, bytes });
            }
        }
        answer
    }

    pub fn agent(&mut self, place: &str) -> &mut Agent {
        self.agents.get_mut(place).unwrap()
    }

    /// To the agent that runs the source.
    pub fn receive(&mut self, source: &str, message: &Message) -> Result<(), Refusal> {
        let runs = |agent: &Agent| agent.core.slice().sources.running.contains_key(source);
        let place = *self.agents.iter().find(|(_, agent)| runs(agent)).unwrap().0;
        self.ask(place, |core| core.receive(source, message))
    }

    pub fn send(&mut self, source: &str, topic: &str, payload: impl ToString) -> Result<(), Refusal> {
        self.receive(
            source,
            &Message { topic: topic.into(), payload: payload.to_string().into(), ..Message::default() },
        )
    }

    /// An OwnTracks message from so many metres east of the origin, `age` seconds ago, with `more` fields.
    pub fn fix(&self, user: &str, east: f64, age: i64, more: Json) -> Message {
        let at = self.origin.to_wgs84((east, 0.0).into());
        let mut payload =
            json!({"_type": "location", "lon": at.x, "lat": at.y, "tst": self.now.as_second() - age});
        payload.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
        Message { topic: format!("{user}/phone"), payload: payload.to_string().into(), ..Message::default() }
    }

    pub fn phone(&mut self, user: &str, east: f64, age: i64, more: Json) -> Result<(), Refusal> {
        self.receive("phones", &self.fix(user, east, age, more))
    }

    pub fn wait(&mut self, seconds: i64) {
        for _ in 0..seconds {
            self.now += SignedDuration::from_secs(1);
            for place in Vec::from_iter(self.agents.keys().copied()) {
                if self.agents[place].core.poll_timeout().is_some_and(|due| due <= self.now) {
                    self.handle(place, Input::Timeout);
                }
            }
        }
    }

    /// Where someone is on record. They must be with one agent only, and that the owner of the place.
    #[track_caller]
    pub fn find(&self, person: &str) -> Option<&str> {
        let held = self
            .agents
            .iter()
            .filter_map(|(at, agent)| Some((*at, &*agent.core.people().get(person)?.place)));
        let held = Vec::from_iter(held);
        let owner = |place: &str| self.agents.keys().copied().rfind(|agent| place.starts_with(agent));
        assert!(held.len() < 2 && held.iter().all(|(at, place)| owner(place) == Some(at)), "{held:?}");
        held.first().map(|(_, place)| *place)
    }

    pub fn is_doubted(&self, person: &str) -> bool {
        self.agents.values().flat_map(|agent| agent.core.doubts()).any(|doubt| doubt.what == person)
    }

    /// The holders of unknown badges, in the lowest agent's places.
    pub fn strangers(&self) -> Vec<String> {
        let people = self.agents.values().last().unwrap().core.people();
        people.keys().filter(|name| name.starts_with("unknown-")).cloned().collect()
    }

    /// The heads in the board room that nobody on record explains.
    pub fn nameless(&self) -> usize {
        self.agents[ROOM].core.who("").unwrap().unnamed.values().sum()
    }

    pub fn is_alive(&self, agent: &str, source: &str) -> bool {
        self.agents[agent].core.sources().iter().any(|it| it.name == source && it.alive)
    }

    pub fn warns(&self, agent: &str, words: &str) -> bool {
        self.agents[agent].core.warnings().iter().any(|warning| warning.problem.contains(words))
    }
}
