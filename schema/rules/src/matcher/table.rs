//! The current matches, found by their keys, by each of their nodes, and by their deadlines.

use std::borrow::Borrow;
use std::collections::BTreeSet;
use std::sync::Arc;

use bifrost_bigraph::Graph;
use jiff::Timestamp;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::judge::Verdict;
use super::triggers::Spot;
use super::{Slot, Slots};

/// A match's identity: its rule's number as one `char`, then each slot's id with a NUL before it.
///
/// Unlike handles, it means the same after a restart, or when a node has been away.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct MatchKey(Arc<str>);

impl MatchKey {
    pub fn new<'a>(rule: usize, ids: impl IntoIterator<Item = &'a str>) -> Self {
        let mut text = String::new();
        spell(&mut text, rule, ids);
        Self(text.into())
    }

    pub fn rule(&self) -> usize {
        self.0.chars().next().map_or(0, |number| number as usize - 1)
    }

    /// The whole scope's is empty.
    pub fn ids(&self) -> impl Iterator<Item = &str> {
        self.0.split('\0').skip(1)
    }

    /// Each slot, unless its node is gone.
    pub fn slots(&self, graph: &Graph) -> impl Iterator<Item = Option<Slot>> {
        self.ids().map(|id| if id.is_empty() { Some(None) } else { graph.find(id).map(Some) })
    }
}

impl Borrow<str> for MatchKey {
    fn borrow(&self) -> &str {
        &self.0
    }
}

fn spell<'a>(text: &mut String, rule: usize, ids: impl IntoIterator<Item = &'a str>) {
    text.clear();
    text.extend(char::from_u32(rule as u32 + 1));
    for id in ids {
        text.push('\0');
        text.push_str(id);
    }
}

/// A match, or one that only time keeps from being one.
#[derive(Clone)]
pub(super) struct Row {
    pub key: MatchKey,
    pub slots: Slots,
    pub verdict: Verdict,
    /// Its place in the list of each of its spots.
    places: SmallVec<[u32; 4]>,
    /// The last search that found it.
    pub seen: u64,
}

#[derive(Clone, Default)]
pub(super) struct Table {
    rows: Vec<Option<Row>>,
    free: Vec<u32>,
    by_key: FxHashMap<MatchKey, u32>,
    by_spot: FxHashMap<(Spot, Slot), SmallVec<[u32; 3]>>,
    pub deadlines: BTreeSet<(Timestamp, u32)>,
    /// Each rule's number of rows.
    pub sizes: Vec<usize>,
    /// Matches that began, ended or were touched.
    pub news: Vec<MatchKey>,
    spelling: String,
}

impl Table {
    pub fn new(rules: usize) -> Self {
        Self { sizes: vec![0; rules], ..Self::default() }
    }

    pub fn len(&self) -> usize {
        self.by_key.len()
    }

    pub fn row(&self, id: u32) -> Option<&Row> {
        self.rows.get(id as usize)?.as_ref()
    }

    pub fn find(&self, key: &MatchKey) -> Option<&Row> {
        self.row(*self.by_key.get(key)?)
    }

    pub fn at(&self, spot: Spot, slot: Slot) -> &[u32] {
        self.by_spot.get(&(spot, slot)).map_or(&[], |rows| rows)
    }

    pub fn of_rule(&self, rule: usize) -> impl Iterator<Item = (u32, &Row)> {
        let rows = (0..).zip(&self.rows).filter_map(|(id, row)| Some((id, row.as_ref()?)));
        rows.filter(move |(_, row)| row.key.rule() == rule).take(self.sizes[rule])
    }

    /// Records what a search found.
    pub fn note(
        &mut self,
        graph: &Graph,
        rule: usize,
        slots: &[Slot],
        verdict: Verdict,
        seen: u64,
        follows: bool,
    ) {
        spell(&mut self.spelling, rule, slots.iter().map(|slot| slot.map_or("", |node| graph.id(node))));
        if let Some(id) = self.by_key.get(self.spelling.as_str()).copied() {
            match &mut self.rows[id as usize] {
                Some(row) if *row.slots == *slots => {
                    row.seen = seen;
                    self.news.extend(follows.then(|| row.key.clone()));
                    return self.judged(id, verdict);
                }
                // A node was replaced by one with the same id.
                _ => self.remove(id),
            }
        }
        let key = MatchKey(self.spelling.as_str().into());
        let id = self.free.pop().unwrap_or_else(|| {
            self.rows.push(None);
            self.rows.len() as u32 - 1
        });
        let places = slots.iter().zip(0..).map(|(slot, position)| {
            let list = self.by_spot.entry((Spot { rule: rule as u16, position }, *slot)).or_default();
            list.push(id);
            list.len() as u32 - 1
        });
        let places = places.collect();
        self.by_key.insert(key.clone(), id);
        self.sizes[rule] += 1;
        self.rows[id as usize] =
            Some(Row { key, slots: slots.into(), verdict: Verdict::default(), places, seen });
        self.judged(id, verdict);
    }

    pub fn judged(&mut self, id: u32, verdict: Verdict) {
        let Some(row) = &mut self.rows[id as usize] else { return };
        let old = std::mem::replace(&mut row.verdict, verdict);
        self.news
            .extend(((old.holds, old.certain) != (verdict.holds, verdict.certain)).then(|| row.key.clone()));
        if old.until != verdict.until {
            if let Some(until) = old.until {
                self.deadlines.remove(&(until, id));
            }
            self.deadlines.extend(verdict.until.map(|until| (until, id)));
        }
    }

    pub fn remove(&mut self, id: u32) {
        self.judged(id, Verdict::default());
        let Some(row) = self.rows[id as usize].take() else { return };
        let rule = row.key.rule();
        for ((slot, place), position) in row.slots.iter().zip(&row.places).zip(0..) {
            let at = (Spot { rule: rule as u16, position }, *slot);
            let std::collections::hash_map::Entry::Occupied(mut list) = self.by_spot.entry(at) else {
                continue;
            };
            list.get_mut().swap_remove(*place as usize);
            if let Some(moved) =
                list.get().get(*place as usize).and_then(|moved| self.rows[*moved as usize].as_mut())
            {
                moved.places[usize::from(position)] = *place;
            } else if list.get().is_empty() {
                list.remove();
            }
        }
        self.by_key.remove(&row.key);
        self.sizes[rule] -= 1;
        self.free.push(id);
    }
}
