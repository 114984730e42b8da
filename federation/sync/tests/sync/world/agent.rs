//! One simulated machine: an endpoint, its disk and clocks, and what the layer above it has been told.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bifrost_sync::{Endpoint, Entries, Event, Member, Now, Plan, PublicKey, Revision};

use super::START_MS;

pub type Disk = BTreeMap<String, Vec<u8>>;

pub struct Agent {
    pub member: Member,
    pub key: PublicKey,
    pub endpoint: Option<Endpoint>,
    pub disk: Disk,
    pub writes: usize,
    pub disk_stalled: bool,
    /// Whether the deltas that it sends are lost, while its other frames arrive.
    pub loses_deltas: bool,
    pub booted: Duration,
    pub skew_ms: i64,
    pub trusted: bool,
    pub timer: Option<Duration>,
    pub plan: Plan,
    /// What its frames claim, if it stands for another release.
    pub revision: Option<Revision>,
    pub shown: BTreeMap<String, Entries>,
    pub told: Told,
    /// Every frame that it was sent, while the world is recording.
    pub heard: Vec<Vec<u8>>,
    pub bytes_heard: usize,
}

/// What the events of this boot add up to.
#[derive(Default)]
pub struct Told {
    pub live: BTreeSet<(String, Member)>,
    pub revisions: BTreeMap<(String, Member), Revision>,
    pub views: BTreeMap<(String, Member), Entries>,
    pub shared: BTreeMap<String, Entries>,
    pub signals: Vec<Vec<u8>>,
    pub departures: usize,
    pub time_trusted: bool,
}

impl Agent {
    pub fn new(endpoint: Endpoint, booted: Duration) -> Self {
        Self {
            member: endpoint.member().clone(),
            key: endpoint.key(),
            endpoint: Some(endpoint),
            disk: Disk::new(),
            writes: 0,
            disk_stalled: false,
            loses_deltas: false,
            booted,
            skew_ms: 0,
            trusted: true,
            timer: None,
            plan: Plan::default(),
            revision: None,
            shown: BTreeMap::new(),
            told: Told::default(),
            heard: Vec::new(),
            bytes_heard: 0,
        }
    }

    pub fn now(&self, elapsed: Duration) -> Now {
        let wall_ms = (START_MS + elapsed.as_millis() as u64).saturating_add_signed(self.skew_ms);
        Now { mono: elapsed - self.booted, wall_ms, trusted: self.trusted }
    }

    /// Takes an event, and checks the promises that hold whatever the network does.
    pub fn tell(&mut self, event: Event) {
        let (me, told) = (&self.member, &mut self.told);
        let named = |outer: &str, member: &Member| {
            self.plan.outers.iter().any(|known| known.name == outer && known.members.contains(member))
        };
        match event {
            Event::Live { outer, member, revision, .. } => {
                told.revisions.insert((outer.clone(), member.clone()), revision);
                assert!(named(&outer, &member), "{me}: {member} is live on {outer} without being a member");
                assert!(
                    told.views.contains_key(&(outer.clone(), member.clone())),
                    "{me}: live before its view"
                );
                assert!(told.live.insert((outer, member)), "{me}: live twice");
            }
            Event::Gone { outer, member } => {
                told.departures += 1;
                assert!(told.live.remove(&(outer, member)), "{me}: gone without being live");
            }
            Event::View { outer, member, entries } => {
                assert!(entries.is_empty() || named(&outer, &member), "{me}: a view from outside {outer}");
                told.views.insert((outer, member), entries);
            }
            Event::Shared { outer, entries } => drop(told.shared.insert(outer, entries)),
            Event::Signal { outer, from, bytes, .. } => {
                assert!(told.live.contains(&(outer, from)), "{me}: a signal from a member that is not live");
                told.signals.push(bytes);
            }
            Event::Time(time) => told.time_trusted = time.trusted,
            Event::Admitted { .. } | Event::Close { .. } | Event::Slice { .. } => {}
        }
    }
}
