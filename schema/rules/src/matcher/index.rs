//! Which nodes are in which classes, and how many of each are below each node.
//!
//! It follows the graph one change at a time, and notes the spots and nodes at which matches may have changed.

use bifrost_bigraph::{Change, ControlId, Graph, Key, NodeId};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;
use smol_str::SmolStr;

use super::bits::Bits;
use super::triggers::{Counter, Spot};
use super::{Clock, Slot, Truth, View};
use crate::program::Compiled;
use crate::rule::{Class, ClassId, IN_DOUBT, Role, UNACCOUNTED};

/// What the engine notes of a node, beside the graph.
#[derive(Clone, Copy, PartialEq, Hash)]
pub(crate) enum Mark {
    /// It is in this class.
    Class(ClassId),
    /// Its value of this property is unknown or stale.
    Stale(Key),
}

type Marks = FxHashMap<SmolStr, SmallVec<[(Mark, u32); 2]>>;

#[derive(Clone, Default)]
pub(crate) struct Index {
    /// The whole scope's, then each node's.
    entries: Vec<Entry>,
    members: Vec<Vec<NodeId>>,
    bits: Bits,
    /// How often each node is marked. By id, so that a mark outlasts its node's absence.
    marks: Marks,
    /// How many of the marks are of stale readings.
    stale: usize,
    /// Nodes whose property `doubt` may be out of date.
    pub(super) to_flag: Vec<NodeId>,
    /// Where matches may have begun or ended.
    pub(super) dirty: Vec<(Spot, Slot)>,
    /// Where anything has happened, at or below. Kept only while someone is `watching`.
    pub(super) touched: Vec<Slot>,
    pub(super) watching: bool,
}

#[derive(Clone, Default)]
struct Entry {
    /// In order, each with the node's place among that class's members.
    classes: SmallVec<[(ClassId, u32); 4]>,
    /// In order, each tallied class with its number of members below the node.
    below: Vec<(ClassId, u32)>,
    /// Whether it is inside a `Net`.
    far: bool,
}

fn offset(slot: Slot) -> usize {
    slot.map_or(0, |node| node.index() + 1)
}

#[inline]
pub(crate) fn is_a(graph: &Graph, node: NodeId, base: Option<ControlId>) -> bool {
    base.is_some_and(|base| graph.controls().is_a(graph.control(node), base))
}

/// A slot, its parent, and so on up to the whole scope.
pub(crate) fn upwards(graph: &Graph, from: Slot) -> impl Iterator<Item = Slot> {
    std::iter::successors(Some(from), |slot| slot.map(|node| graph.parent(node)))
}

impl Index {
    pub fn new(program: &Compiled, graph: &Graph) -> Self {
        let mut index = Self {
            entries: vec![Entry::default(); graph.node_bound() + 1],
            members: vec![Vec::new(); program.triggers.classes.len()],
            bits: Bits::new(program.classes.len()),
            ..Self::default()
        };
        for node in graph.roots().iter().flat_map(|root| graph.subtree(*root)) {
            index.classify(program, graph, node);
            index.check_flag(program, graph, node);
            index.dirty.clear();
        }
        index
    }

    /// The index for another program, whose classes of marks are the same.
    pub fn again(&self, program: &Compiled, graph: &Graph) -> Self {
        let Self { watching, stale, .. } = *self;
        let mut index = Self { watching, stale, marks: self.marks.clone(), ..Self::new(program, graph) };
        for (id, marks) in &self.marks {
            let Some(node) = graph.find(id) else { continue };
            marks.iter().for_each(|(mark, _)| index.set_mark(program, graph, node, *mark, true));
        }
        index
    }

    #[inline]
    pub fn is_member(&self, node: NodeId, class: ClassId) -> bool {
        self.bits.get(node, class).unwrap_or_else(|| {
            self.entries[node.index() + 1].classes.binary_search_by_key(&class, |(class, _)| *class).is_ok()
        })
    }

    #[inline]
    pub fn members(&self, class: ClassId) -> &[NodeId] {
        &self.members[class as usize]
    }

