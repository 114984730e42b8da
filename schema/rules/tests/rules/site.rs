//! A small site in virtual time, which checks every outcome against the engine's own state.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use bifrost_bigraph::{Edit, Graph, NodeSpec, Value};
use bifrost_rules::{
    Alarm, AlarmKind, Context, Declared, Doubt, Effect, Engine, Lifetime, Memory, Outcome, Program, Rejected,
    Restart,
};
use bifrost_source::Source;
use jiff::{SignedDuration, Timestamp, tz::TimeZone};

/// A Monday, at eight in London.
pub const START: &str = "2026-01-05T08:00:00Z";

pub fn context() -> Context {
    Context {
        outers: vec!["av".into(), "intra_av".into()],
        declared: vec![
            Declared { effect: "spawn_container", name: "transcribe".into(), arguments: Vec::new() },
            Declared { effect: "spawn_process", name: "transcribe".into(), arguments: Vec::new() },
            Declared { effect: "http_call", name: "profile".into(), arguments: vec!["who".into()] },
        ],
        time_zone: Some(TimeZone::get("Europe/London").unwrap()),
        ..Context::default()
    }
}

pub fn compile(rules: &str) -> Program {
    Program::compile(&[Source::new("test.rules", rules)], &context())
        .unwrap_or_else(|errors| panic!("{errors}"))
}

/// A file of the data beside the repository. Without it the test is skipped, but not in CI.
pub fn shared(path: &str) -> Option<String> {
    let text =
        std::fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("../../../shared").join(path));
    if text.is_err() {
        assert!(std::env::var_os("CI").is_none(), "../shared/{path} is missing");
        eprintln!("skipped: ../shared/{path} is missing");
    }
    text.ok()
}

pub fn node(id: &str, control: &str, parent: &str) -> NodeSpec {
    NodeSpec::new(id, control, (!parent.is_empty()).then_some(parent))
}

pub fn moving(id: &str, parent: &str) -> Edit {
    Edit::Move { id: id.into(), parent: Some(parent.into()) }
}

pub fn linking(id: &str, link: &str) -> Edit {
    Edit::Link { id: id.into(), port: "net".into(), link: link.into(), outer: None }
}

/// The names of the nodes in each standing breach of an invariant, read from its alarms.
pub fn breaches(engine: &Engine, rule: &str) -> BTreeSet<BTreeSet<String>> {
    let names = |alarm: &Alarm| {
        let nodes = alarm
            .message
            .split_once(" at ")
            .unwrap()
            .1
            .replace("this agent", "")
            .replace(['(', ',', ')'], "");
        nodes.split_whitespace().map(|path| path.rsplit('/').next().unwrap().to_owned()).collect()
    };
    engine.alarms().iter().filter(|alarm| alarm.rule == rule).map(names).collect()
}

pub struct Site {
    pub engine: Engine,
    pub now: Timestamp,
    /// Every alarm raised so far, and the last outcome.
    pub raised: Vec<Alarm>,
    pub last: Outcome,
    /// What a store, a subscriber and the supervisor would know from the outcomes alone.
    pub stored: Graph,
    memory: BTreeMap<String, Memory>,
    mirror: Graph,
    running: BTreeSet<Effect>,
}

impl Site {
    /// A building with a meeting room, which has a desk, a display and a microphone, and an empty room beside it.
    pub fn new(rules: &str) -> Self {
        let nodes = [
            node("london", "Building", ""),
            node("room", "MeetingRoom", "london").with("label", "1.01"),
            node("desk", "Desk", "room"),
            node("display", "Display", "room"),
            node("mic", "Mic", "room"),
            node("lobby", "Room", "london"),
            node("net", "Net", "").with("outer", "intra_av").with("kind", "av"),
        ];
        Self::with(rules, &nodes)
    }

    pub fn with(rules: &str, nodes: &[NodeSpec]) -> Self {
        let program = compile(rules);
        let mut graph = Graph::new(program.controls().clone());
        for spec in nodes {
            graph.add_spec(spec).unwrap();
        }
        Self::boot(program, graph, Restart::default(), START.parse().unwrap())
    }

    fn boot(program: Program, graph: Graph, restart: Restart, now: Timestamp) -> Self {
        let (stored, mirror, memory) = (graph.clone(), graph.clone(), restart.memory.parts().collect());
        let (engine, outcome) = Engine::restore(program, graph, restart, now);
        let (raised, last, running) = Default::default();
        let mut site = Self { engine, now, raised, last, stored, memory, mirror, running };
        site.take(outcome);
        site
    }

    /// Starts again from what was stored, and from these sightings.
    pub fn restart(&mut self, observed: Vec<Edit>) {
        let memory = serde_json::from_str(&serde_json::to_string(&self.remembered()).unwrap()).unwrap();
        let restart = Restart { memory, observed, ..Restart::default() };
        *self = Self::boot(self.engine.program().clone(), self.stored.clone(), restart, self.now);
    }

