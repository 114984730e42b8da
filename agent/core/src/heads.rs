//! Head counts, held against the people on record.
//!
//! A head that nobody explains is a nameless visitor. A count that stays short means that someone on record has
//! gone unseen. Nobody knows who, so all are in doubt, and the one who went explains no head that comes later.

use std::collections::{BTreeMap, BTreeSet};

use bifrost_bigraph::{Edit, Graph, NodeSpec};
use jiff::{SignedDuration, Timestamp};

use crate::facts::Facts;
use crate::presence::{AUTHORIZED, MAX_PEOPLE, Presence};
use crate::records::{Batch, Records, read_under};

const COUNT: &str = "count/";
const MISSING: &str = "missing/";
/// A count that is short for less than this has only flickered.
const FLICKER: SignedDuration = SignedDuration::from_secs(2);
/// How long someone may take from the badge reader to under the counter.
const WALK_IN: SignedDuration = SignedDuration::from_secs(30);
/// A count of zero clears the record after this long.
const EMPTY: SignedDuration = SignedDuration::from_secs(60);

#[derive(Clone, Default)]
pub struct Heads {
    /// For the id of a place, what each source counts there.
    counts: BTreeMap<String, BTreeMap<String, u32>>,
    /// By the id of the counted place, or of what is left of it.
    places: BTreeMap<String, Counted>,
    /// For a place's id, how many on record there are known to be gone.
    missing: BTreeMap<String, usize>,
    /// For a place's id, how many nameless visitors the graph has there. Never zero.
    surplus: BTreeMap<String, usize>,
    timers: BTreeSet<(Timestamp, String)>,
}

#[derive(Clone, Default)]
struct Counted {
    /// The ids under which its counts are kept: its own, and those of removed places inside it.
    ids: BTreeSet<String>,
    /// The names of those on record in it, at any depth.
    people: BTreeSet<String>,
    short: Option<Shortfall>,
    /// Since when it has counted nobody, with no new arrival.
    empty: Option<Timestamp>,
    /// Whether the shortfall has lasted long enough to put its people in doubt.
    doubted: bool,
    timer: Option<Timestamp>,
}

#[derive(Clone, Copy)]
struct Shortfall {
    since: Timestamp,
    /// From when it is taken to mean that someone has gone.
    believed: Timestamp,
}

/// What has changed in a place.
#[derive(Clone, Copy, PartialEq)]
pub enum Change<'a> {
    /// Someone came into the place with this id, who may not be under the counter yet.
    Arrival(&'a str),
    Other,
}

/// What a recount calls for.
#[derive(Default)]
pub struct Recount {
    /// Adds and removes nameless visitors.
    pub edits: Vec<Edit>,
    /// Those for whom [`Heads::doubts`] or their record's `uncounted` may have changed.
    pub reconsider: BTreeSet<String>,
    /// Those whom a lasting zero clears.
    pub cleared: BTreeSet<String>,
}

/// What a recount reads and writes beside the counts.
pub struct Context<'a> {
    pub graph: &'a Graph,
    pub facts: &'a Facts,
    pub presence: &'a mut Presence,
    /// The sources that are alive. The last count of a silent one still stands for visitors, but doubts nobody.
    pub watching: &'a BTreeSet<String>,
    pub batch: &'a mut Batch,
    pub now: Timestamp,
}

impl Heads {
    pub fn load(records: &Records) -> anyhow::Result<Self> {
        Ok(Self {
            counts: read_under(records, COUNT)?,
            missing: read_under(records, MISSING)?,
            ..Self::default()
        })
    }

    /// Finds everyone's counted places again, after places or counters have come, gone or moved. Gives them all.
    pub fn index(&mut self, facts: &Facts, presence: &Presence) -> Vec<String> {
        let mut before = std::mem::take(&mut self.places);
        for id in self.counts.keys() {
            let Some(place) = facts.around(id).next() else { continue };
            let kept =
                || Counted { ids: [].into(), people: [].into(), ..before.remove(place).unwrap_or_default() };
            self.places.entry(place.to_owned()).or_insert_with(kept).ids.insert(id.clone());
        }
        self.timers.retain(|(_, place)| self.places.contains_key(place));
        presence.people().iter().for_each(|(name, at)| self.track(facts, name, None, Some(&at.place)));
        self.places.keys().chain(before.keys()).cloned().collect()
    }

    /// Notes that someone has gone from one place to another. None is outside.
    pub fn track(&mut self, facts: &Facts, name: &str, from: Option<&str>, to: Option<&str>) {
        if self.places.is_empty() {
            return;
        }
        let [from, to] =
            [from, to].map(|id| id.into_iter().flat_map(|id| facts.around(id)).collect::<Vec<_>>());
        for place in from.iter().filter(|place| !to.contains(place)) {
            self.places.get_mut(*place).map(|counted| counted.people.remove(name));
        }
        for place in to {
            self.places.get_mut(place).map(|counted| counted.people.insert(name.to_owned()));
        }
    }

