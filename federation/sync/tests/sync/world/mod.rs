//! Sites of real endpoints, with everything around them decided by one seed.

mod agent;
mod network;
mod site;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bifrost_sync::{Endpoint, Entries, Error, Invitation, Kind, Member, Now, Plan, PublicKey, Status, Terms};
use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};

pub use self::agent::{Agent, Disk};
use self::network::Network;
pub use self::network::Weather;
pub use self::site::{Site, outer, tie};

pub type Id = usize;

pub const START_MS: u64 = 1_800_000_000_000;
pub const SECOND: Duration = Duration::from_secs(1);
pub const DAY: Duration = Duration::from_secs(24 * 3600);

/// The agents of [`World::campus`], in the order of their places.
pub const LONDON: Id = 0;
pub const ROOM_101: Id = 1;
pub const ROOM_102: Id = 2;
pub const PARIS: Id = 3;
pub const ROOM_204: Id = 4;

pub struct World {
    pub elapsed: Duration,
    pub sites: Vec<Site>,
    pub agents: Vec<Agent>,
    pub network: Network,
    /// Members whose views are not checked against what they asked to show.
    pub dishonest: BTreeSet<Member>,
    rng: ChaCha8Rng,
    at: BTreeMap<Member, Vec<Id>>,
    by_key: BTreeMap<PublicKey, Id>,
    ever_shown: BTreeSet<(String, Member, Entries)>,
}

pub fn entries(pairs: &[(&str, &str)]) -> Entries {
    pairs.iter().map(|(key, value)| (key.to_string(), value.as_bytes().to_vec())).collect()
}

impl World {
    pub fn new(seed: u64) -> Self {
        Self {
            elapsed: Duration::ZERO,
            sites: Vec::new(),
            agents: Vec::new(),
            network: Network::default(),
            dishonest: BTreeSet::new(),
            rng: ChaCha8Rng::seed_from_u64(seed),
            at: BTreeMap::new(),
            by_key: BTreeMap::new(),
            ever_shown: BTreeSet::new(),
        }
    }

    /// Two buildings and three rooms, in sync, of which `members` share the outer name `av`.
    pub fn campus(members: &[Id]) -> Self {
        const PLACES: [&str; 5] = ["london", "london/room-101", "london/room-102", "paris", "paris/room-204"];
        let mut world = Self::new(1);
        world.network.recording = true;
        let site = world.add_site(PLACES);
        let members = members.iter().map(|id| site.member(PLACES[*id])).collect();
        site.peerings.push(outer("av", Kind::Peering, members));
        world.enrol_all(0);
        world.converge();
        world
    }

    /// The campus, with rooms 101 and 204 on `av`.
    pub fn meeting() -> Self {
        Self::campus(&[ROOM_101, ROOM_204])
    }

    pub fn add_site(&mut self, places: impl IntoIterator<Item = impl ToString>) -> &mut Site {
        let site = Site::new(self.seed(), places);
        self.sites.push(site);
        self.sites.last_mut().unwrap()
    }

    pub fn below(&mut self, bound: u64) -> u64 {
        self.rng.next_u64() % bound
    }

    pub fn seed(&mut self) -> [u8; 32] {
        let mut seed = [0; 32];
        self.rng.fill_bytes(&mut seed);
        seed
    }

    pub fn wall_ms(&self) -> u64 {
        START_MS + self.elapsed.as_millis() as u64
    }

    /// An invitation that lasts a day.
    pub fn invite(&mut self, site: usize, place: &str) -> Invitation {
        let slice = self.sites[site].slices().remove(place).unwrap();
        self.invite_with(site, place, slice)
    }

    fn invite_with(&mut self, site: usize, place: &str, slice: Vec<u8>) -> Invitation {
        let (issued_ms, seed, site) = (self.wall_ms(), self.seed(), &self.sites[site]);
        let expires_ms = issued_ms + DAY.as_millis() as u64;
        let terms = Terms { place: place.into(), parent: site.parent(place), issued_ms, expires_ms, slice };
        site.root.invite(terms, seed).unwrap()
    }

    pub fn enrol_all(&mut self, site: usize) {
        for (place, slice) in self.sites[site].slices() {
            let invitation = self.invite_with(site, &place, slice);
            self.enrol(&invitation);
        }
    }

