//! All that must be true of one agent, worked out from nothing but the reference's state.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use crate::reference::Reference;
use crate::steps::{service_address, spatial_name};
use crate::topology::*;

/// Sentences about one agent. The reference and the cores must come to the same ones.
pub type Facts = BTreeSet<String>;

/// What one agent shows to another.
#[derive(Default)]
struct View {
    in_doubt: bool,
    count: Option<usize>,
    /// Each node's name, and its properties as text.
    nodes: Vec<(&'static str, String)>,
}

impl Reference {
    pub fn facts(&self, at: usize) -> Facts {
        let mut facts = Facts::new();
        self.people(at, &mut facts);
        self.views(at, &mut facts);
        self.neighbours(at, &mut facts);
        facts.insert(name(&[], at, None, None, &[], false));
        if ROOMS.contains(&at) {
            self.calls(at, &mut facts);
            self.apertures(at, &mut facts);
            self.names(at, &mut facts);
        }
        if at != FLOOR && (self.is_surely_empty(at) || self.agents[at].run.keeps_protection) {
            facts.insert(format!("calls /{}", if at == HQ { "clear" } else { "lock" }));
        }
        facts
    }

    /// Whether the agent can know that nobody is in its place, or in any below it.
    pub fn is_surely_empty(&self, at: usize) -> bool {
        let View { in_doubt, count, .. } = self.upward(at);
        !in_doubt && count == Some(0)
    }

    fn people(&self, at: usize, facts: &mut Facts) {
        let agent = &self.agents[at];
        for (name, person) in &agent.people {
            let (place, authorized) = (spot(at, person.in_vault), agent.is_authorized(name, self.now));
            facts.insert(format!("has {name} in {place}"));
            facts.insert(format!("stores {name} in {place}"));
            facts.insert(roll(name, &place, Some(authorized), agent.is_surely_here(name)));
            facts.extend(person.unaccounted.then(|| format!("doubts {name}")));
            facts.extend(
                agent.may_have_expired(name, self.now).then(|| format!("doubts `authorized` of {name}")),
            );
        }
        for place in agent.blind_spots().into_iter().map(|is_vault| spot(at, is_vault)) {
            facts.extend([format!("doubts {place}"), format!("cannot say who is in {place}")]);
        }
        facts.extend(agent.run.doubts_clock.then(|| "doubts the time".to_owned()));
        facts.insert(format!("stores {} claims", agent.claims.len()));
    }

    /// Whether anyone may have come or gone unseen.
    fn is_unsure(&self, at: usize) -> bool {
        let agent = &self.agents[at];
        !agent.blind_spots().is_empty() || agent.people.values().any(|person| person.unaccounted)
    }

    fn upward(&self, at: usize) -> View {
        let agent = &self.agents[at];
        let below =
            Vec::from_iter(children(at).map(|child| self.joins(at, child).then(|| self.upward(child))));
        let shows_names = at == ANNEX && agent.version.has(Change::AnnexShowsNames);
        let named = Vec::from_iter(agent.people.keys().copied().filter(|_| shows_names));
        let node =
            |name: &&'static str| (*name, format!("authorized={}", agent.is_authorized(name, self.now)));
        View {
            in_doubt: self.is_unsure(at)
                || below.iter().any(|view| view.as_ref().is_none_or(|view| view.in_doubt))
                || named.iter().any(|name| agent.may_have_expired(name, self.now)),
            count: Some(agent.people.len() + below.iter().flatten().filter_map(|it| it.count).sum::<usize>()),
            nodes: named.iter().map(node).collect(),
        }
    }

    /// What a room shows across `av`, as a member with the version `reader` takes it.
    fn across(&self, at: usize, reader: Version) -> View {
        let agent = &self.agents[at];
        let blank = format!("blank={}", agent.has_visitor(self.now));
        let shows_label = [agent.version, reader].iter().all(|it| it.has(Change::AvShowsLabels));
        let label = agent.label.filter(|_| shows_label).map_or(String::new(), |n| format!(" label=no{n}"));
        let [counts, expects_count] = [agent.version, reader].map(|it| !it.has(Change::AvCountsNobody));
        View {
            // A count that is left out is not a count of nobody.
            in_doubt: self.is_unsure(at) || expects_count && !counts,
            count: (counts && expects_count).then_some(agent.people.len()),
            nodes: vec![("display", format!("{blank}{label}")), ("screen", blank)],
        }
    }