    /// Goes on under new rules, as an agent does when it is given a new topology.
    pub fn reload(&mut self, rules: &str, observed: Vec<Edit>) {
        let program = compile(rules);
        let graph = Graph::from_file(&self.stored.to_file(), program.controls().clone()).unwrap();
        let (memory, progress) = (self.engine.memory(), self.engine.progress());
        *self = Self::boot(
            program,
            graph,
            Restart { memory, progress, observed, ..Restart::default() },
            self.now,
        );
    }

    fn remembered(&self) -> Memory {
        self.memory.values().cloned().collect()
    }

    pub fn take(&mut self, outcome: Outcome) {
        self.stored.apply_all(&outcome.declared).expect("the declared edits replay");
        self.mirror.apply_all(&outcome.changes).expect("the changes replay");
        assert_eq!(self.mirror.to_file(), self.engine.graph().to_file(), "the changes are complete");
        for (key, part) in outcome.remembered.clone() {
            self.memory.remove(&key);
            self.memory.extend(part.map(|part| (key, part)));
        }
        assert_eq!(self.remembered(), self.engine.memory(), "a change of memory is reported");
        assert!(outcome.ended.iter().all(|effect| self.running.remove(effect)), "only what started ends");
        assert!(
            outcome.started.iter().all(|effect| self.running.insert(effect.clone())),
            "nothing starts twice"
        );
        assert!(self.running.iter().eq(&self.engine.wanted()));
        self.raised.extend_from_slice(&outcome.alarms);
        self.last = outcome;
    }

    pub fn call(&mut self, call: impl FnOnce(&mut Engine, Timestamp) -> Outcome) {
        let outcome = call(&mut self.engine, self.now);
        self.take(outcome);
    }

    pub fn observe(&mut self, edits: &[Edit]) {
        self.call(|engine, now| engine.submit(edits, Lifetime::Observed, now).unwrap());
    }

    pub fn doubt(&mut self, doubt: Doubt, begins: bool) {
        self.call(|engine, now| engine.observe(&[], &[(doubt, begins)], now).unwrap());
    }

    pub fn declare(&mut self, edits: &[Edit]) -> Result<(), Rejected> {
        self.engine.submit(edits, Lifetime::Declared, self.now).map(|outcome| self.take(outcome))
    }

    pub fn set(&mut self, id: &str, key: &str, value: impl Into<Value>) {
        self.declare(&[Edit::set(id, key, value)]).unwrap();
    }

    /// Everybody is authorised but those whose names start with `visitor`.
    pub fn sighting(person: &str, place: &str) -> Edit {
        let spec = node(person, "Person", place);
        Edit::Add(if person.starts_with("visitor") { spec } else { spec.with("authorized", true) })
    }

    pub fn enter(&mut self, person: &str, place: &str) {
        self.observe(&[if self.has(person) { moving(person, place) } else { Self::sighting(person, place) }]);
    }

    pub fn leave(&mut self, person: &str) {
        self.observe(&[Edit::Remove { id: person.into() }]);
    }

    /// Lets time pass, waking the engine only when it asks. Returns how often it did.
    pub fn pass(&mut self, time: &str) -> usize {
        let end = self.now + time.parse::<SignedDuration>().unwrap();
        let mut wakings = 0;
        while let Some(deadline) = self.engine.next_deadline().filter(|deadline| *deadline <= end) {
            self.now = deadline;
            self.call(Engine::advance);
            wakings += 1;
        }
        self.now = end;
        // Any call may give a stopped rule another try.
        let resting = self.engine.alarms().iter().any(|alarm| alarm.kind == AlarmKind::Stopped);
        self.call(Engine::advance);
        assert!(resting || self.last == Outcome::default(), "nothing happens but at a deadline");
        wakings
    }

    pub fn has(&self, id: &str) -> bool {
        self.engine.graph().find(id).is_some()
    }

    /// A property as text, or `none`.
    pub fn get(&self, id: &str, key: &str) -> String {
        let graph = self.engine.graph();
        graph.prop(graph.find(id).unwrap(), key).map_or("none".into(), Value::to_string)
    }

    /// The path of each node of a control, in order.
    pub fn all(&self, control: &str) -> Vec<String> {
        let graph = self.engine.graph();
        let paths = graph.nodes().filter(|node| graph.is_a(*node, control)).map(|node| graph.path(node));
        let mut paths: Vec<_> = paths.collect();
        paths.sort();
        paths
    }

    pub fn wanted(&self) -> Vec<String> {
        self.engine.wanted().iter().map(Effect::to_string).collect()
    }

    pub fn is_open(&self) -> bool {
        self.wanted().iter().any(|effect| effect.starts_with("open_aperture"))
    }

    pub fn alarms(&self) -> Vec<String> {
        self.engine.alarms().iter().map(Alarm::to_string).collect()
    }

    #[track_caller]
    pub fn explains(&self, rule: &str, expected: &str) {
        let why = self.engine.why(rule).unwrap().to_string();
        assert!(why.contains(expected), "expected {expected:?} in:\n{why}");
    }
}