    /// Boots a new machine with an invitation. Its clock starts at zero, so only others can enforce expiry.
    pub fn enrol(&mut self, invitation: &Invitation) -> Id {
        let now = Now { mono: Duration::ZERO, wall_ms: 0, trusted: false };
        let agent = Agent::new(Endpoint::redeem(invitation, self.seed(), now).unwrap(), self.elapsed);
        let id = self.agents.len();
        self.at.entry(agent.member.clone()).or_default().push(id);
        self.by_key.insert(agent.key, id);
        self.agents.push(agent);
        self.configure(id, site::plan(0, invitation.slice()));
        id
    }

    pub fn call<T>(&mut self, id: Id, call: impl FnOnce(&mut Endpoint, Now) -> T) -> T {
        let now = self.agents[id].now(self.elapsed);
        let result = call(self.agents[id].endpoint.as_mut().unwrap(), now);
        self.drain(id);
        result
    }

    fn configure(&mut self, id: Id, plan: Plan) {
        let agent = &mut self.agents[id];
        let old = std::mem::replace(&mut agent.plan, plan.clone());
        // What was projected for another `shows` is of no use now.
        let shows =
            |plan: &Plan, name: &str| plan.outers.iter().find(|o| o.name == name).map(|o| o.shows.clone());
        agent.shown.retain(|name, _| shows(&plan, name).is_some() && shows(&plan, name) == shows(&old, name));
        self.call(id, |endpoint, now| endpoint.configure(now, plan.clone()));
        for outer in plan.outers {
            let entries = self.agents[id].shown.get(&outer.name).cloned().unwrap_or_default();
            self.show(id, &outer.name, entries);
        }
    }

    pub fn show(&mut self, id: Id, outer: &str, entries: Entries) {
        self.ever_shown.insert((outer.into(), self.agents[id].member.clone(), entries.clone()));
        self.agents[id].shown.insert(outer.into(), entries.clone());
        self.call(id, |endpoint, now| endpoint.show(now, outer, entries)).unwrap();
    }

    pub fn share(&mut self, id: Id, key: &str, value: Option<&str>) {
        self.call(id, |endpoint, now| endpoint.share(now, "av", key, value.map(Into::into))).unwrap();
    }

    /// Nobody is ever told that an honest member shows something that it never showed.
    fn check_authorship(&self, outer: &str, member: &Member, entries: &Entries) {
        let shown = || self.ever_shown.contains(&(outer.into(), member.clone(), entries.clone()));
        assert!(
            entries.is_empty() || self.dishonest.contains(member) || shown(),
            "{member} never showed {entries:?}"
        );
    }

    /// Signs the site's topology as its next version.
    pub fn release(&mut self, site: usize) -> Vec<u8> {
        let (now_ms, site) = (self.wall_ms(), &mut self.sites[site]);
        site.version += 1;
        site.root.release(site.version, now_ms, &Vec::from_iter(site.slices())).unwrap()
    }

    pub fn submit(&mut self, at: Id, release: &[u8]) -> Result<(), Error> {
        self.call(at, |endpoint, now| endpoint.submit(now, release))
    }

    pub fn apply(&mut self, at: Id) {
        let release = self.release(self.site_of(at));
        self.submit(at, &release).unwrap();
    }

    pub fn revoke(&mut self, at: Id, whom: Id) {
        let release = self.sites[self.site_of(at)].root.revoke_key(self.agents[whom].key);
        self.submit(at, &release).unwrap();
    }

    fn site_of(&self, id: Id) -> usize {
        self.sites.iter().position(|site| site.root.site() == self.agents[id].member.site).unwrap()
    }

    pub fn is_running(&self, id: Id) -> bool {
        self.agents[id].endpoint.is_some()
    }

    pub fn stop(&mut self, id: Id) {
        let agent = &mut self.agents[id];
        (agent.endpoint, agent.timer, agent.told) = (None, None, Default::default());
        self.neighbours(id).into_iter().for_each(|far| self.disconnect(id, far));
    }

    pub fn start(&mut self, id: Id) {
        let seed = self.seed();
        let agent = &mut self.agents[id];
        agent.booted = self.elapsed;
        let endpoint = Endpoint::restore(agent.disk.clone(), seed, agent.now(self.elapsed)).unwrap();
        let (version, slice) = endpoint.slice();
        let plan = site::plan(version, slice);
        agent.endpoint = Some(endpoint);
        self.configure(id, plan);
    }

