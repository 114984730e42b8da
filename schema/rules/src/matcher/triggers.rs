//! Tables, made once for a program, of which positions each kind of change can concern.

use bifrost_bigraph::{Controls, Key, geometry};

use crate::RuleKind;
use crate::rule::{Class, ClassId, Expr, IN_DOUBT, MEMBER, Role, Rule, UNACCOUNTED};

/// One position of one rule.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Spot {
    pub rule: u16,
    pub position: u8,
}

#[derive(Default)]
pub(crate) struct Triggers {
    /// Each class, and then the [doubtful part](super::Index::doubtful) of each.
    pub classes: Vec<OfClass>,
    /// The classes that a node of each control could be in.
    pub controls: Vec<Vec<ClassId>>,
    keys: Vec<OfKey>,
    /// The classes that the engine fills by marking nodes.
    pub marks: Vec<ClassId>,
}

/// The spots to look at again when a member of the class…
#[derive(Clone, Default)]
pub(crate) struct OfClass {
    /// …joins or leaves it,
    pub member: Vec<Spot>,
    /// …moves, and, where a class is given, leaves or enters a member of that,
    pub moved: Vec<(Option<ClassId>, Spot)>,
    /// …is inside something that moves,
    pub carried: Vec<Spot>,
    /// …gains or loses a child,
    pub children: Vec<Spot>,
    /// …or comes or goes below another node. These are in the order of their roles.
    pub counters: Vec<Counter>,
    /// Whether anything needs to know how many members are below each node.
    pub tallied: bool,
    /// True if a stranger could be a member.
    pub strangers: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Counter {
    pub spot: Spot,
    pub role: Role,
    /// Only crossing these matters. Without them, every change does.
    pub bounds: Option<(u32, u32)>,
}

#[derive(Clone, Default)]
pub(crate) struct OfKey {
    /// Classes that test it.
    pub tested: Vec<ClassId>,
    /// Spots that read it, and their classes.
    pub read: Vec<(ClassId, Spot)>,
    /// Classes whose members a count picks by it.
    pub counted: Vec<ClassId>,
    /// Whether what is inside a node inherits it, as with a frame of reference.
    pub inherited: bool,
}

fn add<T: PartialEq>(list: &mut Vec<T>, item: T) {
    // A rule's entries are added together, so a repeat is always among the last few.
    if !list.iter().rev().take(64).any(|known| *known == item) {
        list.push(item);
    }
}

impl Triggers {
    pub fn new(rules: &[Rule], classes: &[Class], controls: &Controls) -> Self {
        let mut triggers = Self {
            classes: vec![OfClass::default(); classes.len()],
            controls: vec![Vec::new(); controls.count()],
            ..Self::default()
        };
        for (class, id) in classes.iter().zip(0..) {
            let Class::Nodes { control: base, tests, .. } = class else {
                triggers.marks.push(id);
                triggers.classes[id as usize].tallied = true;
                continue;
            };
            triggers.classes[id as usize].strangers = class.admits_people(false, controls);
            for control in controls.iter().filter(|control| controls.is_a(*control, *base)) {
                triggers.controls[control.index()].push(id);
            }
            for test in tests {
                member_keys(test, |key| add(&mut triggers.key_mut(key).tested, id));
            }
        }
        for (rule, number) in rules.iter().zip(0..) {
            triggers.add_positions(rule, number, rule.wanderer(classes, controls));
            for value in &rule.rewrite.values {
                // A react is not told when a count that it writes changes, but must be able to read it.
                value.walk(&mut |expr| {
                    if let Expr::Count(_, class, _) = expr {
                        triggers.classes[*class as usize].tallied = true;
                    }
                });
            }
            for expr in rule.expressions() {
                expr.walk(&mut |expr| triggers.add_reader(rule, number, expr, controls));
            }
        }
        for class in &mut triggers.classes {
            class.tallied |= !class.counters.is_empty() || !class.carried.is_empty();
            class.counters.sort_by_key(|counter| counter.role);
        }
        let doubtful = |class: &OfClass| OfClass {
            member: class.member.clone(),
            counters: class.counters.iter().map(|counter| Counter { bounds: None, ..*counter }).collect(),
            tallied: class.tallied,
            ..OfClass::default()
        };
        triggers.classes.extend(triggers.classes.iter().map(doubtful).collect::<Vec<_>>());
        triggers
    }

