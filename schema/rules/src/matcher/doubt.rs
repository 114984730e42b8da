//! How sure the nodes and counts of a match are, while something is in doubt.
//!
//! The two questions are not quite opposites. To be certain of an absence, a rule must allow for anything
//! having come into a place that is in doubt. But only a stranger is assumed in order to make a match possible.

use bifrost_bigraph::NodeId;

use super::index::{is_a, upwards};
use super::{Slot, Truth, View};
use crate::rule::{ClassId, Count, IN_DOUBT, Position, Shape};

impl View<'_> {
    #[inline]
    pub fn takes_possible(&self, shape: &Shape) -> bool {
        shape.takes_possible || self.explaining
    }

    /// True if a place in doubt is at, inside or around the slot. A far one leaves the whole scope certain.
    #[inline]
    pub fn is_in_doubt(&self, slot: Slot) -> bool {
        match slot {
            Some(_) => self.index.overlaps(self.graph, slot, IN_DOUBT),
            None => self.index.members(IN_DOUBT).iter().any(|place| !self.is_beyond(Some(*place))),
        }
    }

    /// True if a stranger of the class may be inside the slot: directly, or if `deep` at any depth.
    pub fn may_hold_stranger(&self, slot: Slot, class: ClassId, deep: bool) -> bool {
        self.program.triggers.classes[class as usize].strangers
            && match slot {
                None => deep && self.is_in_doubt(None),
                Some(node) => self.is_open(node) || deep && self.index.below(slot, IN_DOUBT) > 0,
            }
            && self.program.classes[class as usize].is_far() == self.is_beyond(slot)
    }

    /// The slots that are at, inside or around a place in doubt.
    pub fn slots_in_doubt(&self) -> Vec<Slot> {
        let near =
            |place: &NodeId| self.graph.subtree(*place).map(Some).chain(upwards(self.graph, Some(*place)));
        let mut slots: Vec<Slot> = self.index.members(IN_DOUBT).iter().flat_map(near).collect();
        slots.sort_unstable();
        slots.dedup();
        slots
    }

    /// How many members below the slot are certain, and how many are on record.
    #[inline]
    pub fn tally(&self, slot: Slot, class: ClassId) -> (u32, u32) {
        let recorded = self.index.below(slot, class);
        (recorded - self.index.doubtful_below(slot, class), recorded)
    }

    #[inline]
    pub fn satisfies(&self, slot: Slot, count: &Count, takes_possible: bool) -> bool {
        let (certain, recorded) = self.tally(slot, count.class);
        let enough = certain >= count.least
            || takes_possible && (recorded >= count.least || self.may_hold_stranger(slot, count.class, true));
        enough && count.most.is_none_or(|most| self.is_at_most(slot, count.class, most, takes_possible))
    }

    /// Not knowing is not absence.
    #[inline]
    pub fn is_at_most(&self, slot: Slot, class: ClassId, most: u32, takes_possible: bool) -> bool {
        let (certain, recorded) = self.tally(slot, class);
        if takes_possible { certain <= most } else { recorded <= most && !self.is_in_doubt(slot) }
    }

    /// True if the slot certainly suits the position, its children and the conditions aside.
    #[inline]
    pub fn is_certain(&self, position: &Position, slot: Slot) -> bool {
        let lists_all = |exact| {
            self.graph.children_of(slot).len() == exact && slot.is_none_or(|node| !self.is_open(node))
        };
        position.class().is_none_or(|class| slot.is_some_and(|node| !self.index.is_doubtful(node, class)))
            && position.counts.iter().all(|count| self.satisfies(slot, count, false))
            && position.exact.is_none_or(lists_all)
    }

    /// How surely these slots, which possibly suit their positions one by one, fill them all.
    pub(super) fn filling(&self, shape: &Shape, slots: &[Slot]) -> Truth {
        Truth::all(shape.positions.iter().zip(slots).enumerate().map(|(at, (position, slot))| {
            if self.is_certain(position, *slot) {
                return Truth::Yes;
            }
            // Where the pattern lists every child, each one that it leaves out must be able to have gone.
            let listed = shape.positions.iter().zip(slots).filter(|(child, _)| child.parent == Some(at));
            let is_excused = |child: &NodeId| {
                listed.clone().any(|(_, slot)| *slot == Some(*child))
                    || self.index.may_have_gone(self.program, self.graph, *child)
            };
            let exact = slot.filter(|_| position.exact.is_some());
            if exact.is_none_or(|node| self.graph.children(node).iter().all(is_excused)) {
                Truth::Maybe
            } else {
                Truth::No
            }
        }))
    }

    /// True if someone may have walked straight into this node unseen.
    #[inline]
    fn is_open(&self, node: NodeId) -> bool {
        !self.index.members(IN_DOUBT).is_empty()
            && (self.index.is_member(node, IN_DOUBT)
                || is_a(self.graph, node, self.program.place)
                    && self.index.covers(self.graph, Some(node), IN_DOUBT))
    }

    fn is_beyond(&self, slot: Slot) -> bool {
        self.index.is_beyond(self.program, self.graph, slot)
    }
}
