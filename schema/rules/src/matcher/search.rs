//! Finds the ways to fill a shape's positions, one at a time, starting from any one of them.

use std::cell::Cell;
use std::ops::ControlFlow;

use bifrost_bigraph::{Graph, NodeId};
use smallvec::{SmallVec, smallvec};

use super::index::upwards;
use super::{Clock, Index, Slot};
use crate::program::Compiled;
use crate::rule::{ClassId, IN_DOUBT, Position, Role, Shape};

/// Trying this many nodes nearby is quicker than following a link.
const FEW: usize = 16;

/// Why a search ended early.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Halt {
    Enough,
    Work,
    Matches,
}

pub(crate) type Flow = ControlFlow<Halt>;

/// A graph with its index, at one instant, and the steps that may still be spent on it.
pub(crate) struct View<'a> {
    pub program: &'a Compiled,
    pub graph: &'a Graph,
    pub index: &'a Index,
    pub clock: &'a Clock,
    pub work: Cell<i64>,
    /// True to find possible matches of any rule, so as to say what keeps them from being certain.
    pub explaining: bool,
}

/// Positions filled so far.
struct Partial<'a> {
    shape: &'a Shape,
    slots: SmallVec<[Slot; 8]>,
    filled: u64,
}

impl Partial<'_> {
    #[inline]
    fn get(&self, position: usize) -> Option<Slot> {
        (self.filled >> position & 1 == 1).then(|| self.slots[position])
    }

    fn filled(&self) -> impl Iterator<Item = usize> + use<> {
        let mut bits = self.filled;
        std::iter::from_fn(move || {
            let next = (bits != 0).then(|| bits.trailing_zeros() as usize);
            bits &= bits.wrapping_sub(1);
            next
        })
    }
}

impl<'a> View<'a> {
    pub fn new(
        program: &'a Compiled,
        graph: &'a Graph,
        index: &'a Index,
        clock: &'a Clock,
        work: i64,
    ) -> Self {
        Self { program, graph, index, clock, work: Cell::new(work), explaining: false }
    }

    #[inline]
    pub fn spend(&self, steps: usize) -> Flow {
        self.work.set(self.work.get() - steps as i64);
        if self.work.get() < 0 { Flow::Break(Halt::Work) } else { Flow::Continue(()) }
    }

    /// Every way to fill the positions. Conditions are for the caller to judge.
    pub fn search_all(&self, shape: &Shape, found: &mut impl FnMut(&[Slot]) -> Flow) -> Flow {
        let (first, mut slots) = self.starts(shape);
        slots.try_for_each(|slot| self.search(shape, first, slot, found))
    }

    /// The position with the fewest candidates, and those.
    pub fn starts(&self, shape: &Shape) -> (usize, impl Iterator<Item = Slot> + use<'a>) {
        let index = self.index;
        let classes =
            shape.positions.iter().enumerate().filter_map(|(at, position)| Some((at, position.class()?)));
        let fewest =
            classes.map(|(at, class)| (at, index.members(class))).min_by_key(|(_, members)| members.len());
        let (first, members) = fewest.unwrap_or_default();
        let nodeless = fewest.is_none() || self.expects_stranger(shape, first);
        (first, members.iter().copied().map(Some).chain(nodeless.then_some(None)))
    }

    /// Every way to fill the positions that has `slot` at position `first`.
    #[inline]
    pub fn search(
        &self,
        shape: &Shape,
        first: usize,
        slot: Slot,
        found: &mut impl FnMut(&[Slot]) -> Flow,
    ) -> Flow {
        let mut partial = Partial { shape, slots: smallvec![None; shape.positions.len()], filled: 0 };
        self.fill(&mut partial, first, slot, &shape.plans[first][1..], found)
    }

    /// Whether these slots fill the positions.
    pub fn admits(&self, shape: &Shape, slots: &[Slot]) -> bool {
        let mut partial = Partial { shape, slots: slots.into(), filled: 0 };
        slots.iter().enumerate().all(|(position, slot)| {
            let fits = self.plays(shape, position, *slot) && self.fits(&partial, position, *slot);
            partial.filled |= 1 << position;
            fits
        })
    }