    /// For a class that is tallied.
    #[inline]
    pub fn below(&self, slot: Slot, class: ClassId) -> u32 {
        let below = &self.entries[offset(slot)].below;
        below.binary_search_by_key(&class, |(class, _)| *class).map_or(0, |at| below[at].1)
    }

    pub fn is_far(&self, node: NodeId) -> bool {
        self.entries[node.index() + 1].far
    }

    /// Whether a member of the class is at, inside or around the slot.
    #[inline]
    pub fn overlaps(&self, graph: &Graph, slot: Slot, class: ClassId) -> bool {
        !self.members(class).is_empty() && (self.below(slot, class) > 0 || self.covers(graph, slot, class))
    }

    #[inline]
    pub fn plays(&self, slot: Slot, role: Role) -> bool {
        match role {
            Role::Node(class) => slot.is_some_and(|node| self.is_member(node, class)),
            Role::Around => true,
            Role::Scope => slot.is_none(),
        }
    }

    pub fn marks(&self, id: &str, mark: Mark) -> u32 {
        let mut marks = self.marks.get(id).into_iter().flatten();
        marks.find(|(known, _)| *known == mark).map_or(0, |(_, count)| *count)
    }

    pub fn all_marks(&self) -> impl Iterator<Item = (&SmolStr, Mark)> {
        self.marks.iter().flat_map(|(id, marks)| marks.iter().map(move |(mark, _)| (id, *mark)))
    }

    /// A class has all its possible members. This is the class of those among them that are not certain.
    #[inline]
    pub fn doubtful(&self, class: ClassId) -> ClassId {
        class + (self.members.len() / 2) as ClassId
    }

    /// True if a member of the class is not certainly one.
    #[inline]
    pub fn is_doubtful(&self, node: NodeId, class: ClassId) -> bool {
        let doubtful = self.doubtful(class);
        !self.members(doubtful).is_empty() && self.is_member(node, doubtful)
    }

    /// How many of the members below a slot are not certainly members.
    #[inline]
    pub fn doubtful_below(&self, slot: Slot, class: ClassId) -> u32 {
        let doubtful = self.doubtful(class);
        if self.members(doubtful).is_empty() { 0 } else { self.below(slot, doubtful) }
    }

    /// True if some place, or somebody's presence, is in doubt.
    #[inline]
    pub fn doubts_anyone(&self) -> bool {
        !self.members(IN_DOUBT).is_empty() || !self.members(UNACCOUNTED).is_empty()
    }

    #[inline]
    pub fn has_stale(&self) -> bool {
        self.stale > 0
    }

    #[inline]
    pub fn is_stale(&self, graph: &Graph, node: NodeId, key: Key) -> bool {
        self.has_stale() && self.marks(graph.id(node), Mark::Stale(key)) > 0
    }

    /// True for a person who may no longer be where the graph has them.
    #[inline]
    pub fn may_have_gone(&self, program: &Compiled, graph: &Graph, node: NodeId) -> bool {
        // A visitor stays certain. Someone whom a far member only counts is not known to be a visitor.
        let may_be_staff = |key| match graph.own(node, key) {
            None if self.is_far(node) => true,
            _ => graph.get(node, key) == Some(&true.into()),
        };
        self.doubts_anyone()
            && is_a(graph, node, program.person)
            && (self.is_member(node, UNACCOUNTED)
                || program.authorized.is_some_and(may_be_staff) && self.covers(graph, Some(node), IN_DOUBT))
    }

    /// Adds one mark to a node, or takes one away.
    pub fn mark(&mut self, program: &Compiled, graph: &Graph, id: &SmolStr, mark: Mark, add: bool) {
        let change = if add { 1 } else { -1 };
        let count = self.marks(id, mark).saturating_add_signed(change);
        let marks = self.marks.entry(id.clone()).or_default();
        marks.retain(|(known, _)| *known != mark);
        marks.extend((count > 0).then_some((mark, count)));
        if marks.is_empty() {
            self.marks.remove(id);
        }
        if matches!(mark, Mark::Stale(_)) {
            self.stale = self.stale.saturating_add_signed(change as isize);
        }
        if let Some(node) = graph.find(id) {
            self.set_mark(program, graph, node, mark, count > 0);
        }
    }