    /// The live members of `av`, and what this agent takes from each.
    fn peers(&self, at: usize) -> Vec<(usize, View)> {
        let version = self.agents[at].version;
        let is_live = |peer: &usize| {
            let lists_both = |version: &Version| version.is_in_av(at) && version.is_in_av(*peer);
            *peer != at
                && self.joins(at, *peer)
                && [version, self.agents[*peer].version].iter().all(lists_both)
        };
        ROOMS.into_iter().filter(is_live).map(|peer| (peer, self.across(peer, version))).collect()
    }

    fn views(&self, at: usize, facts: &mut Facts) {
        let agent = &self.agents[at];
        let upward = parent(at).map(|_| (format!("tie:{}", PLACES[at]), self.upward(at)));
        let across = agent.version.is_in_av(at).then(|| ("av".to_owned(), self.across(at, agent.version)));
        for (outer, view) in upward.into_iter().chain(across) {
            facts.extend(view.in_doubt.then(|| format!("shows doubt on {outer}")));
            facts.extend(view.count.map(|count| format!("shows a count of {count} on {outer}")));
            facts.extend(view.nodes.iter().map(|(name, props)| format!("shows {name} {props} on {outer}")));
        }
        for other in parent(at).into_iter().chain(children(at)) {
            let (tie, claims) = (PLACES[at.max(other)], agent.tells(other).into_values());
            facts.extend(claims.map(|time| format!("shows a claim of {time} on tie:{tie}")));
        }
    }

    fn neighbours(&self, at: usize, facts: &mut Facts) {
        let mut far = Vec::from_iter(self.peers(at).into_iter().map(|(peer, view)| ("av", peer, view)));
        for child in children(at) {
            let (place, view) = (PLACES[child], self.joins(at, child).then(|| self.upward(child)));
            if view.as_ref().is_none_or(|view| view.in_doubt) {
                facts.extend([place, PLACES[at]].map(|place| format!("doubts {place}")));
                facts.insert(format!("cannot say who is in {place}"));
            }
            let Some(view) = view else { continue };
            for (name, _) in &view.nodes {
                facts.insert(roll(
                    name,
                    place,
                    Some(self.agents[child].is_authorized(name, self.now)),
                    !view.in_doubt,
                ));
            }
            let unnamed = view.count.unwrap_or(0) - view.nodes.len();
            facts.extend((unnamed > 0).then(|| format!("counts {unnamed} in {place}")));
            far.push(("children", child, view));
        }
        for (net, member, view) in far {
            let place = PLACES[member];
            facts.extend(view.in_doubt.then(|| format!("doubts {place}")));
            // A member in doubt may be withholding a reading, so what it leaves out is not the default.
            if net == "av" && self.is_unsure(member) && self.agents[at].version.has(Change::AvShowsLabels) {
                let unlabelled = view.nodes.iter().filter(|(_, props)| !props.contains("label="));
                facts.extend(
                    unlabelled.map(|(name, _)| format!("doubts `label` of net:av/{place}#{place}/{name}")),
                );
            }
            facts.insert(format!("sees {} people in {net}/{place}", view.count.unwrap_or(0)));
            facts.extend(
                view.nodes.iter().map(|(name, props)| format!("sees {name} {props} in {net}/{place}")),
            );
        }
    }

    fn calls(&self, at: usize, facts: &mut Facts) {
        let agent = &self.agents[at];
        facts.extend(agent.staff(self.now).iter().map(|name| format!("calls /greet/{name}")));
        facts.extend(agent.may_have_visitor(self.now).then(|| "calls /mute".to_owned()));
        let has_company = self.peers(at).iter().any(|(_, view)| !view.in_doubt && view.count > Some(0));
        facts.extend((has_company && !agent.run.is_degraded).then(|| "calls /company".to_owned()));
        if agent.run.notes_until.is_some() {
            let far: usize = self.peers(at).iter().filter_map(|(_, view)| view.count).sum();
            let near = BTreeSet::from_iter(agent.people.keys());
            facts.insert(format!("runs {}, told of {near:?} and {far} far", spatial_name(&["notes"], at)));
        }
    }