    /// Whether the slot is of the position's class, or stands for a stranger who may fill it.
    #[inline]
    fn plays(&self, shape: &Shape, at: usize, slot: Slot) -> bool {
        self.index.plays(slot, shape.positions[at].role) || slot.is_none() && self.expects_stranger(shape, at)
    }

    #[inline]
    fn expects_stranger(&self, shape: &Shape, at: usize) -> bool {
        let position = &shape.positions[at];
        position.stranger
            && self.takes_possible(shape)
            && !self.index.members(IN_DOUBT).is_empty()
            && (position.parent.is_some() || self.is_in_doubt(None))
    }

    /// Visits the members of a class below a slot, going down only where there are some.
    pub fn descend(&self, from: Slot, class: ClassId, visit: &mut impl FnMut(NodeId) -> Flow) -> Flow {
        let mut left = self.index.below(from, class);
        let (children, members) = (self.graph.children_of(from), self.index.members(class));
        if left > 0 && members.len() <= children.len() {
            self.spend(members.len())?;
            return members
                .iter()
                .filter(|node| self.is_in(**node, from, true))
                .try_for_each(|node| visit(*node));
        }
        for child in children {
            if left == 0 {
                break;
            }
            self.spend(1)?;
            if self.index.is_member(*child, class) {
                left -= 1;
                visit(*child)?;
            }
            let below = self.index.below(Some(*child), class);
            if below > 0 {
                left -= below;
                self.descend(Some(*child), class, visit)?;
            }
        }
        Flow::Continue(())
    }

    #[inline]
    fn fill(
        &self,
        partial: &mut Partial,
        position: usize,
        slot: Slot,
        plan: &[u8],
        found: &mut impl FnMut(&[Slot]) -> Flow,
    ) -> Flow {
        self.spend(1)?;
        if !self.plays(partial.shape, position, slot) || !self.fits(partial, position, slot) {
            return Flow::Continue(());
        }
        partial.slots[position] = slot;
        partial.filled |= 1 << position;
        let flow = match plan.split_first() {
            Some((next, rest)) => self.extend(partial, usize::from(*next), rest, found),
            None => found(&partial.slots),
        };
        partial.filled &= !(1 << position);
        flow
    }

    /// Tries the candidates for one more position, from whichever source has the fewest.
    fn extend(
        &self,
        partial: &mut Partial,
        at: usize,
        plan: &[u8],
        found: &mut impl FnMut(&[Slot]) -> Flow,
    ) -> Flow {
        let (graph, positions) = (self.graph, &partial.shape.positions);
        let position = &positions[at];
        let child = partial
            .filled()
            .filter(|other| positions[*other].parent == Some(at) && partial.slots[*other].is_some())
            .min_by_key(|other| positions[*other].deep);
        let class = match (
            position.role,
            child.and_then(|child| Some((partial.slots[child]?, positions[child].deep))),
        ) {
            (Role::Scope, _) => return self.fill(partial, at, None, plan, found),
            (_, Some((child, false))) => return self.fill(partial, at, graph.parent(child), plan, found),
            (_, Some((child, true))) => {
                return upwards(graph, graph.parent(child))
                    .try_for_each(|slot| self.fill(partial, at, slot, plan, found));
            }
            (Role::Node(class), None) => class,
            // A plan comes to an unwritten parent only from its child, so that child is a stranger.
            (Role::Around, None) => {
                let slots = self.slots_in_doubt();
                return slots.into_iter().try_for_each(|slot| self.fill(partial, at, slot, plan, found));
            }
        };
        if self.expects_stranger(partial.shape, at) {
            self.fill(partial, at, None, plan, found)?;
        }
        let members = self.index.members(class);
        let mut enclosing = std::iter::successors(position.parent, |parent| positions[*parent].parent);
        let around = enclosing.find_map(|parent| Some((parent, partial.get(parent)?)));
        let direct = around.is_some_and(|(parent, _)| position.parent == Some(parent)) && !position.deep;
        let tallied = self.program.triggers.classes[class as usize].tallied;
        let nearby = match around {
            Some((_, slot)) if direct => graph.children_of(slot).len(),
            Some((_, slot)) if tallied => match self.index.below(slot, class) {
                0 => return Flow::Continue(()),
                below => graph.children_of(slot).len() + below as usize,
            },
            _ => usize::MAX,
        };
        let joins = if nearby > FEW { &position.joins[..] } else { &[] };
        let linked = joins.iter().find_map(|(port, other, theirs)| {
            Some((*port, graph.link_ends(graph.link_at(partial.get(*other)??, *theirs)?)))
        });
        let mut visit = |node: NodeId| self.fill(partial, at, Some(node), plan, found);
        match (linked, around) {
            (Some((port, ends)), _) if ends.len() < members.len().min(nearby) => {
                self.spend(ends.len() / 4)?;
                ends.iter().filter(|(_, key)| *key == port).try_for_each(|(node, _)| visit(*node))
            }
            (_, Some((_, slot))) if nearby < members.len() && direct => {
                graph.children_of(slot).iter().copied().try_for_each(visit)
            }
            (_, Some((_, slot))) if nearby < members.len() => self.descend(slot, class, &mut visit),
            _ => members.iter().copied().try_for_each(visit),
        }
    }