    /// Follows a change. The graph may have had no later one, except further removals.
    pub fn follow(&mut self, program: &Compiled, graph: &Graph, change: &Change) {
        match *change {
            Change::Added { node, parent } => {
                self.entries.resize(self.entries.len().max(node.index() + 2), Entry::default());
                self.classify(program, graph, node);
                if !self.marks.is_empty() {
                    for (mark, _) in self.marks.get(graph.id(node)).cloned().unwrap_or_default() {
                        self.set_mark(program, graph, node, mark, true);
                    }
                }
                self.check_flag(program, graph, node);
                self.may_be_in_doubt(program, node);
                self.children_changed(program, parent);
            }
            Change::Removed { node, parent } => {
                self.may_be_in_doubt(program, node);
                while let Some((class, _)) = self.entries[node.index() + 1].classes.last() {
                    self.set_member(program, graph, node, *class, false);
                }
                self.entries[node.index() + 1] = Entry::default();
                self.children_changed(program, parent);
            }
            Change::Moved { node, from, to } => self.moved(program, graph, node, from, to),
            Change::Set { node, key, .. } | Change::Linked { node, port: key, .. } => {
                self.key_changed(program, graph, node, key);
            }
        }
        if self.watching {
            self.touched.extend(upwards(graph, Some(change.node())));
        }
    }

    /// Whether a member of the class is at or around the slot.
    pub fn covers(&self, graph: &Graph, slot: Slot, class: ClassId) -> bool {
        upwards(graph, slot).flatten().any(|node| self.is_member(node, class))
    }

    /// Whether what is directly inside this slot is far.
    pub fn is_beyond(&self, program: &Compiled, graph: &Graph, parent: Slot) -> bool {
        parent.is_some_and(|parent| self.is_far(parent) || is_a(graph, parent, program.net))
    }

    /// A node that comes or goes inside a place in doubt may be the parent of a stranger, and of nothing else.
    fn may_be_in_doubt(&mut self, program: &Compiled, node: NodeId) {
        if !self.members(IN_DOUBT).is_empty() {
            self.recount(program, Some(node), IN_DOUBT, None);
        }
    }

    /// A new node may have brought the property `doubt` with it.
    fn check_flag(&mut self, program: &Compiled, graph: &Graph, node: NodeId) {
        if program.doubt.is_some_and(|key| graph.own(node, key).is_some()) {
            self.to_flag.push(node);
        }
    }

    fn classify(&mut self, program: &Compiled, graph: &Graph, node: NodeId) {
        self.entries[node.index() + 1].far = self.is_beyond(program, graph, graph.parent(node));
        for class in program.triggers.controls.get(graph.control(node).index()).into_iter().flatten() {
            self.retest(program, graph, node, *class);
        }
    }

    fn retest(&mut self, program: &Compiled, graph: &Graph, node: NodeId, class: ClassId) {
        let Class::Nodes { control, far, tests, bounds } = &program.classes[class as usize] else { return };
        if graph.controls().is_a(graph.control(node), *control) {
            let view = View::new(program, graph, self, &Clock::STOPPED, i64::MAX);
            let truth = Truth::all(tests.iter().map(|test| view.passes(test, node)));
            let member = truth != Truth::No
                && *far == self.is_far(node)
                && bounds.as_ref().is_none_or(|bounds| bounds.sees(graph, node));
            self.set_member(program, graph, node, class, member);
            let doubtful = member && (truth == Truth::Maybe || self.may_have_gone(program, graph, node));
            if doubtful != self.is_doubtful(node, class) {
                self.set_member(program, graph, node, self.doubtful(class), doubtful);
            }
        }
    }

