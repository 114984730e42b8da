//! One person: what each source says of them, and which reports may change that.

use std::collections::BTreeMap;

use bifrost_bigraph::NodeId;
use bifrost_topology::sources::{Kind, Source};
use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};

use super::message::{Fix, Refusal};
use super::owntracks::region_name;
use super::placing::Places;
use super::view::Sighting;

/// How often a sighting that has not moved is told again, so that hand-over knows that it is still true.
pub(super) const RETELL: SignedDuration = SignedDuration::from_secs(30);

/// Further ahead than this, a sender's clock is wrong.
pub(super) const SKEW: SignedDuration = SignedDuration::from_secs(60);

/// Metres, and the share of its distance, by which a receiver must beat the one that has a person.
const MARGIN: (f64, f64) = (0.5, 0.15);

const OVERTAKEN: Refusal = Refusal::Ignored("a newer report has overtaken it");

#[derive(Clone, Default)]
pub(super) struct Whereabouts {
    /// By source. The places claimed always lie one inside another.
    ///
    /// Most people have one entry, and a map takes room for eleven. So its values are boxed, here and in `Stored`.
    pub tracks: BTreeMap<String, Box<Track>>,
    /// The last time that others were given.
    told: Timestamp,
    /// When an operator cleared them, while a broker may still retain the fix that had placed them.
    pub cleared: Option<Timestamp>,
    stored: Stored,
}

/// A person's record. It is written when they move, and not when they are only seen again.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Stored {
    /// By source.
    claims: BTreeMap<String, Box<StoredClaim>>,
    cleared: Option<Timestamp>,
}

#[derive(Clone, Serialize, Deserialize)]
struct StoredClaim {
    /// The id of the place, and then of those around it, in case the next topology lacks it.
    places: Vec<String>,
    coarse: bool,
    region: Option<String>,
    seen: Timestamp,
    told: Timestamp,
}

#[derive(Clone, Default)]
pub(super) struct Track {
    pub claim: Option<Claim>,
    /// The time of the newest report that placed them, or found them nowhere.
    newest: Option<Timestamp>,
    /// The last place that they left, and when.
    left: Option<(NodeId, Timestamp)>,
    /// The region that their phone last entered.
    region: Option<String>,
    /// The smoothed distance from each receiver, and when it last reported.
    ranges: BTreeMap<String, (f64, Timestamp)>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Claim {
    pub place: NodeId,
    pub coarse: bool,
    /// The time of the last report that bears it out.
    pub seen: Timestamp,
    /// When it was last borne out, if only by an old fix that was sent again. It lapses from then.
    pub heard: Timestamp,
    /// Whether it comes from the store, and no report has borne it out since.
    pub restored: bool,
    /// The time that others were given.
    pub told: Timestamp,
}

/// The place that a geocoder found, where the map found none.
#[derive(Clone, Copy)]
pub(super) struct Hint {
    pub place: NodeId,
    /// Whether the same fix has taken them out of another.
    pub has_moved: bool,
}

/// One report's circumstances.
pub(super) struct Occasion<'a> {
    pub places: &'a Places,
    pub name: &'a str,
    pub source: &'a Source,
    pub person: &'a str,
    /// Never after `now`.
    pub time: Timestamp,
    /// When the report was sent. It is later than `time` for a fix that is repeated.
    pub sent: Timestamp,
    /// Whether the sender's own time can order it among others.
    pub credible: bool,
}

impl Occasion<'_> {
    /// The time to use for a report, and whether it is credible.
    pub fn timing(time: Option<Timestamp>, now: Timestamp) -> (Timestamp, bool) {
        time.map_or((now, true), |time| (time.min(now), time.duration_since(now) <= SKEW))
    }
}

pub(super) fn just_after(time: Timestamp) -> Timestamp {
    time.saturating_add(SignedDuration::from_micros(1)).unwrap_or(time)
}

pub(super) fn is_visitor(person: &str, place: NodeId, source: &Source, places: &Places) -> bool {
    source
        .authorized
        .get(person)
        .is_none_or(|agents| agents.as_ref().is_some_and(|all| !all.contains(places.agent(place))))
}

impl Whereabouts {
    /// The innermost claim, with its source.
    pub fn best(&self, places: &Places) -> Option<(&str, Claim)> {
        let claims = self.tracks.iter().filter_map(|(name, track)| Some((name.as_str(), track.claim?)));
        claims.max_by_key(|(_, claim)| (places.outwards(claim.place).count(), !claim.coarse, claim.told))
    }