    /// Takes a count. True if the place had none.
    pub fn count(&mut self, place: &str, source: &str, heads: u32, batch: &mut Batch) -> bool {
        let is_new = !self.counts.contains_key(place);
        let counts = self.counts.entry(place.to_owned()).or_default();
        if counts.insert(source.to_owned(), heads) != Some(heads) {
            batch.put(format!("{COUNT}{place}"), counts);
        }
        is_new
    }

    /// Forgets the counts that a nameless visitor stands for, and gives their places' ids. None if `name` is not one.
    pub fn dismiss(&mut self, name: &str, batch: &mut Batch) -> Option<BTreeSet<String>> {
        let is_it = |spec: NodeSpec| spec.id == name || spec.name.as_deref() == Some(name);
        let found =
            self.surplus.iter().find(|(place, count)| (1..=**count).any(|n| is_it(visitor(place, n))));
        let counted = self.places.get(found?.0)?;
        for id in &counted.ids {
            self.counts.remove(id);
            batch.remove(format!("{COUNT}{id}"));
        }
        Some(counted.ids.clone())
    }

    /// Forgets what one source counted in a place.
    pub fn forget(&mut self, place: &str, source: &str, batch: &mut Batch) {
        let Some(counts) = self.counts.get_mut(place) else { return };
        counts.remove(source);
        if counts.is_empty() {
            self.counts.remove(place);
            batch.remove(format!("{COUNT}{place}"));
        } else {
            batch.put(format!("{COUNT}{place}"), counts);
        }
    }

    /// Each count, after the id of its place and the name of its source.
    pub fn counts(&self) -> impl Iterator<Item = (&String, &String, u32)> {
        self.counts
            .iter()
            .flat_map(|(place, all)| all.iter().map(move |(source, heads)| (place, source, *heads)))
    }

    /// Whether a count that is short now puts someone in this place in doubt.
    pub fn doubts(&self, facts: &Facts, place: &str) -> bool {
        facts.around(place).any(|place| self.places.get(place).is_some_and(|counted| counted.doubted))
    }

    /// The nameless visitors, by the id of their place.
    pub fn surplus(&self) -> &BTreeMap<String, usize> {
        &self.surplus
    }

    /// The place that must be counted again next, and when.
    pub fn next_timer(&self) -> Option<&(Timestamp, String)> {
        self.timers.first()
    }

    /// The edits that put every nameless visitor into a graph that has none.
    pub fn populate(&self) -> impl Iterator<Item = Edit> {
        self.surplus.iter().flat_map(|(place, count)| (1..=*count).map(|n| Edit::Add(visitor(place, n))))
    }

    /// Counts these places again, and those around them.
    pub fn recount(&mut self, places: &[&str], change: Change, context: &mut Context) -> Recount {
        let facts = context.facts;
        let around = places.iter().flat_map(|place| [*place].into_iter().chain(facts.around(place)));
        let known =
            around.filter(|place| self.places.contains_key(*place) || self.surplus.contains_key(*place));
        // Innermost first: a room's visitors explain some of its floor's heads.
        let due: BTreeSet<(usize, &str)> = known.map(|place| (facts.around(place).count(), place)).collect();
        let mut recount = Recount::default();
        for (_, place) in due.into_iter().rev() {
            let arrival =
                matches!(change, Change::Arrival(at) if facts.around(at).any(|around| around == place));
            self.judge_shortfall(place, arrival, context, &mut recount);
            let (before, now) = (self.surplus.remove(place).unwrap_or(0), self.unexplained(place, facts));
            self.surplus.extend((now > 0).then(|| (place.to_owned(), now)));
            let is_there = |spec: &NodeSpec| context.graph.find(&spec.id).is_some();
            let gone = (now + 1..=before).map(|n| visitor(place, n)).filter(is_there);
            recount.edits.extend(gone.map(|spec| Edit::Remove { id: spec.id }));
            recount
                .edits
                .extend((1..=now).map(|n| visitor(place, n)).filter(|it| !is_there(it)).map(Edit::Add));
        }
        recount
    }

    /// The highest count of a place, among the sources that `counts` picks.
    fn heads(&self, counted: &Counted, counts: impl Fn(&String) -> bool) -> Option<usize> {
        let all = counted.ids.iter().filter_map(|id| self.counts.get(id)).flatten();
        all.filter(|(source, _)| counts(source)).map(|(_, heads)| *heads as usize).max()
    }

