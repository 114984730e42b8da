//! An outer name's members and documents, and how a new plan changes them.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::{Endpoint, Event};
use crate::budget::Budget;
use crate::document::{Shared, View};
use crate::{Entries, Member, Now, Outer, Plan, PublicKey, limits};

/// How long after a plan to wait for `show`, before what was shown under the last plan is withdrawn.
const FIRST_SHOW: Duration = Duration::from_millis(500);

pub(super) struct Membership {
    pub outer: Outer,
    /// The far members, by id.
    pub members: BTreeMap<u64, Member>,
    pub sites: BTreeSet<PublicKey>,
    /// The seat of each member's holder, or the member's id if no holder is known.
    pub audience: Vec<u64>,
    /// Whether some member has no known holder.
    pub vacancy: bool,

    pub own: Option<View>,
    /// What `own` is to become.
    pub pending: Option<Entries>,
    /// While set, `own` is missing or was made for another `shows`, and goes to nobody.
    pub awaited_until: Option<Duration>,
    /// The highest epoch of this agent's that a peer has produced from an earlier boot.
    pub outranked_by: Option<u64>,
    pub pace: Budget,

    pub views: BTreeMap<u64, View>,
    /// Far views that have changed since they were stored.
    pub unstored: BTreeSet<u64>,
    pub next_store: Duration,
    pub shared: Shared,
}

impl Membership {
    fn new(outer: Outer) -> Self {
        Self {
            outer,
            members: BTreeMap::new(),
            sites: BTreeSet::new(),
            audience: Vec::new(),
            vacancy: false,
            own: None,
            pending: None,
            awaited_until: None,
            outranked_by: None,
            pace: Budget::new(limits::CHANGE_RATE),
            views: BTreeMap::new(),
            unstored: BTreeSet::new(),
            next_store: Duration::ZERO,
            shared: Shared::default(),
        }
    }

    pub fn is_showing(&self) -> bool {
        self.own.is_some() && self.awaited_until.is_none()
    }

    /// A far view, less what the outer name does not allow.
    pub fn view_event(&self, view: &View) -> Event {
        let allowed = view.entries.iter().filter(|(key, _)| self.outer.admits(key));
        Event::View {
            outer: self.outer.name.clone(),
            member: view.author.member.clone(),
            entries: allowed.map(|(key, value)| (key.clone(), value.clone())).collect(),
        }
    }
}

impl Endpoint {
    /// Takes the plan made from a slice. Members stay live on the outer names that they keep.
    ///
    /// Then call [`show`](Self::show) for every outer name: one that is new, or whose `shows` changed, waits for it.
    pub fn configure(&mut self, now: Now, plan: Plan) {
        self.version = plan.version;
        self.parent = plan.parent.map(|place| Member::new(self.site(), place));
        let kept: BTreeSet<_> = plan.outers.iter().map(|outer| outer.name.clone()).collect();
        self.seats.clear();
        self.memberships.values_mut().for_each(|membership| membership.members.clear());
        for outer in plan.outers {
            self.configure_outer(now, outer);
        }
        for key in Vec::from_iter(self.admitted.values().copied()) {
            self.update_channels(now, key);
            self.hurry.insert(key);
        }
        for outer in self.outers() {
            self.review(now, &outer);
            if !kept.contains(&outer) {
                self.remove_outer(outer);
            }
        }
        let unwanted = self.holders.values().filter(|holder| !self.concerns(holder));
        for member in Vec::from_iter(unwanted.map(|holder| holder.member.clone())) {
            self.holders.remove(&member);
            self.store_holder(&member);
        }
        // A peer that was admitted as a stranger may be a member now.
        for key in Vec::from_iter(self.admitted.values().copied()) {
            let identity = self.identity(key);
            if identity.is_some_and(|peer| self.concerns(&peer) && !self.holders.contains_key(&peer.member)) {
                self.restart(key);
            }
        }
        self.restore_documents(now);
        self.replan_rollout();
        self.settle(now);
    }

    fn configure_outer(&mut self, now: Now, outer: Outer) {
        let membership =
            self.memberships.entry(outer.name.clone()).or_insert_with(|| Membership::new(outer.clone()));
        let old = std::mem::replace(&mut membership.outer, outer);
        let outer = &membership.outer;
        let far = outer.members.iter().filter(|member| **member != self.me.member);
        membership.members = far.map(|member| (member.id(), member.clone())).collect();
        membership.sites = outer.members.iter().map(|member| member.site).collect();
        for member in membership.members.values() {
            self.seats.entry(member.clone()).or_default().push(outer.name.clone());
        }
        let refiltered = old.prefixes != outer.prefixes;
        if refiltered {
            self.out.events.extend(membership.views.values().map(|view| membership.view_event(view)));
        }
        if membership.own.is_none() || refiltered || old.shows != outer.shows {
            membership.pending = None;
            membership.awaited_until = Some(now.mono + FIRST_SHOW);
        }
    }

    fn remove_outer(&mut self, outer: String) {
        if self.memberships.remove(&outer).is_some_and(|membership| membership.shared.epoch.is_some()) {
            self.store_shared(&outer);
            self.out.events.push_back(Event::Shared { outer, entries: Entries::new() });
        }
    }

    /// Brings an outer name's documents into line with who its members, and their holders, are now.
    pub(super) fn review(&mut self, now: Now, outer: &str) {
        let Some(membership) = self.memberships.get(outer) else { return };
        let holders: BTreeMap<_, _> =
            membership.members.iter().map(|(id, member)| (*id, self.holder(member).cloned())).collect();
        let me = self.key();
        let Some(membership) = self.memberships.get_mut(outer) else { return };
        membership.vacancy = holders.values().any(Option::is_none);
        membership.audience =
            holders.iter().map(|(id, holder)| holder.as_ref().map_or(*id, |h| h.seat())).collect();

        let key_of = |id: &u64| holders.get(id).and_then(Option::as_ref).map(|holder| holder.key);
        let ousted: Vec<_> =
            membership.views.extract_if(.., |id, view| key_of(id) != Some(view.author.key)).collect();
        let keys: BTreeSet<_> = holders.keys().filter_map(key_of).chain([me]).collect();
        // Nobody could verify an epoch with a writer who is no longer a member.
        let tainted = !membership.shared.writers.is_subset(&keys);
        for (_, view) in ousted {
            self.forget_view(outer, &view.author.member);
        }
        if tainted && !holders.is_empty() {
            self.start_shared(now, outer, 0);
        }
        self.commit(now, outer);
    }

    pub(super) fn forget_view(&mut self, outer: &str, member: &Member) {
        self.store_view(outer, member);
        self.out.events.push_back(Event::View {
            outer: outer.into(),
            member: member.clone(),
            entries: Entries::new(),
        });
    }
}