    /// Whether a phone says that it is still in the region that placed it, whatever its fix may be worth.
    pub fn stays_in_region(&mut self, fix: &Fix, on: &Occasion) -> bool {
        let Some(Track { claim: Some(claim), region: Some(region), newest, .. }) =
            self.tracks.get_mut(on.name).map(Box::as_mut)
        else {
            return false;
        };
        if !fix.regions.iter().any(|it| region_name(it) == region) || *newest > Some(on.sent) {
            return false;
        }
        (claim.heard, claim.restored) = (claim.heard.max(on.sent), false);
        // A circle is a coarse claim, which a good fix may yet refine. A beacon knows better than any fix.
        let place = claim.place;
        !claim.coarse && (on.sent > on.time || self.settle(Some(place), Some(false), on).is_ok())
    }

    pub fn fix(&mut self, fix: &Fix, hint: Option<Hint>, on: &Occasion) -> Result<(), Refusal> {
        let Occasion { places, source, .. } = *on;
        let track = self.track(on)?;
        let found = places
            .of(fix, source, !source.authorized.contains_key(on.person))
            .or(hint.map(|hint| hint.place));
        let Some(Claim { place: held, coarse, .. }) = track.claim else {
            // A move is no coarse claim: it must take them from whichever room had them.
            return self.settle(found, hint.filter(|hint| hint.has_moved).map(|_| false), on);
        };
        let is_visitor = is_visitor(on.person, held, source, places);
        // A fix of unknown accuracy takes no visitor out of a place that they may still be in.
        let agrees =
            found.is_none_or(|found| places.is_within(held, found)) || (is_visitor && fix.accuracy.is_none());
        if found.is_some_and(|found| places.is_within(found, held)) {
            self.settle(found, None, on)
        } else if places.allows(fix, held, source) && agrees {
            // They may well still be there. That keeps a visitor, but is no new evidence towards a quorum.
            if is_visitor || !places.is_in_room(held) {
                return self.settle(Some(held), Some(coarse), on);
            }
            track.note(on);
            Ok(())
        } else {
            let possible = |place: &NodeId| {
                is_visitor && places.allows(fix, *place, source) && places.is_trusted(*place, source)
            };
            let deeper = |place: &NodeId| found.is_none_or(|found| places.is_within(*place, found));
            self.settle(places.outwards(held).find(possible).filter(deeper).or(found), Some(false), on)
        }
    }

    /// Someone entered the place of a sensor, or a region that may have none.
    pub fn enter(
        &mut self,
        sensor: &str,
        place: Option<NodeId>,
        certain: bool,
        fix: Option<&Fix>,
        on: &Occasion,
    ) -> Result<(), Refusal> {
        self.track(on)?;
        // A circle on a phone's map is no evidence of a room.
        match (place.filter(|place| certain || !on.places.is_in_room(*place)), fix) {
            (Some(place), _) => self.settle(Some(place), Some(!certain), on)?,
            (None, Some(fix)) => self.fix(fix, None, on)?,
            (None, None) => return Err(Refusal::Ignored("its region is no known place")),
        }
        let told = self.tell(on.time);
        let track = self.track(on)?;
        let is_place = |claim: &Claim| Some(claim.place) == place;
        // A beacon makes sure of a place that a fix had only coarsely. A circle around a room's beacon leaves it be.
        let coarse = |claim: &Claim| claim.coarse && !(certain && is_place(claim));
        track.claim = track.claim.map(|claim| Claim { told, coarse: coarse(&claim), ..claim });
        if on.source.kind == Kind::OwnTracks && (certain || track.claim.is_none_or(|claim| claim.coarse)) {
            track.region = Some(region_name(sensor).into());
        }
        Ok(())
    }