    fn unexplained(&self, place: &str, facts: &Facts) -> usize {
        let Some(counted) = self.places.get(place) else { return 0 };
        let is_inside = |inner: &str| facts.around(inner).any(|around| around == place);
        let nameless: usize = self.surplus.iter().filter(|(inner, _)| is_inside(inner)).map(|(_, n)| n).sum();
        let named = counted.people.len().saturating_sub(self.missing.get(place).copied().unwrap_or(0));
        self.heads(counted, |_| true).unwrap_or(0).saturating_sub(named + nameless).min(MAX_PEOPLE)
    }

    fn judge_shortfall(&mut self, place: &str, arrival: bool, context: &mut Context, recount: &mut Recount) {
        let Some(mut counted) = self.places.remove(place) else {
            return self.set_missing(place, 0, context.batch);
        };
        let (now, after) = (context.now, |from: Timestamp, span| from.saturating_add(span).unwrap_or(from));
        let heads = self.heads(&counted, |source| context.watching.contains(source));
        let short_by = heads.map_or(0, |heads| counted.people.len().saturating_sub(heads));

        let patience = if arrival { WALK_IN } else { FLICKER };
        let fresh = Shortfall { since: now, believed: after(now, patience) };
        let going_on = |old: Shortfall| if arrival { Shortfall { since: old.since, ..fresh } } else { old };
        counted.short = (short_by > 0).then(|| counted.short.map_or(fresh, going_on));
        let empty_since = counted.empty.filter(|_| !arrival).unwrap_or(now);
        counted.empty = (short_by > 0 && heads == Some(0)).then_some(empty_since);
        let doubted_at = counted.short.map(|short| after(short.since, FLICKER));
        let believed_at = counted.short.map(|short| short.believed);
        let cleared_at = counted.empty.map(|since| after(since, EMPTY));
        let has_come = |time: Option<Timestamp>| time.is_some_and(|time| time <= now);

        if std::mem::replace(&mut counted.doubted, has_come(doubted_at)) != counted.doubted {
            recount.reconsider.extend(counted.people.iter().cloned());
        }
        let before = self.missing.get(place).copied().unwrap_or(0);
        if before > 0 || has_come(believed_at) {
            let is_uncounted =
                |presence: &Presence, name: &str| presence.people().get(name).is_some_and(|it| it.uncounted);
            // Only someone who has not been seen since can be the one who went.
            let suspects = counted.people.iter().filter(|name| is_uncounted(context.presence, name)).count();
            let mut missing = before.min(suspects);
            if has_come(believed_at) && short_by > missing {
                missing = short_by;
                counted
                    .people
                    .iter()
                    .for_each(|name| context.presence.change(name, context.batch, |it| it.uncounted = true));
                recount.reconsider.extend(counted.people.iter().cloned());
            }
            self.set_missing(place, missing, context.batch);
        }
        if has_come(cleared_at) {
            recount.cleared.extend(counted.people.iter().cloned());
        }

        if let Some(old) = counted.timer {
            self.timers.remove(&(old, place.to_owned()));
        }
        counted.timer =
            [doubted_at, believed_at, cleared_at].into_iter().flatten().filter(|time| *time > now).min();
        self.timers.extend(counted.timer.map(|time| (time, place.to_owned())));
        self.places.insert(place.to_owned(), counted);
    }

    /// Notes that someone who may be the missing head has gone from one place to another, or with None outside.
    /// Gives those who are certain again, since nobody is missing any more in any place around them.
    pub fn account_for(&mut self, from: &str, to: Option<&str>, context: &mut Context) -> Vec<String> {
        let (facts, mut acquitted) = (context.facts, Vec::new());
        for place in
            facts.around(from).filter(|place| to.is_none_or(|to| facts.around(to).all(|it| it != *place)))
        {
            self.set_missing(place, self.missing.get(place).map_or(0, |missing| missing - 1), context.batch);
        }
        for name in facts.around(from).filter_map(|place| self.places.get(place)).flat_map(|it| &it.people) {
            let at = context.presence.people().get(name).filter(|at| at.uncounted);
            if at.is_some_and(|at| facts.around(&at.place).all(|place| !self.missing.contains_key(place))) {
                context.presence.change(name, context.batch, |at| at.uncounted = false);
                acquitted.push(name.clone());
            }
        }
        acquitted
    }

    fn set_missing(&mut self, place: &str, missing: usize, batch: &mut Batch) {
        if missing == 0 {
            self.missing.remove(place).inspect(|_| batch.remove(format!("{MISSING}{place}")));
        } else if self.missing.insert(place.to_owned(), missing) != Some(missing) {
            batch.put(format!("{MISSING}{place}"), &missing);
        }
    }
}

fn visitor(place: &str, n: usize) -> NodeSpec {
    NodeSpec::new(format!("head:{n}:{place}"), "Person", Some(place))
        .named(format!("head-{n}"))
        .with(AUTHORIZED, false)
}
