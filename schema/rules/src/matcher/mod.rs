//! The incremental matcher: a graph, and every rule's matches in it, kept in step.
//!
//! A change soils a few pairs of a position and a node. Refreshing searches again from only those, so an edit
//! costs what it touches.

mod bits;
mod clock;
mod doubt;
mod index;
mod judge;
mod known;
mod search;
mod table;
mod triggers;

use std::sync::Arc;

use bifrost_bigraph::{Graph, NodeId};
pub(crate) use clock::Clock;
pub(crate) use index::{Index, Mark, is_a, upwards};
use jiff::Timestamp;
pub(crate) use judge::Verdict;
pub(crate) use known::Truth;
use rustc_hash::{FxHashMap, FxHashSet};
pub(crate) use search::{Flow, Halt, View};
use smallvec::SmallVec;
use smol_str::SmolStr;
pub(crate) use table::MatchKey;
use table::Table;
use triggers::Spot;
pub(crate) use triggers::Triggers;

use crate::limits;
use crate::program::Compiled;
use crate::rule::IN_DOUBT;

/// A node, or with none the whole scope, whose children are the roots.
pub(crate) type Slot = Option<NodeId>;
pub(crate) type Slots = SmallVec<[Slot; 4]>;

/// Steps that recording one match costs, beside finding it.
const MATCH_STEPS: usize = 5;

#[derive(Clone)]
pub(crate) struct Matcher {
    program: Arc<Compiled>,
    graph: Graph,
    index: Index,
    table: Table,
    pub clock: Clock,
    /// Steps left, and those spent by each rule, since the last [`grant`](Self::grant).
    work: i64,
    pub spent: Vec<i64>,
    disabled: Vec<bool>,
    searches: u64,
    /// Matches whose keys are news whenever anything happens at or below a slot.
    watchers: FxHashMap<Slot, FxHashSet<MatchKey>>,
    mark_log: Vec<(SmolStr, Mark, bool)>,
}

/// A point to roll back to.
#[derive(Clone, Copy)]
pub(crate) struct Point {
    pub graph: bifrost_bigraph::Mark,
    marks: usize,
}

/// How much was pending, so that a trial's traces can be dropped.
#[derive(Clone, Copy)]
pub(crate) struct Pending(usize, usize, usize);

impl Matcher {
    pub fn new(program: Arc<Compiled>, graph: Graph, clock: Clock) -> Self {
        let rules = program.rules.len();
        let mut matcher = Self {
            index: Index::new(&program, &graph),
            table: Table::new(rules),
            spent: vec![0; rules],
            disabled: vec![false; rules],
            program,
            graph,
            clock,
            work: 0,
            searches: 0,
            watchers: FxHashMap::default(),
            mark_log: Vec::new(),
        };
        (0..rules).for_each(|rule| matcher.rescan(rule));
        matcher
    }

    /// Has the next refresh find another program's matches. The rules with the `changed` numbers are new.
    pub fn reprogram(&mut self, program: Arc<Compiled>, changed: &[usize]) {
        let rules = program.rules.len();
        (self.index, self.table) = (self.index.again(&program, &self.graph), Table::new(rules));
        self.program = program;
        self.spent.resize(rules, 0);
        self.disabled.resize(rules, false);
        changed.iter().for_each(|rule| self.disabled[*rule] = false);
        (0..rules).for_each(|rule| self.rescan(rule));
    }

    pub fn graph(&self) -> &Graph {
        &self.graph
    }

