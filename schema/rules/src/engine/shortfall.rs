//! Finds the places that come nearest to matching a shape, and says what each lacks.

use bifrost_bigraph::{Graph, NodeId};

use crate::matcher::{Flow, Halt, Slot, Truth, View};
use crate::rule::{Class, Condition, Count, Expr, Role, Shape};

/// Near misses that are spelt out.
const SHOWN: usize = 3;
/// A node that fails its own tests is further from the mark than any that lacks a few people.
const WRONG_NODE: u32 = 1000;

/// It is asked only of a shape that has no possible match, so doubt plays no part in its answers.
pub(super) struct Inquiry<'a> {
    pub view: View<'a>,
    pub shape: &'a Shape,
}

/// How far a slot is from filling a position, and why.
#[derive(Default, PartialEq, Eq, PartialOrd, Ord)]
struct Shortfall {
    distance: u32,
    parts: Vec<String>,
}

impl Shortfall {
    fn add(&mut self, distance: u32, part: String) {
        self.distance = self.distance.saturating_add(distance);
        self.parts.push(part);
    }
}

/// The first node by its path, and the others by their names.
pub(super) fn describe<'a>(graph: &Graph, mut ids: impl Iterator<Item = &'a str>) -> String {
    let Some(first) = ids.next() else { return "this agent".into() };
    let missing = |id: &str| if id.is_empty() { "a stranger".to_owned() } else { id.to_owned() };
    let first = graph.find(first).map_or_else(|| missing(first), |node| graph.path(node));
    let others: Vec<String> =
        ids.map(|id| graph.find(id).map_or_else(|| missing(id), |node| graph.name(node).into())).collect();
    if others.is_empty() { first } else { format!("{first} ({})", others.join(", ")) }
}

/// The nodes that the pattern names, for slots that fill it.
pub(super) fn describe_match(graph: &Graph, shape: &Shape, slots: &[Slot]) -> String {
    let written = slots.iter().zip(&shape.positions).filter(|(_, position)| position.class().is_some());
    describe(graph, written.map(|(slot, _)| slot.map_or("", |node| graph.id(node))))
}

/// A count beside its bounds: "1 of 2 authorised people".
pub(super) fn tally(found: u32, count: &Count) -> String {
    let noun = |number| if number == 1 { &count.noun.one } else { &count.noun.many };
    match count.most {
        Some(0) if found > 0 => format!("{found} {}, where there must be none", noun(found)),
        Some(most) if found > most => format!("{found} {}, where there may be at most {most}", noun(found)),
        _ if found == 0 && count.least <= 1 => format!("no {}", count.noun.one),
        _ if found > count.least => format!("{found} {}", noun(found)),
        _ => format!("{found} of {} {}", count.least, noun(count.least)),
    }
}

