//! Finds the ways to fill a shape's positions, one at a time, starting from any one of them.

use std::cell::Cell;
use std::ops::ControlFlow;

use bifrost_bigraph::{Graph, NodeId};
use smallvec::{SmallVec, smallvec};

use super::index::upwards;
use super::{Clock, Index, Slot};
use crate::program::Compiled;
use crate::rule::{ClassId, Count, Role, Shape, UNWATCHED};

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
        Self { program, graph, index, clock, work: Cell::new(work) }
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
        (first, members.iter().copied().map(Some).chain(fewest.is_none().then_some(None)))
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
            let fits = self.index.plays(*slot, shape.positions[position].role)
                && self.fits(&partial, position, *slot);
            partial.filled |= 1 << position;
            fits
        })
    }

    #[inline]
    pub fn satisfies(&self, slot: Slot, count: &Count) -> bool {
        self.index.below(slot, count.class) >= count.least && self.is_within_most(slot, count)
    }

    /// Not knowing is not absence.
    #[inline]
    pub fn is_within_most(&self, slot: Slot, count: &Count) -> bool {
        count.most.is_none_or(|most| self.index.below(slot, count.class) <= most && !self.is_unwatched(slot))
    }

    #[inline]
    pub fn is_unwatched(&self, slot: Slot) -> bool {
        self.index.overlaps(self.graph, slot, UNWATCHED)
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
        if !self.index.plays(slot, partial.shape.positions[position].role)
            || !self.fits(partial, position, slot)
        {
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
            .filter(|other| positions[*other].parent == Some(at))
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
            (Role::Around, None) => unreachable!("a plan comes to an unwritten parent only from its child"),
        };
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
        if !position.counts.iter().all(|count| self.satisfies(slot, count))
            || position.exact.is_some_and(|exact| graph.children_of(slot).len() != exact)
        {
            return false;
        }
        let written = slot.filter(|_| position.class().is_some());
        let related = partial.filled().all(|index| {
            let (other, theirs) = (&positions[index], partial.slots[index]);
            let inside =
                |child: Slot, parent, deep| child.is_some_and(|child| self.is_in(child, parent, deep));
            if position.parent == Some(index) {
                return inside(slot, theirs, position.deep);
            } else if other.parent == Some(at) {
                return inside(theirs, slot, other.deep);
            }
            let (Some(node), Some(theirs), Role::Node(_)) = (written, theirs, other.role) else {
                return true;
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
