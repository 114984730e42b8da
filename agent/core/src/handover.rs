//! Hand-over: agents agree on who saw a person last, without naming them.
//!
//! An agent claims each known person that it has seen, by a pseudonym and a time. A parent passes the
//! newest claims from below upward, or across at the top. It tells a child only of claims that beat the
//! child's own, so a room's traffic does not grow with the site. Claims are state, not messages, so they
//! converge after any partition. A claim outlasts its person's departure: it must still beat an older one.

use std::collections::{BTreeMap, BTreeSet};

use bifrost_sync::Entries;
use bifrost_topology::{Outer, OuterKind, Slice};
use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::records::{Batch, Records, read_under};
use crate::report::Warning;

const RECORD: &str = "claim/";
pub const ENTRY: &str = "seen:";
/// Only the newest are told. They take 160 KiB of a view.
const MOST_CLAIMS: usize = 8192;
/// One wrong clock must not win every contest, so a claim from further ahead than this is ignored.
const SKEW: SignedDuration = SignedDuration::from_secs(60);

/// The later wins. The hash of the place settles a tie, alike everywhere.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Claim {
    micros: i64,
    place: u32,
}

/// By pseudonym.
type Claims = BTreeMap<u64, Claim>;

#[derive(Clone, Default)]
pub struct Handover {
    own: Claims,
    /// The names behind the pseudonyms of those who have been here.
    names: BTreeMap<u64, String>,
    /// By the place of the child, parent or topmost peer that tells of them.
    heard: BTreeMap<String, Claims>,
    /// The newest of its own claims and its children's, which is what it tells upward.
    below: Claims,
    /// For each outer name, the entries that may have changed since they were shown.
    unshown: BTreeSet<(String, u8)>,
    /// The newest of `below`, as many as a view holds, each with its pseudonym.
    told: BTreeSet<(Claim, u64)>,
    /// The rest, all of which are older.
    untold: BTreeSet<(Claim, u64)>,
}

impl Handover {
    pub fn load(records: &Records) -> anyhow::Result<Self> {
        let own = read_under(records, RECORD)?
            .into_iter()
            .map(|(key, claim)| Ok((u64::from_str_radix(&key, 16)?, claim)));
        Ok(Self { own: own.collect::<anyhow::Result<_>>()?, ..Self::default() })
    }