    pub fn leave(
        &mut self,
        sensor: &str,
        place: Option<NodeId>,
        fix: Option<&Fix>,
        on: &Occasion,
    ) -> Result<(), Refusal> {
        const ELSEWHERE: Refusal = Refusal::Ignored("they have entered somewhere else since");
        let track = self.track(on)?;
        let Some(place) = place else {
            track.region.take_if(|region| region == region_name(sensor));
            return if track.region.is_some() {
                Err(ELSEWHERE)
            } else {
                fix.map_or(Ok(()), |fix| self.fix(fix, None, on))
            };
        };
        track.left = on.credible.then_some((place, on.time));
        if track.claim.take_if(|claim| on.places.is_within(claim.place, place)).is_none() {
            return if track.claim.is_some() { Err(ELSEWHERE) } else { Ok(()) };
        }
        track.region = None;
        let outside = fix
            .and_then(|fix| on.places.of(fix, on.source, false))
            .filter(|found| !on.places.is_within(*found, place));
        outside.map_or(Ok(()), |found| self.settle(Some(found), Some(false), on))
    }

    /// The nearest receiver has a person, and keeps them until another is clearly nearer.
    pub fn range(&mut self, sensor: &str, metres: f64, on: &Occasion) -> Result<(), Refusal> {
        let track = self.track(on)?;
        track.ranges.retain(|_, (_, at)| on.time.duration_since(*at) <= on.source.lapse / 2);
        let smoothed = track.ranges.get(sensor).map_or(metres, |(before, _)| before.midpoint(metres));
        track.ranges.insert(sensor.into(), (smoothed, on.time));
        if smoothed > on.source.limit {
            return Err(Refusal::Ignored("it is beyond max_distance"));
        }
        let (place, held) = (on.places.sensor(on.source, sensor), track.claim.map(|claim| claim.place));
        let is_beaten =
            track.ranges.iter().any(|(rival, (theirs, _))| match on.places.sensor(on.source, rival) {
                rival if rival == place || place == held || *theirs > on.source.limit => false,
                rival if rival == held => smoothed > theirs - MARGIN.0.max(theirs * MARGIN.1),
                _ => smoothed > *theirs,
            });
        if is_beaten { Ok(()) } else { self.settle(place, Some(false), on) }
    }

    /// Hand-over goes by time, and senders count whole seconds. So each telling is later than the last.
    fn tell(&mut self, time: Timestamp) -> Timestamp {
        self.told = time.max(just_after(self.told));
        self.told
    }

    /// The source's track, unless it has had a newer report.
    fn track(&mut self, on: &Occasion) -> Result<&mut Track, Refusal> {
        let track: &mut Track = self.tracks.entry(on.name.into()).or_default();
        if track.newest > Some(on.time) { Err(OVERTAKEN) } else { Ok(track) }
    }

    /// Makes `place` the source's claim. Unless `coarse` says otherwise, anything but a room is coarse.
    fn settle(&mut self, place: Option<NodeId>, coarse: Option<bool>, on: &Occasion) -> Result<(), Refusal> {
        let (places, time) = (on.places, on.time);
        let track = self.track(on)?;
        let (before, left) = (track.claim, track.left);
        let claim = place.map(|place| {
            match before.filter(|old| old.place == place && time.duration_since(old.told) < RETELL) {
                Some(old) => Claim { seen: time, heard: on.sent.max(old.heard), restored: false, ..old },
                None => Claim {
                    place,
                    coarse: coarse.unwrap_or(!places.is_in_room(place)),
                    seen: time,
                    heard: on.sent,
                    restored: false,
                    told: self.tell(time),
                },
            }
        });
        if let Some(new) = claim {
            let contradicts = |old: &Claim| {
                !(places.is_within(new.place, old.place)
                    || (new.coarse && places.is_within(old.place, new.place)))
            };
            let mut others =
                self.tracks.iter().filter(|(name, _)| *name != on.name).filter_map(|(_, track)| track.claim);
            if left.is_some_and(|(left, at)| at > time && places.is_within(new.place, left))
                || others.any(|old| contradicts(&old) && old.seen > time)
            {
                return Err(OVERTAKEN);
            }
            self.tracks
                .values_mut()
                .for_each(|track| track.claim = track.claim.filter(|old| !contradicts(old)));
        }
        let track = self.track(on)?;
        if before.map(|old| old.place) != place {
            track.region = None;
        }
        track.claim = claim;
        track.note(on);
        Ok(())
    }
}