impl Inquiry<'_> {
    pub fn reasons(&self) -> Vec<String> {
        let tops = (0..self.shape.positions.len()).filter(|at| self.shape.positions[*at].parent.is_none());
        let mut reasons: Vec<String> = tops.flat_map(|top| self.nearest(top)).collect();
        if reasons.is_empty() {
            let flow = self.view.search_all(self.shape, &mut |slots| {
                reasons.extend(self.failing_condition(slots));
                if reasons.len() == SHOWN { Flow::Break(Halt::Enough) } else { Flow::Continue(()) }
            });
            if reasons.is_empty() {
                reasons.push(match flow {
                    Flow::Continue(()) => {
                        "every part is there, but not as distinct nodes, linked and apart as written".into()
                    }
                    Flow::Break(_) => "there are too many near misses to explain".into(),
                });
            }
        }
        reasons
    }

    /// Nothing, if some slot does fill the position.
    fn nearest(&self, top: usize) -> Vec<String> {
        let (graph, position) = (self.view.graph, &self.shape.positions[top]);
        let mut slots: Vec<Slot> = match position.role {
            Role::Scope => vec![None],
            Role::Node(_) => graph.nodes().filter(|node| self.resembles(top, *node)).map(Some).collect(),
            // The position after an unwritten parent is its first child.
            Role::Around => graph
                .nodes()
                .filter(|node| self.resembles(top + 1, *node))
                .map(|node| graph.parent(node))
                .collect(),
        };
        if slots.is_empty() {
            let missing =
                if position.role == Role::Around { &self.shape.positions[top + 1] } else { position };
            return vec![format!("there is no {}", missing.noun.one)];
        }
        slots.sort_unstable();
        slots.dedup();
        let name = |slot: Slot| describe(graph, slot.into_iter().map(|node| graph.id(node)));
        let affordable = slots.iter().take_while(|_| self.view.spend(1).is_continue());
        let mut misses: Vec<_> = affordable.map(|slot| (self.shortfall(top, *slot), name(*slot))).collect();
        misses.sort_unstable();
        if misses.first().is_none_or(|(nearest, _)| nearest.distance == 0) {
            return Vec::new();
        }
        let shown =
            misses.iter().take(SHOWN).map(|(miss, name)| format!("{name}: {}", miss.parts.join("; ")));
        shown
            .chain((slots.len() > SHOWN).then(|| format!("{} others come no nearer", slots.len() - SHOWN)))
            .collect()
    }

    /// Whether the node has the position's control, whatever its properties.
    fn resembles(&self, at: usize, node: NodeId) -> bool {
        let View { program, graph, index, .. } = self.view;
        let class = self.shape.positions[at].class().map(|class| &program.classes[class as usize]);
        matches!(class, Some(Class::Nodes { control, far, bounds, .. })
            if graph.controls().is_a(graph.control(node), *control) && *far == index.is_far(node)
                && bounds.as_ref().is_none_or(|bounds| bounds.sees(graph, node)))
    }

    fn shortfall(&self, at: usize, slot: Slot) -> Shortfall {
        let (view, position) = (&self.view, &self.shape.positions[at]);
        let mut shortfall = Shortfall::default();
        for (test, text) in &position.tests {
            if slot.is_some_and(|node| view.passes(test, node) == Truth::No) {
                shortfall.add(WRONG_NODE, self.is_false(test, text, &[], slot));
            }
        }
        for count in position.counts.iter().filter(|count| !view.satisfies(slot, count, true)) {
            let found = view.index.below(slot, count.class);
            let surplus = found.saturating_sub(count.most.unwrap_or(found));
            shortfall.add(count.least.saturating_sub(found).max(surplus), tally(found, count));
        }
        let children = view.graph.children_of(slot).len();
        if let Some(exact) = position.exact.filter(|exact| children > *exact) {
            shortfall.add(1, format!("it directly holds {children}, and the pattern lists exactly {exact}"));
        }
        for child in (at + 1..self.shape.positions.len())
            .filter(|child| self.shape.positions[*child].parent == Some(at))
        {
            self.add_child(child, slot, &mut shortfall);
        }
        shortfall
    }

    fn add_child(&self, at: usize, parent: Slot, shortfall: &mut Shortfall) {
        let (graph, positions) = (self.view.graph, &self.shape.positions);
        let (position, noun) = (&positions[at], &positions[at].noun);
        let stranger = position.class().filter(|_| position.stranger);
        if positions.iter().any(|later| later.twin == Some(at))
            || stranger.is_some_and(|class| self.view.may_hold_stranger(parent, class, position.deep))
        {
            return;
        }
        let needed = std::iter::successors(Some(at), |at| positions[*at].twin).count();
        let reach = if position.deep { usize::MAX } else { 1 };
        let nodes = graph.children_of(parent).iter().flat_map(|child| graph.subtree(*child).take(reach));
        let nodes =
            nodes.take_while(|_| self.view.spend(1).is_continue()).filter(|node| self.resembles(at, *node));
        let mut misses: Vec<_> =
            nodes.map(|node| (self.shortfall(at, Some(node)), graph.name(node))).collect();
        misses.sort_unstable();
        let found = misses.iter().take_while(|(miss, _)| miss.distance == 0).count();
        let is_lower = |node: &NodeId| parent.is_none_or(|parent| graph.is_inside(*node, parent));
        let lower = || {
            position.class().is_some_and(|class| {
                self.view
                    .index
                    .members(class)
                    .iter()
                    .take_while(|_| self.view.spend(1).is_continue())
                    .any(is_lower)
            })
        };
        match misses.first() {
            _ if found >= needed => {}
            _ if needed > 1 => {
                shortfall.add((needed - found) as u32, format!("{found} of {needed} {}", noun.many))
            }
            Some((miss, name)) if miss.distance < WRONG_NODE => {
                shortfall.add(miss.distance, format!("in {name}, {}", miss.parts.join(", ")));
            }
            _ if !position.deep && lower() => {
                shortfall.add(1, format!("no {} directly inside (`any` looks deeper)", noun.one))
            }
            Some((miss, name)) if noun.one.starts_with(char::is_uppercase) => {
                shortfall.add(1, format!("for {name}, {}", miss.parts.join(", ")));
            }
            _ => shortfall.add(1, format!("no {}", noun.one)),
        }
    }

    fn failing_condition(&self, slots: &[Slot]) -> Option<String> {
        let view = &self.view;
        let fails = |condition: &&Condition| !view.judge_some([*condition].into_iter(), slots, true).holds;
        let Condition { expr, text, .. } = self.shape.conditions.iter().find(fails)?;
        let reason = match expr {
            Expr::Marked(..) => format!("{text} is not wanted"),
            _ => self.is_false(expr, text, slots, None),
        };
        Some(format!("{}: {reason}", describe_match(view.graph, self.shape, slots)))
    }

    fn is_false(&self, expr: &Expr, text: &str, slots: &[Slot], member: Slot) -> String {
        let Expr::Binary(operator, parts) = expr else { return format!("`{text}` is false") };
        let [a, b] = [&parts[0], &parts[1]].map(|part| match self.view.value(part, slots, member) {
            Some(value) => value.to_string().chars().take(60).collect(),
            None => "none".to_owned(),
        });
        match parts[1] {
            Expr::Constant(_) if !text.ends_with(char::is_alphabetic) || member.is_some() => {
                format!("`{text}` is false: it is {a}")
            }
            _ => format!("`{text}` is false: {a} {operator} {b}"),
        }
    }
}