    fn set_member(
        &mut self,
        program: &Compiled,
        graph: &Graph,
        node: NodeId,
        class: ClassId,
        member: bool,
    ) -> bool {
        if self.is_member(node, class) == member {
            return false;
        }
        self.bits.set(node, class, member);
        let members = &mut self.members[class as usize];
        let classes = &mut self.entries[node.index() + 1].classes;
        match classes.binary_search_by_key(&class, |(class, _)| *class) {
            Err(at) => {
                classes.insert(at, (class, members.len() as u32));
                members.push(node);
            }
            Ok(at) => {
                let (_, place) = classes.remove(at);
                members.swap_remove(place as usize);
                if let Some(moved) = members.get(place as usize) {
                    let classes = self.entries[moved.index() + 1].classes.iter_mut();
                    classes.filter(|(known, _)| *known == class).for_each(|(_, at)| *at = place);
                }
            }
        }
        let of_class = &program.triggers.classes[class as usize];
        self.dirty.extend(of_class.member.iter().map(|spot| (*spot, Some(node))));
        if of_class.tallied {
            for slot in upwards(graph, graph.parent(node)) {
                self.tally(program, slot, class, if member { 1 } else { -1 });
            }
        }
        true
    }

    fn set_mark(&mut self, program: &Compiled, graph: &Graph, node: NodeId, mark: Mark, marked: bool) {
        match mark {
            Mark::Stale(key) => self.key_changed(program, graph, node, key),
            Mark::Class(class) if self.set_member(program, graph, node, class, marked) => {
                self.cover_changed(program, graph, node, class);
            }
            Mark::Class(_) => return,
        }
        if self.watching {
            self.touched.extend(upwards(graph, Some(node)));
        }
    }

    /// The node, and all in it, may have come under a mark or left one.
    fn cover_changed(&mut self, program: &Compiled, graph: &Graph, top: NodeId, class: ClassId) {
        for node in graph.subtree(top) {
            if matches!(class, IN_DOUBT | UNACCOUNTED) && is_a(graph, node, program.person) {
                self.classify(program, graph, node);
            }
            self.recount(program, Some(node), class, None);
            self.touched.extend(self.watching.then_some(Some(node)));
        }
    }

    fn tally(&mut self, program: &Compiled, slot: Slot, class: ClassId, change: i32) {
        let below = &mut self.entries[offset(slot)].below;
        let at = below.binary_search_by_key(&class, |(class, _)| *class).unwrap_or_else(|at| {
            below.insert(at, (class, 0));
            at
        });
        let old = below[at].1;
        let new = old.wrapping_add_signed(change);
        below[at].1 = new;
        self.recount(program, slot, class, Some((old, new)));
        // With doubtful members, the certain ones may cross a bound that the possible ones do not.
        if class < self.doubtful(0) && self.doubtful_below(slot, class) > 0 {
            self.recount(program, slot, self.doubtful(class), None);
        }
    }

    fn recount(&mut self, program: &Compiled, slot: Slot, class: ClassId, change: Option<(u32, u32)>) {
        if class == IN_DOUBT {
            self.to_flag.extend(slot);
        }
        let counters = &program.triggers.classes[class as usize].counters[..];
        let mut check = |counter: &Counter| {
            let matters = match (counter.bounds, change) {
                (None, _) => true,
                (Some((least, most)), Some((old, new))) => {
                    (least..=most).contains(&old) != (least..=most).contains(&new)
                }
                (Some(_), None) => false,
            };
            if matters && (counter.role != Role::Scope || slot.is_none()) {
                self.dirty.push((counter.spot, slot));
            }
        };
        counters.iter().take_while(|counter| counter.role <= Role::Around).for_each(&mut check);
        for (class, _) in &self.entries[offset(slot)].classes {
            let role = Role::Node(*class);
            let first = counters.partition_point(|counter| counter.role < role);
            counters[first..].iter().take_while(|counter| counter.role == role).for_each(&mut check);
        }
    }