impl Whereabouts {
    /// Drops what an operator has cleared in the places of one agent, unless a report has come since `at`.
    ///
    /// `source` told it with the time `until`, or earlier. A broker may have `retained` its report.
    pub fn clear(&mut self, source: &str, until: Timestamp, at: Timestamp, retained: bool, places: &Places) {
        let Some((_, best)) = self.best(places).filter(|(name, best)| *name == source && best.told <= until)
        else {
            return;
        };
        self.told = self.told.max(until);
        let is_there = |claim: &Claim| places.agent(claim.place) == places.agent(best.place);
        let mut claims = self.tracks.values().filter_map(|track| track.claim);
        if claims.any(|claim| is_there(&claim) && !claim.restored && claim.heard > at.max(until)) {
            let told = self.tell(best.seen);
            return self
                .tracks
                .get_mut(source)
                .into_iter()
                .flat_map(|it| &mut it.claim)
                .for_each(|it| it.told = told);
        }
        self.tracks.values_mut().for_each(|track| track.claim = track.claim.filter(|claim| !is_there(claim)));
        self.cleared = self.cleared.max(retained.then_some(at));
    }

    /// The record, if the one in the store no longer says where they are.
    pub fn take_unstored(&mut self, places: &Places) -> Option<&Stored> {
        let stored_claim = |track: &Track| {
            let Claim { place, coarse, seen, told, .. } = track.claim?;
            let places = places.outwards(place).map(|place| places.graph.id(place).to_owned()).collect();
            Some(Box::new(StoredClaim { places, coarse, region: track.region.clone(), seen, told }))
        };
        let claims =
            self.tracks.iter().filter_map(|(name, track)| Some((name.clone(), stored_claim(track)?)));
        let record = Stored { claims: claims.collect(), cleared: self.cleared };
        if record.cleared == self.stored.cleared && record.places().eq(self.stored.places()) {
            return None;
        }
        self.stored = record;
        Some(&self.stored)
    }

    pub fn restore(stored: Stored, places: &Places, now: Timestamp) -> Self {
        let mut whereabouts = Self { cleared: stored.cleared, ..Self::default() };
        for (name, claim) in &stored.claims {
            let Some(place) = claim.places.iter().find_map(|id| places.graph.find(id)) else { continue };
            let StoredClaim { coarse, seen, told, .. } = **claim;
            // The record is as old as their arrival, so they lapse from the restart.
            let restored = Claim { place, coarse, seen: seen.min(now), heard: now, restored: true, told };
            let track = Track { claim: Some(restored), region: claim.region.clone(), ..Track::default() };
            whereabouts.tracks.insert(name.clone(), track.into());
            whereabouts.told = whereabouts.told.max(told);
        }
        Self { stored, ..whereabouts }
    }

    /// Takes a sighting that has no record of its own, unless the source has a claim already.
    pub fn adopt(&mut self, source: &str, sighting: &Sighting, places: &Places, now: Timestamp) {
        let Sighting { coarse, time, .. } = *sighting;
        let track = self.tracks.entry(source.to_owned()).or_default();
        let claim =
            |place| Claim { place, coarse, seen: time.min(now), heard: now, restored: true, told: time };
        track.claim = track.claim.or(places.graph.find(&sighting.place).map(claim));
        self.told = self.told.max(time);
    }

    /// Keeps every age as it was when the clock steps.
    pub fn shift(&mut self, step: impl Fn(&mut Timestamp), now: Timestamp) {
        (self.told, self.cleared) = (self.told.min(now), self.cleared.map(|at| at.min(now)));
        for track in self.tracks.values_mut() {
            if let Some(claim) = &mut track.claim {
                step(&mut claim.heard);
                (claim.seen, claim.told) = (claim.seen.min(now), claim.told.min(now));
            }
            track.newest = track.newest.filter(|newest| *newest <= now);
            track.left = track.left.filter(|(_, at)| *at <= now);
            track.ranges.clear();
        }
    }
}

impl Stored {
    pub fn is_empty(&self) -> bool {
        self.claims.is_empty() && self.cleared.is_none()
    }

    fn places(&self) -> impl Iterator<Item = (&String, &Vec<String>, &Option<String>)> {
        self.claims.iter().map(|(source, claim)| (source, &claim.places, &claim.region))
    }
}

impl Track {
    fn note(&mut self, on: &Occasion) {
        if on.credible {
            self.newest = Some(on.time);
        }
    }

    /// Follows places into a new graph.
    pub fn remap(&mut self, to: impl Fn(NodeId) -> Option<NodeId>) {
        self.claim = self.claim.and_then(|claim| Some(Claim { place: to(claim.place)?, ..claim }));
        self.left = None;
    }
}