    /// Takes a new slice, and the names of those who are here. Agents that are no longer neighbours are forgotten.
    pub fn configure<'a>(&mut self, slice: &Slice, present: impl Iterator<Item = &'a String>) {
        let members = || tree(slice).flat_map(|outer| &outer.members);
        self.heard.retain(|place, _| members().any(|member| member.place == *place));
        let known = present.filter(|name| slice.people.contains_key(*name));
        self.names = known.map(|name| (pseudonym(slice, name), name.clone())).collect();
        (self.below, self.told, self.untold) = Default::default();
        let claimed: BTreeSet<u64> =
            self.heard.values().chain([&self.own]).flat_map(Claims::keys).copied().collect();
        claimed.into_iter().for_each(|person| self.touch(slice, person));
    }

    /// Claims a person. Strangers are never claimed: two rooms' `visitor` are two people, and nothing from
    /// another agent may clear one.
    ///
    /// A claim that only `repeats` is not stored. Whatever claim of another's it beats has been given up by then.
    pub fn claim(&mut self, slice: &Slice, name: &str, time: Timestamp, repeats: bool, batch: &mut Batch) {
        if slice.people.contains_key(name) {
            let (person, claim) = (pseudonym(slice, name), Claim::new(slice, time));
            self.names.entry(person).or_insert_with(|| name.to_owned());
            self.own.insert(person, claim);
            if !repeats {
                batch.put(format!("{RECORD}{person:016x}"), &claim);
            }
            self.touch(slice, person);
        }
    }

    /// Takes a neighbour's claims, and gives up its own that they beat. Gives the names that they may concern here.
    pub fn hear(
        &mut self,
        slice: &Slice,
        member: &str,
        entries: &Entries,
        now: Timestamp,
        batch: &mut Batch,
    ) -> Vec<String> {
        let latest = now.saturating_add(SKEW).unwrap_or(now).as_microsecond();
        let claims: Claims = unpack(entries).filter(|(_, claim)| claim.micros <= latest).collect();
        let before = self.heard.remove(member).unwrap_or_default();
        let differ =
            claims.keys().chain(before.keys()).filter(|person| claims.get(person) != before.get(person));
        let changed: BTreeSet<u64> = differ.copied().collect();
        self.heard.insert(member.to_owned(), claims);
        for &person in &changed {
            if self.own.get(&person).is_some_and(|own| self.newest_heard(person) > Some(*own)) {
                self.own.remove(&person);
                batch.remove(format!("{RECORD}{person:016x}"));
            }
            self.touch(slice, person);
            // A child that has given its claim up is no longer told what beat it.
            self.unshown.extend(
                tree(slice)
                    .filter(|outer| child(slice, outer) == Some(member))
                    .map(|outer| (outer.name.clone(), entry(person))),
            );
        }
        changed.iter().filter_map(|person| self.names.get(person).cloned()).collect()
    }

    /// Whether this agent has a claim on the person that none has beaten.
    pub fn has_claimed(&self, slice: &Slice, name: &str) -> bool {
        self.own.contains_key(&pseudonym(slice, name))
    }

    /// Whether another agent has seen the person since `time`.
    pub fn is_superseded(&self, slice: &Slice, name: &str, time: Timestamp) -> bool {
        slice.people.contains_key(name)
            && self.newest_heard(pseudonym(slice, name)) > Some(Claim::new(slice, time))
    }

    /// Whether the newest claim on a person comes from an agent below this one.
    pub fn is_below(&self, slice: &Slice, name: &str) -> bool {
        let person = pseudonym(slice, name);
        let newest = self.newest(person);
        newest.is_some() && slice.children.iter().any(|child| self.held(&child.place, person) == newest)
    }

    /// The entries that may have changed, each with its outer name and its key. Empty bytes are no entry.
    pub fn take_changes(&mut self, slice: &Slice) -> Vec<(String, String, Vec<u8>)> {
        if self.unshown.is_empty() {
            return Vec::new();
        }
        while self.told.len() > MOST_CLAIMS
            && let Some(oldest) = self.told.pop_first()
        {
            self.untold.insert(oldest);
            self.show_again(slice, oldest.1);
        }
        while self.told.len() < MOST_CLAIMS
            && let Some(newest) = self.untold.pop_last()
        {
            self.told.insert(newest);
            self.show_again(slice, newest.1);
        }
        let unshown = std::mem::take(&mut self.unshown).into_iter();
        let change = |(name, entry): (String, u8)| {
            let range = u64::from(entry) << 56..=u64::from(entry) << 56 | u64::MAX >> 8;
            let bytes = match child(slice, slice.outer(&name)?) {
                Some(child) => pack(
                    self.heard.get(child).into_iter().flat_map(|all| all.range(range.clone())).filter_map(
                        |(person, theirs)| {
                            Some((*person, self.newest(*person).filter(|best| best > theirs)?))
                        },
                    ),
                ),
                None => pack(
                    self.below
                        .range(range)
                        .map(|(person, claim)| (*person, *claim))
                        .filter(|(person, claim)| self.untold.last() < Some(&(*claim, *person))),
                ),
            };
            Some((name, format!("{ENTRY}{entry:02x}"), bytes))
        };
        unshown.filter_map(change).collect()
    }

    /// A warning while there are more claims than can be told.
    pub fn warning(&self) -> Option<Warning> {
        let problem = format!(
            "over {MOST_CLAIMS} people have been seen below this agent, and only the latest are handed over"
        );
        self.untold.first().map(|_| Warning::new(problem, "give each building a topmost agent of its own"))
    }

    /// Works out again what is told of one person.
    fn touch(&mut self, slice: &Slice, person: u64) {
        let children = slice.children.iter().filter_map(|child| self.held(&child.place, person));
        let newest = children.chain(self.own.get(&person).copied()).max();
        if let Some(before) = self.below.remove(&person) {
            _ = self.told.remove(&(before, person)) || self.untold.remove(&(before, person));
        }
        if let Some(claim) = newest {
            self.below.insert(person, claim);
            let is_old = self.untold.last() > Some(&(claim, person));
            if is_old { &mut self.untold } else { &mut self.told }.insert((claim, person));
        }
        self.show_again(slice, person);
    }

    /// Notes that the entries with this person in them may have changed.
    fn show_again(&mut self, slice: &Slice, person: u64) {
        for outer in tree(slice) {
            let is_told = match child(slice, outer) {
                Some(child) => self.held(child, person).is_some(),
                None => !slice.agent.withholds_sightings,
            };
            self.unshown.extend(is_told.then(|| (outer.name.clone(), entry(person))));
        }
    }

    fn held(&self, member: &str, person: u64) -> Option<Claim> {
        self.heard.get(member)?.get(&person).copied()
    }

    fn newest_heard(&self, person: u64) -> Option<Claim> {
        self.heard.values().filter_map(|claims| claims.get(&person)).max().copied()
    }

    fn newest(&self, person: u64) -> Option<Claim> {
        self.newest_heard(person).max(self.own.get(&person).copied())
    }
}