    pub fn key(&self, key: Key) -> Option<&OfKey> {
        self.keys.get(key.index())
    }

    fn key_mut(&mut self, key: Key) -> &mut OfKey {
        self.keys.resize(self.keys.len().max(key.index() + 1), OfKey::default());
        &mut self.keys[key.index()]
    }

    /// Has the spot looked at again whenever a mark of the class comes or goes at, inside or around its node.
    fn heed(&mut self, mark: ClassId, spot: Spot, role: Role) {
        add(&mut self.classes[mark as usize].counters, Counter { spot, role, bounds: None });
    }

    fn add_positions(&mut self, rule: &Rule, number: u16, wanderer: Option<usize>) {
        let borrows = |list: &[usize], index| rule.kind == RuleKind::Hold && list.contains(&index);
        for (index, position) in rule.shape.positions.iter().enumerate() {
            let spot = Spot { rule: number, position: index as u8 };
            for count in &position.counts {
                let bounds = Some((count.least, count.most.unwrap_or(u32::MAX)));
                add(
                    &mut self.classes[count.class as usize].counters,
                    Counter { spot, role: position.role, bounds },
                );
            }
            let takes_possible = rule.shape.takes_possible;
            if position.exact.is_some()
                || position.counts.iter().any(|it| takes_possible || it.most.is_some())
            {
                self.heed(IN_DOUBT, spot, position.role);
            }
            if takes_possible && position.exact.is_some() {
                self.heed(UNACCOUNTED, spot, position.role);
            }
            match position.parent {
                _ if !takes_possible || !position.stranger => {}
                Some(parent) => {
                    let role = rule.shape.positions[parent].role;
                    self.heed(IN_DOUBT, Spot { position: parent as u8, ..spot }, role);
                }
                None => self.heed(IN_DOUBT, spot, Role::Scope),
            }
            let Some(class) = position.class() else { continue };
            for (port, ..) in &position.joins {
                add(&mut self.key_mut(*port).read, (class, spot));
            }
            for (_, port) in rule.rewrite.links.iter().filter(|(at, _)| *at == index) {
                add(&mut self.key_mut(*port).read, (class, spot));
            }
            let of_class = &mut self.classes[class as usize];
            of_class.member.push(spot);
            of_class.tallied |= !position.joins.is_empty();
            let carried = position.deep || position.apart != 0 || wanderer == Some(index);
            if carried {
                of_class.carried.push(spot);
            }
            if position.apart != 0 || wanderer == Some(index) || borrows(&rule.rewrite.parents, index) {
                of_class.moved.push((None, spot));
            } else if let Some(parent) = position.parent {
                of_class.moved.push((rule.shape.positions[parent].class(), spot));
            }
            if position.exact.is_some() || borrows(&rule.rewrite.sites, index) {
                of_class.children.push(spot);
            }
        }
    }

    fn add_reader(&mut self, rule: &Rule, number: u16, expr: &Expr, controls: &Controls) {
        let at =
            |index: usize| (rule.shape.positions[index].role, Spot { rule: number, position: index as u8 });
        match expr {
            Expr::Field(index, field) if *index != MEMBER => {
                if let ((Role::Node(class), spot), Some(key)) = (at(*index), field.key()) {
                    add(&mut self.key_mut(key).read, (class, spot));
                }
            }
            Expr::Geometry(_, nodes, _) => {
                for (role, spot) in nodes.map(at) {
                    let Role::Node(class) = role else { continue };
                    add(&mut self.classes[class as usize].moved, (None, spot));
                    add(&mut self.classes[class as usize].carried, spot);
                    for key in geometry::PROPERTIES.iter().filter_map(|key| controls.key(key)) {
                        add(&mut self.key_mut(key).read, (class, spot));
                        self.key_mut(key).inherited = true;
                    }
                }
            }
            Expr::Count(index, class, _) | Expr::Marked(index, class) => {
                let (role, spot) = at(*index);
                add(&mut self.classes[*class as usize].counters, Counter { spot, role, bounds: None });
                self.heed(IN_DOUBT, spot, role);
                member_keys(expr, |key| add(&mut self.key_mut(key).counted, *class));
            }
            _ => {}
        }
    }
}

fn member_keys(expr: &Expr, mut visit: impl FnMut(Key)) {
    expr.walk(&mut |expr| {
        if let Expr::Field(MEMBER, field) = expr {
            field.key().into_iter().for_each(&mut visit);
        }
    });
}