    fn soil_classes<'a>(&mut self, node: NodeId, spots: impl Fn(usize) -> &'a [Spot]) {
        for (class, _) in &self.entries[node.index() + 1].classes {
            self.dirty.extend(spots(*class as usize).iter().map(|spot| (*spot, Some(node))));
        }
    }

    fn children_changed(&mut self, program: &Compiled, parent: Slot) {
        if let Some(parent) = parent {
            self.soil_classes(parent, |class| &program.triggers.classes[class].children);
        }
    }

    fn moved(&mut self, program: &Compiled, graph: &Graph, node: NodeId, from: Slot, to: Slot) {
        let [mut left, mut entered] =
            [from, to].map(|slot| upwards(graph, slot).collect::<SmallVec<[Slot; 16]>>());
        while !left.is_empty() && left.last() == entered.last() {
            left.pop();
            entered.pop();
        }
        let entry = &self.entries[node.index() + 1];
        let of_class = |class: ClassId| &program.triggers.classes[class as usize];
        let own =
            entry.classes.iter().map(|(class, _)| (*class, 1)).filter(|(class, _)| of_class(*class).tallied);
        let load: SmallVec<[(ClassId, u32); 32]> =
            own.chain(entry.below.iter().copied().filter(|(_, n)| *n > 0)).collect();
        for (slots, sign) in [(&left, -1), (&entered, 1)] {
            for slot in slots {
                for (class, count) in &load {
                    self.tally(program, *slot, *class, sign * *count as i32);
                }
            }
        }
        if self.watching {
            self.touched.extend_from_slice(&left);
        }
        // A match inside a node that the move neither leaves nor enters is as it was.
        let mut passed = SmallVec::<[ClassId; 16]>::new();
        for slot in left.iter().chain(&entered).chain([&from, &to]) {
            passed.extend(self.entries[offset(*slot)].classes.iter().map(|(class, _)| *class));
        }
        for (class, _) in &self.entries[node.index() + 1].classes {
            let moved = of_class(*class)
                .moved
                .iter()
                .filter(|(around, _)| around.is_none_or(|around| passed.contains(&around)));
            self.dirty.extend(moved.map(|(_, spot)| (*spot, Some(node))));
        }
        self.carried(program, graph, node);
        self.children_changed(program, from);
        self.children_changed(program, to);
        for class in &program.triggers.marks {
            if !self.members(*class).is_empty()
                && self.covers(graph, from, *class) != self.covers(graph, to, *class)
            {
                self.cover_changed(program, graph, node, *class);
            }
        }
        if program.bounded || self.is_beyond(program, graph, to) != self.is_far(node) {
            graph.subtree(node).for_each(|node| self.classify(program, graph, node));
        }
    }

    /// Goes down only where there is something that cares what is above it.
    fn carried(&mut self, program: &Compiled, graph: &Graph, node: NodeId) {
        let spots = |class: usize| &program.triggers.classes[class].carried[..];
        let below = &self.entries[node.index() + 1].below;
        if below.iter().any(|(class, count)| *count > 0 && !spots(*class as usize).is_empty()) {
            for child in graph.children(node) {
                self.soil_classes(*child, spots);
                self.touched.extend(self.watching.then_some(Some(*child)));
                self.carried(program, graph, *child);
            }
        }
    }

    fn key_changed(&mut self, program: &Compiled, graph: &Graph, node: NodeId, key: Key) {
        if Some(key) == program.doubt {
            self.to_flag.push(node);
        } else if Some(key) == program.authorized && self.doubts_anyone() {
            self.classify(program, graph, node);
            self.children_changed(program, graph.parent(node));
        }
        let Some(of_key) = program.triggers.key(key) else { return };
        for class in &of_key.tested {
            self.retest(program, graph, node, *class);
        }
        for (class, spot) in &of_key.read {
            if self.is_member(node, *class) {
                self.dirty.push((*spot, Some(node)));
            }
        }
        for class in &of_key.counted {
            if self.is_member(node, *class) {
                upwards(graph, graph.parent(node)).for_each(|slot| self.recount(program, slot, *class, None));
            }
        }
        if of_key.inherited {
            self.carried(program, graph, node);
        }
    }
}