impl Claim {
    fn new(slice: &Slice, time: Timestamp) -> Self {
        Self { micros: time.as_microsecond(), place: hash(&slice.name) as u32 }
    }
}

/// The outer names of the containment tree.
fn tree(slice: &Slice) -> impl Iterator<Item = &Outer> {
    slice.outers.iter().filter(|outer| outer.kind != OuterKind::Peering)
}

/// The child at the far end, if this is a tie to one.
fn child<'a>(slice: &Slice, outer: &'a Outer) -> Option<&'a str> {
    let last = outer.members.last().map(|member| member.place.as_str());
    last.filter(|place| outer.kind == OuterKind::Tie && *place != slice.place)
}

/// A view has room for few entries, so each holds the claims whose pseudonyms begin alike.
fn entry(person: u64) -> u8 {
    person.to_be_bytes()[0]
}

fn pack(claims: impl Iterator<Item = (u64, Claim)>) -> Vec<u8> {
    let bytes = |(person, claim): (u64, Claim)| {
        person.to_be_bytes().into_iter().chain(claim.micros.to_be_bytes()).chain(claim.place.to_be_bytes())
    };
    claims.flat_map(bytes).collect()
}

/// Whether two values of an entry claim the same people for the same places, and differ only in their times.
pub fn repeats(old: &[u8], new: &[u8]) -> bool {
    let is_same = |(old, new): (&[u8], &[u8])| old[..8] == new[..8] && old[16..] == new[16..];
    old.len() == new.len() && old.chunks_exact(20).zip(new.chunks_exact(20)).all(is_same)
}

fn unpack(entries: &Entries) -> impl Iterator<Item = (u64, Claim)> {
    let packed = entries.iter().filter(|(key, _)| key.starts_with(ENTRY));
    packed.flat_map(|(_, bytes)| bytes.chunks_exact(20)).filter_map(|bytes| {
        let (person, rest) = bytes.split_first_chunk()?;
        let (micros, place) = rest.split_first_chunk()?;
        let claim =
            Claim { micros: i64::from_be_bytes(*micros), place: u32::from_be_bytes(place.try_into().ok()?) };
        Some((u64::from_be_bytes(*person), claim))
    })
}

fn pseudonym(slice: &Slice, name: &str) -> u64 {
    hash(&format!("{name}@{}", slice.domain))
}

fn hash(text: &str) -> u64 {
    Sha256::digest(text).iter().take(8).fold(0, |hash, byte| hash << 8 | u64::from(*byte))
}