    /// Whether a slot that plays the position's role suits it, by itself and beside those that are filled.
    fn fits(&self, partial: &Partial, at: usize, slot: Slot) -> bool {
        let (graph, positions) = (self.graph, &partial.shape.positions);
        let position = &positions[at];
        let suits = if !self.takes_possible(partial.shape) {
            self.is_certain(position, slot)
        } else {
            let may_list_all = |exact| graph.children_of(slot).len() == exact || self.index.doubts_anyone();
            slot.is_none() && position.stranger
                || position.counts.iter().all(|count| self.satisfies(slot, count, true))
                    && position.exact.is_none_or(may_list_all)
        };
        if !suits {
            return false;
        }
        let written = slot.filter(|_| position.class().is_some());
        let related = partial.filled().all(|index| {
            let (other, theirs) = (&positions[index], partial.slots[index]);
            let inside = |child: Slot, of: &Position, parent| match (child, of.class()) {
                (Some(child), _) => self.is_in(child, parent, of.deep),
                (None, class) => class.is_some_and(|class| self.may_hold_stranger(parent, class, of.deep)),
            };
            if position.parent == Some(index) {
                return inside(slot, position, theirs);
            } else if other.parent == Some(at) {
                return inside(theirs, other, slot);
            }
            let (Some(node), Some(theirs), Role::Node(_)) = (written, theirs, other.role) else {
                // Of two identical positions, a stranger fills the later.
                return (position.twin != Some(index) || slot.is_none())
                    && (other.twin != Some(at) || theirs.is_none());
            };
            node != theirs
                && (position.apart >> index & 1 == 0
                    || !graph.is_inside(node, theirs) && !graph.is_inside(theirs, node))
                && (position.twin != Some(index) || graph.id(theirs) < graph.id(node))
                && (other.twin != Some(at) || graph.id(node) < graph.id(theirs))
        });
        related
            && position.joins.iter().all(|(port, other, theirs)| {
                let other = if *other == at { slot } else { partial.get(*other).flatten() };
                slot.zip(other)
                    .is_none_or(|(node, other)| graph.link_at(node, *port) == graph.link_at(other, *theirs))
            })
    }

    #[inline]
    fn is_in(&self, node: NodeId, parent: Slot, deep: bool) -> bool {
        if deep {
            parent.is_none_or(|parent| self.graph.is_inside(node, parent))
        } else {
            self.graph.parent(node) == parent
        }
    }
}
