//! One agent of a virtual site: its core, its disk, and all that the core has asked for.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use bifrost_core::report::News;
use bifrost_core::{Core, Input, Key, Output, Records, Resource, Start, Unstarted};
use bifrost_rules::Alarm;
use jiff::Timestamp;

use crate::layout::Layout;

/// A view, or an outer name's shared properties, as they travel.
pub type Entries = BTreeMap<String, Vec<u8>>;
/// An outer name's shared properties: each key's latest write, by its number in the site. None is a removal.
pub type Shared = BTreeMap<String, (u64, Option<Vec<u8>>)>;

#[derive(Clone)]
pub struct Host {
    // These outlast a restart.
    /// The topology that has reached it, and that one's number.
    pub layout: Rc<Layout>,
    pub version: u32,
    pub records: Rc<Records>,
    pub shared: BTreeMap<String, Shared>,

    /// None while the agent is not running.
    pub run: Option<Run>,
}

/// What a restart loses.
#[derive(Clone)]
pub struct Run {
    pub core: Core,
    /// What it shows across each outer name.
    pub shown: BTreeMap<String, Rc<Entries>>,
    /// The outer names and the agents that it has been told are live.
    pub live: Rc<BTreeSet<(String, usize)>>,
    /// The sources that it has been told are alive.
    pub heard: BTreeSet<String>,
    pub resources: Rc<BTreeMap<Key, Resource>>,
    healthy: bool,
    /// The engine's fingerprint, if it is known and the same under any aliases.
    pub fingerprint: Cell<Option<u64>>,
}

/// What a core has asked for that concerns others.
#[derive(Default)]
pub struct Asked {
    /// The outer names across which its view has changed.
    pub shown: BTreeSet<String>,
    /// Its writes to shared properties: the outer name, the key and the value.
    pub shared: Vec<(String, String, Option<Vec<u8>>)>,
    pub alarms: Vec<Alarm>,
    /// Every output, if they are recorded.
    pub outputs: Vec<Output>,
}

impl Host {
    pub fn new(layout: Rc<Layout>) -> Self {
        Self { layout, version: 0, records: Rc::default(), shared: BTreeMap::new(), run: None }
    }

    /// Starts a core from nothing but its slice and what was stored.
    pub fn boot(&mut self, agent: usize, clock_trusted: bool, now: Timestamp) -> Result<(), Unstarted> {
        let slice = self.layout.slices[agent].clone();
        let start =
            Start { slice, records: &self.records, clock_trusted, fingerprint: String::new(), sensors: None };
        let core = Core::start(start, now)?;
        let (shown, live, heard, resources, fingerprint) = Default::default();
        self.run = Some(Run { core, shown, live, heard, resources, healthy: true, fingerprint });
        self.shared.keys().cloned().collect::<Vec<_>>().iter().for_each(|outer| self.read_shared(outer, now));
        Ok(())
    }

    /// Gives the core an outer name's shared properties as this host has them.
    pub fn read_shared(&mut self, outer: &str, now: Timestamp) {
        let (Some(run), Some(shared)) = (&mut self.run, self.shared.get(outer)) else { return };
        let entries =
            shared.iter().filter_map(|(key, (_, value))| Some((key.clone(), value.clone()?))).collect();
        run.core.handle(Input::Shared { outer: outer.to_owned(), entries }, now);
    }

    /// Carries out what the core asks of its own machine. Every resource works at once, and so does the disk.
    pub fn carry_out(&mut self, records: bool, now: Timestamp) -> Asked {
        let mut asked = Asked::default();
        let Some(run) = &mut self.run else { return asked };
        let healthy = run.core.warnings().is_empty();
        if std::mem::replace(&mut run.healthy, healthy) != healthy {
            run.core.handle(Input::Health(healthy), now);
        }
        while let Some(output) = run.core.poll_output() {
            asked.outputs.extend(records.then(|| output.clone()));
            match output {
                // A view ends with its outer name, or it would show stale entries if that came back.
                Output::Configure(slice) => run.shown.retain(|outer, _| slice.outer(outer).is_some()),
                Output::Want(resource) => {
                    drop(Rc::make_mut(&mut run.resources).insert(resource.key(), resource))
                }
                Output::Drop(key) => drop(Rc::make_mut(&mut run.resources).remove(&key)),
                Output::Show { outer, changed } => {
                    let entries = Rc::make_mut(run.shown.entry(outer.clone()).or_default());
                    for (key, value) in changed {
                        match value {
                            Some(value) => entries.insert(key, value),
                            None => entries.remove(&key),
                        };
                    }
                    asked.shown.insert(outer);
                }
                Output::Share { outer, key, value } => asked.shared.push((outer, key, value)),
                Output::Store(batch) => batch.write_to(Rc::make_mut(&mut self.records)),
                Output::News(happening) => {
                    if let News::Alarm { alarm } = happening.news {
                        asked.alarms.push(alarm);
                    }
                }
                _ => {}
            }
        }
        asked
    }
}