    pub fn view(&self) -> View<'_> {
        View::new(&self.program, &self.graph, &self.index, &self.clock, limits::work(self.graph.len()))
    }

    /// The slots of a current match.
    pub fn slots(&self, key: &MatchKey) -> Option<&Slots> {
        self.table.find(key).filter(|row| row.verdict.holds).map(|row| &row.slots)
    }

    /// Whether a current match is certain, or nothing if there is no such match.
    pub fn certainty(&self, key: &MatchKey) -> Option<bool> {
        self.table.find(key).filter(|row| row.verdict.holds).map(|row| row.verdict.certain)
    }

    /// The keys of matches that began, ended or were touched. The caller empties it.
    pub fn news(&mut self) -> &mut Vec<MatchKey> {
        &mut self.table.news
    }

    pub fn next_deadline(&self) -> Option<Timestamp> {
        self.table.deadlines.first().map(|(time, _)| *time)
    }

    /// Makes one change to the graph, or removes one subtree.
    pub fn edit<T>(&mut self, edit: impl FnOnce(&mut Graph) -> T) -> T {
        let mark = self.graph.begin();
        let result = edit(&mut self.graph);
        for change in self.graph.changes_since(mark) {
            self.index.follow(&self.program, &self.graph, change);
        }
        result
    }

    pub fn mark(&mut self, id: &SmolStr, mark: Mark, add: bool) {
        self.index.mark(&self.program, &self.graph, id, mark, add);
        self.mark_log.push((id.clone(), mark, add));
    }

    pub fn point(&mut self) -> Point {
        Point { graph: self.graph.begin(), marks: self.mark_log.len() }
    }

    /// Undoes changes like any others: the next refresh brings the matches back.
    pub fn roll_back(&mut self, point: Point) {
        while let Some(change) = self.graph.undo(point.graph) {
            self.index.follow(&self.program, &self.graph, &change);
        }
        for (id, mark, add) in self.mark_log.drain(point.marks..).rev() {
            self.index.mark(&self.program, &self.graph, &id, mark, !add);
        }
    }

    /// Frees the handles of removed nodes, so only after a refresh.
    pub fn commit(&mut self) {
        self.graph.commit();
        self.mark_log.clear();
    }

    pub fn pending(&self) -> Pending {
        Pending(self.index.dirty.len(), self.index.touched.len(), self.table.news.len())
    }

    pub fn forget_since(&mut self, Pending(dirty, touched, news): Pending) {
        self.index.dirty.truncate(dirty);
        self.index.touched.truncate(touched);
        self.table.news.truncate(news);
    }

    pub fn watch(&mut self, key: &MatchKey, slot: Slot, watch: bool) {
        let keys = self.watchers.entry(slot).or_default();
        if watch {
            keys.insert(key.clone());
        } else {
            keys.remove(key);
        }
        if keys.is_empty() {
            self.watchers.remove(&slot);
        }
        self.index.watching = !self.watchers.is_empty();
    }

    /// Starts a new allowance of work.
    pub fn grant(&mut self, nodes: usize) {
        self.work = limits::work(nodes);
        self.spent.fill(0);
    }

    pub fn spend(&mut self, rule: usize, steps: i64) -> Result<(), (usize, Halt)> {
        self.work -= steps;
        self.spent[rule] += steps;
        if self.work < 0 { Err((rule, Halt::Work)) } else { Ok(()) }
    }

    /// A disabled rule has no matches.
    pub fn disable(&mut self, rule: usize, disabled: bool) {
        self.disabled[rule] = disabled;
        self.rescan(rule);
    }

    /// Has the next refresh find a rule's matches from nothing.
    pub fn rescan(&mut self, rule: usize) {
        let rows: Vec<u32> = self.table.of_rule(rule).map(|(id, _)| id).collect();
        rows.into_iter().for_each(|id| self.table.remove(id));
        let (first, slots) = self.view().starts(&self.program.rules[rule].shape);
        let spot = Spot { rule: rule as u16, position: first as u8 };
        let dirty: Vec<_> = slots.map(|slot| (spot, slot)).collect();
        self.index.dirty.extend(dirty);
    }

    /// Brings the matches up to date, or says which rule passed which limit. Then it can be called again.
    pub fn refresh(&mut self) -> Result<(), (usize, Halt)> {
        self.flag_doubt();
        if self.index.dirty.len() > 1 {
            self.index.dirty.sort_unstable();
            self.index.dirty.dedup();
        }
        while let Some((spot, slot)) = self.index.dirty.last().copied() {
            if !self.disabled[usize::from(spot.rule)] {
                self.search_again(spot, slot)?;
            }
            self.index.dirty.pop();
        }
        while let Some((_, id)) =
            self.table.deadlines.first().copied().filter(|(time, _)| *time <= self.clock.now())
        {
            self.judge_again(id)?;
        }
        if self.index.touched.is_empty() {
            return Ok(());
        }
        self.index.touched.sort_unstable();
        self.index.touched.dedup();
        for slot in self.index.touched.drain(..) {
            self.table.news.extend(self.watchers.get(&slot).into_iter().flatten().cloned());
        }
        Ok(())
    }

    /// Keeps the property `doubt` true to the marks, whoever else has written it.
    fn flag_doubt(&mut self) {
        while let Some(node) = self.index.to_flag.pop() {
            let (program, graph) = (&self.program, &self.graph);
            let Some(key) = program.doubt.filter(|_| graph.contains(node)) else { continue };
            // A place that a far member shows inside its own has the value that the member gave it.
            let is_shown = graph.parent(node).is_some_and(|parent| self.index.is_far(parent));
            let value = self.index.overlaps(graph, Some(node), IN_DOUBT).then_some(true.into());
            if (is_a(graph, node, program.place) || is_a(graph, node, program.net))
                && !is_shown
                && graph.own(node, key) != value.as_ref()
            {
                // The property is declared as a bool, so the graph takes it.
                self.edit(|graph| graph.set(node, key, value)).ok();
            }
        }
    }

    fn search_again(&mut self, spot: Spot, slot: Slot) -> Result<(), (usize, Halt)> {
        let number = usize::from(spot.rule);
        let (rule, table) = (&self.program.rules[number], &mut self.table);
        self.searches += 1;
        // What was removed was paid for when it was added.
        if slot.is_none_or(|node| self.graph.contains(node)) {
            let view = View::new(&self.program, &self.graph, &self.index, &self.clock, self.work);
            let flow = view.search(&rule.shape, usize::from(spot.position), slot, &mut |slots| {
                let verdict = view.judge(&rule.shape, slots);
                view.spend(if verdict == Verdict::default() { 0 } else { MATCH_STEPS })?;
                if verdict != Verdict::default() {
                    table.note(view.graph, number, slots, verdict, self.searches, rule.follows);
                }
                if table.len() > limits::matches(view.graph.len()) {
                    Flow::Break(Halt::Matches)
                } else {
                    Flow::Continue(())
                }
            });
            self.spent[number] += self.work - view.work.get();
            self.work = view.work.get();
            if let Flow::Break(halt) = flow {
                let largest = (0..table.sizes.len()).max_by_key(|rule| table.sizes[*rule]);
                return Err((largest.filter(|_| halt == Halt::Matches).unwrap_or(number), halt));
            }
        }
        let unseen = |id: &u32| table.row(*id).is_some_and(|row| row.seen != self.searches);
        let ended: SmallVec<[u32; 8]> = table.at(spot, slot).iter().copied().filter(unseen).collect();
        ended.into_iter().for_each(|id| table.remove(id));
        Ok(())
    }

    fn judge_again(&mut self, id: u32) -> Result<(), (usize, Halt)> {
        let Some(row) = self.table.row(id) else { unreachable!("a deadline goes with its row") };
        let rule = row.key.rule();
        let view = View::new(&self.program, &self.graph, &self.index, &self.clock, self.work);
        let verdict = view.judge(&self.program.rules[rule].shape, &row.slots);
        self.spend(rule, self.work - view.work.get())?;
        if verdict == Verdict::default() {
            self.table.remove(id)
        } else {
            self.table.judged(id, verdict)
        }
        Ok(())
    }
}