    pub fn restart(&mut self, id: Id) {
        self.restore(id, self.agents[id].disk.clone());
    }

    pub fn restore(&mut self, id: Id, disk: Disk) {
        self.stop(id);
        self.agents[id].disk = disk;
        self.start(id);
    }

    /// Cuts these off from the rest. Frames vanish, and nobody is told.
    pub fn cut(&mut self, ids: &[Id]) {
        let side = self.rng.next_u64();
        self.network.sides.extend(ids.iter().map(|id| (*id, side)));
    }

    pub fn sever(&mut self, a: Id, b: Id) {
        self.network.severed.insert((a.min(b), a.max(b)));
    }

    pub fn heal(&mut self) {
        self.network.sides.clear();
        self.network.severed.clear();
    }

    /// Lets a long time pass, as if every machine were suspended.
    pub fn skip(&mut self, span: Duration) {
        self.elapsed += span;
    }

    #[track_caller]
    pub fn until(&mut self, what: &str, within: Duration, done: impl Fn(&Self) -> bool) {
        let deadline = self.elapsed + within;
        while !done(self) {
            let behind = (0..self.agents.len()).filter(|id| self.is_running(*id)).map(|id| self.status(id));
            let mut behind = behind.filter(|status| !status.in_sync);
            assert!(self.elapsed < deadline, "not within {within:?}: {what}\n{:#?}", behind.next());
            self.run(SECOND / 4);
        }
    }

    /// Waits until every agent that runs says that it is in sync, and checks that this is so.
    #[track_caller]
    pub fn converge(&mut self) {
        self.run(SECOND / 10);
        self.until("in sync", 30 * SECOND, |world| world.running().all(|id| world.status(id).in_sync));
        for here in self.running().map(|id| &self.agents[id]) {
            for outer in &here.plan.outers {
                let members = outer.members.iter().filter(|member| **member != here.member);
                for there in members.flat_map(|member| &self.at[member]).filter(|id| self.is_running(**id)) {
                    let (there, name) = (&self.agents[*there], &outer.name);
                    let seat = (name.clone(), there.member.clone());
                    assert!(here.told.live.contains(&seat));
                    if !self.dishonest.contains(&there.member) {
                        assert_eq!(
                            here.told.views[&seat], there.shown[name],
                            "{} at {}",
                            there.member, here.member
                        );
                    }
                    let shared = |agent: &Agent| agent.told.shared.get(name).cloned().unwrap_or_default();
                    assert_eq!(shared(here), shared(there));
                }
            }
        }
    }

    pub fn running(&self) -> impl Iterator<Item = Id> {
        (0..self.agents.len()).filter(|id| self.is_running(*id))
    }

    pub fn endpoint(&self, id: Id) -> &Endpoint {
        self.agents[id].endpoint.as_ref().unwrap()
    }

    pub fn status(&self, id: Id) -> Status {
        self.endpoint(id).status(self.agents[id].now(self.elapsed))
    }

    pub fn dropped(&self, id: Id, reason: &str) -> u64 {
        self.status(id).dropped.get(reason).copied().unwrap_or(0)
    }

    /// What `here` has been told that `there` shows on `av`.
    pub fn sees(&self, here: Id, there: Id) -> Entries {
        let seat = ("av".into(), self.agents[there].member.clone());
        self.agents[here].told.views.get(&seat).cloned().unwrap_or_default()
    }

    /// Whether `there`'s place is live on `av`, as `here` has been told.
    pub fn is_live(&self, here: Id, there: Id) -> bool {
        self.agents[here].told.live.contains(&("av".into(), self.agents[there].member.clone()))
    }

    pub fn shared(&self, id: Id) -> Entries {
        self.agents[id].told.shared.get("av").cloned().unwrap_or_default()
    }

    /// Whether a text is in anything that an agent has been sent or has stored.
    pub fn has_seen(&self, id: Id, text: &str) -> bool {
        let agent = &self.agents[id];
        let mut all = agent.heard.iter().chain(agent.disk.values());
        all.any(|bytes| bytes.windows(text.len()).any(|window| window == text.as_bytes()))
    }
}