    fn shares(&self, at: usize) -> bool {
        let agent = &self.agents[at];
        agent.staff(self.now).len() >= agent.version.quorum() && !agent.may_have_visitor(self.now)
    }

    fn address(&self, at: usize, hardware: Hardware) -> Option<Ipv4Addr> {
        Some(self.agents[at].run.plugged.get(&hardware)?.0.address(at, hardware))
    }

    /// Where the service can be reached, if it can.
    fn notes(&self, at: usize) -> Option<Ipv4Addr> {
        let run = &self.agents[at].run;
        (run.notes_until.is_some() && run.listens).then(|| service_address(at))
    }

    fn apertures(&self, at: usize, facts: &mut Facts) {
        let agent = &self.agents[at];
        let displays = [display(at)].into_iter().chain(self.address(at, Hardware::Screen));
        let casts =
            Vec::from_iter(displays.map(|address| format!("{address}:{}", agent.version.cast_port())));
        if self.shares(at) && agent.version.is_in_av(at) {
            let services =
                casts.iter().cloned().chain(self.notes(at).map(|address| format!("{address}:8000")));
            facts.insert("opens av for all".to_owned());
            facts.extend(services.map(|service| format!("opens av to {service}")));
        }
        let has_waited =
            agent.run.settled_since.is_some_and(|since| since + agent.version.wait() <= self.now);
        if has_waited && DESK.contains(&at) {
            facts.extend(casts.iter().map(|service| format!("opens desk to {service}")));
            let mut users = agent.staff(self.now);
            users.retain(|name| {
                agent.invited.1.is_none_or(|it| it == *name && agent.version.record(it).is_some())
            });
            for (&hardware, (plug, owner)) in &agent.run.plugged {
                let owner = if hardware == Hardware::Screen { agent.screen_owner } else { *owner };
                let mut owners = owner.into_iter().chain((hardware == Hardware::Adas).then_some("ada"));
                if owners.any(|owner| users.contains(&owner)) {
                    facts.insert(format!("opens desk for {}", plug.address(at, hardware)));
                }
            }
        }
    }

    fn names(&self, at: usize, facts: &mut Facts) {
        let agent = &self.agents[at];
        let av = Vec::from_iter(agent.version.is_in_av(at).then_some("av"));
        let both = Vec::from_iter(av.iter().copied().chain(DESK.contains(&at).then_some("desk")));
        let labels: &[&str] = if agent.display_in_vault { &["display", "vault"] } else { &["display"] };
        facts.insert(name(labels, at, Some(display(at)), agent.label, &both, self.shares(at)));
        facts.insert(name(&["screen"], at, self.address(at, Hardware::Screen), None, &both, false));
        facts.extend(agent.version.has_vault(at).then(|| name(&["vault"], at, None, None, &[], false)));
        facts.extend(agent.has_lamp.then(|| name(&["lamp"], at, None, None, &[], false)));
        facts.extend(self.notes(at).map(|address| name(&["notes"], at, Some(address), None, &av, false)));
        for (&phone, (plug, _)) in agent.run.plugged.range(..Hardware::Screen) {
            facts.insert(name(&[&plug.label(phone)], at, self.address(at, phone), None, &[], false));
        }
    }
}

fn display(room: usize) -> Ipv4Addr {
    Ipv4Addr::new(10, room as u8, 0, 10)
}

pub fn roll(name: &str, place: &str, authorized: Option<bool>, certain: bool) -> String {
    format!("lists {name} in {place}, authorised {authorized:?}, certain {certain}")
}

fn name(
    labels: &[&str],
    at: usize,
    ip: Option<Ipv4Addr>,
    label: Option<u8>,
    over: &[&str],
    exposed: bool,
) -> String {
    let (name, label) = (spatial_name(labels, at), label.map(|n| format!("no{n}")));
    format!("names {name} at {:?}, label {label:?}, over {over:?}, exposed {exposed}", ip.as_slice())
}
