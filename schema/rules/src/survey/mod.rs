//! What a program's rules can tell apart, and how much they can count. `bifrost verify` sizes its search by it.
//!
//! Every answer errs towards "they can", which costs the search time and never a finding.

mod possible;
mod size;
mod subject;

use std::collections::BTreeSet;

use bifrost_bigraph::{ControlId, Graph, NodeSpec, Value, label};

use self::possible::World;
pub use self::size::Size;
use self::subject::{Subject, class_of, expressions};
use crate::operator::Operator;
use crate::program::Compiled;
use crate::rule::{Class, ClassId, Expr, Field, MEMBER, Rule, Step};
use crate::{Pattern, Program, RuleKind};

/// The rules of one agent that could ever match there, and what they read.
#[derive(Clone)]
pub struct Survey {
    program: Program,
    /// The numbers of those rules.
    live: Vec<usize>,
    /// The classes that they use.
    classes: BTreeSet<ClassId>,
    /// What they read of a control's nodes other than by comparing it with a constant.
    reads: Vec<(ControlId, Field)>,
    /// The labels of all texts that a node's name could be compared with.
    texts: BTreeSet<String>,
    /// True if they do more with some name than compare it for equality, so that every name is different.
    spells_names: bool,
    /// True if they read links or geometry, in which no two declared nodes are taken to be alike.
    reads_surroundings: bool,
    /// The declared nodes and the people's records.
    nodes: Vec<NodeSpec>,
}

impl Survey {
    /// Surveys a program for an agent's declared graph, and the nodes of the people who could come.
    pub fn new(program: &Program, graph: &Graph, people: &[NodeSpec]) -> Self {
        let world = World { program: &program.0, graph, people: None };
        let live =
            (0..program.0.rules.len()).filter(|rule| world.obstacle(&program.0.rules[*rule]).is_none());
        Self::of(program, live.collect(), specs(graph, people))
    }

    /// Surveys a pattern as if it were an invariant.
    pub fn of_pattern(pattern: &Pattern, graph: &Graph, people: &[NodeSpec]) -> Self {
        Self::of(&pattern.0, vec![0], specs(graph, people))
    }

    /// True if no rule could ever match.
    pub fn is_idle(&self) -> bool {
        self.live.is_empty()
    }

    /// True if a rule looks at what other agents show or share.
    pub fn reads_far(&self) -> bool {
        self.rules().any(|rule| self.is_far(rule))
    }

    /// The survey of only those rules.
    pub fn far(&self) -> Self {
        let live = self.live.iter().copied().filter(|rule| self.is_far(&self.program.0.rules[*rule]));
        Self::of(&self.program, live.collect(), self.nodes.clone())
    }

    /// True if some rule adds, moves or removes nodes.
    pub fn restructures(&self) -> bool {
        self.rules().flat_map(|rule| &rule.rewrite.steps).any(|step| !matches!(step, Step::Set { .. }))
    }

    /// True if a rule reads the date or the time.
    pub fn reads_clock(&self) -> bool {
        self.rules().any(|rule| rule.reads_clock)
    }

    /// True if what the rules do can depend on when, and in which order, things happened.
    pub fn remembers(&self) -> bool {
        self.rules()
            .any(|rule| rule.kind == RuleKind::React || !rule.wait.is_zero() || !rule.linger.is_zero())
    }

    /// True if swapping two people with equal [`traits`](Self::traits) changes nothing but their names.
    ///
    /// It is false where a rule could leave a trace of who someone is, such as a property or a node made for them.
    pub fn is_anonymous(&self) -> bool {
        let program = &*self.program.0;
        let is_person = |rule: &Rule, position: usize| {
            class_of(rule, position).is_some_and(|class| subject::is_people(program, class))
        };
        let leaves_trace = |rule: &Rule| {
            let copies = |expr: &Expr| matches!(expr, Expr::Field(position, _) if is_person(rule, *position));
            let restructures = rule.rewrite.steps.iter().any(|step| !matches!(step, Step::Set { .. }));
            rule.rewrite.values.iter().any(|value| value.has(copies))
                || restructures && (0..rule.shape.positions.len()).any(|position| is_person(rule, position))
        };
        let names_someone = |(control, field): &(ControlId, Field)| {
            field.key().is_none() && subject::is_a(program, *control, "Person")
        };
        !self.rules().any(leaves_trace) && !self.reads.iter().any(names_someone)
    }

    /// All that the rules can find out about a node itself. Two nodes with equal traits pass the same tests.
    pub fn traits(&self, node: &NodeSpec) -> Vec<String> {
        let program = &*self.program.0;
        let Some(subject) = Subject::new(program, node) else { return Vec::new() };
        let tests = self.classes.iter().flat_map(|class| subject.tests(*class).unwrap_or_default());
        let mut traits: Vec<_> = tests.map(|test| format!("{:?}", subject.value(test))).collect();
        let (name, id) = (label(node.name.as_ref().unwrap_or(&node.id)), label(&node.id));
        let is_named = self.spells_names || self.texts.contains(&name) || self.texts.contains(&id);
        for (_, field) in self.reads.iter().filter(|(control, _)| subject.is_a(*control)) {
            if field.key().is_some() || is_named {
                traits.push(format!("{:?}", subject.field(*field)));
            }
        }
        let actions = || self.rules().flat_map(|rule| &rule.actions);
        if actions().any(|action| action.subject().split('.').any(|part| part == name)) {
            traits.push(name);
        }
        if self.reads_surroundings && !subject::is_a(program, subject.control, "Person") {
            traits.push(node.id.clone());
        }
        traits
    }

    /// The properties that some rule writes.
    pub fn written(&self) -> impl Iterator<Item = &str> {
        let steps = self.rules().flat_map(|rule| &rule.rewrite.steps);
        steps.filter_map(|step| match step {
            Step::Set { key, .. } => Some(self.program.controls().key_name(*key)),
            _ => None,
        })
    }

    /// Why an invariant could never match while only these people come and go. None if it could.
    pub fn never_matches(&self, invariant: &str, graph: &Graph, people: &[NodeSpec]) -> Option<String> {
        let program = &*self.program.0;
        let rule = program.rules.iter().find(|rule| rule.name == invariant)?;
        World { program, graph, people: Some(people) }.obstacle(rule)
    }

    fn of(program: &Program, live: Vec<usize>, nodes: Vec<NodeSpec>) -> Self {
        let (classes, reads, texts) = Default::default();
        let (spells_names, reads_surroundings) = (false, false);
        let mut survey = Self {
            program: program.clone(),
            live: live.clone(),
            classes,
            reads,
            texts,
            spells_names,
            reads_surroundings,
            nodes,
        };
        let program = &*program.0;
        live.iter().for_each(|rule| survey.read_rule(program, &program.rules[*rule]));
        for class in survey.classes.clone() {
            let Class::Nodes { tests, .. } = &program.classes[class as usize] else { continue };
            tests.iter().for_each(|test| test.walk(&mut |expr| survey.read_leaf(expr)));
        }
        for node in survey.nodes.iter().filter_map(|node| Subject::new(program, node)) {
            let read =
                survey.reads.iter().filter(|(control, field)| node.is_a(*control) && field.key().is_some());
            read.filter_map(|(_, field)| node.field(*field)?)
                .for_each(|value| add_texts(&value, &mut survey.texts));
        }
        survey
    }

    fn read_rule(&mut self, program: &Compiled, rule: &Rule) {
        for position in &rule.shape.positions {
            self.classes
                .extend(position.class().into_iter().chain(position.counts.iter().map(|count| count.class)));
        }
        expressions(rule).for_each(|expr| self.read_expr(program, rule, expr, None));
    }

    /// `counted` is the class whose members the expression is about, inside a count.
    fn read_expr(&mut self, program: &Compiled, rule: &Rule, expr: &Expr, counted: Option<ClassId>) {
        self.read_leaf(expr);
        let is_name = |part: &Expr| matches!(part, Expr::Field(_, field) if field.key().is_none());
        let (parts, counted) = match expr {
            Expr::Field(position, field) => {
                let class = if *position == MEMBER { counted } else { class_of(rule, *position) };
                if let Some(Class::Nodes { control, .. }) =
                    class.map(|class| &program.classes[class as usize])
                {
                    self.reads.push((*control, *field));
                }
                return;
            }
            Expr::Binary(operator, parts) => {
                use Operator::{Equal, In, NotIn, Unequal};
                self.spells_names |=
                    !matches!(operator, Equal | Unequal | In | NotIn) && parts.iter().any(is_name);
                (&parts[..], counted)
            }
            Expr::Call(_, parts) | Expr::Geometry(_, _, parts) => {
                self.spells_names |= parts.iter().any(is_name);
                (&parts[..], counted)
            }
            Expr::Count(_, class, filter) => {
                self.classes.insert(*class);
                (&filter[..], Some(*class))
            }
            _ => return,
        };
        parts.iter().for_each(|part| self.read_expr(program, rule, part, counted));
    }

    fn read_leaf(&mut self, expr: &Expr) {
        match expr {
            Expr::Constant(Some(value)) => add_texts(value, &mut self.texts),
            Expr::Geometry(..) | Expr::Field(_, Field::Link(_) | Field::Outer(_)) => {
                self.reads_surroundings = true
            }
            _ => {}
        }
    }

    /// A pattern reaches far nodes only through a `Net`.
    fn is_far(&self, rule: &Rule) -> bool {
        let counts =
            rule.shape.positions.iter().flat_map(|position| &position.counts).map(|count| count.class);
        let mut classes = rule.shape.positions.iter().filter_map(|position| position.class()).chain(counts);
        classes.any(|class| subject::is_of(&self.program.0, class, "Net"))
    }

    fn rules(&self) -> impl Iterator<Item = &Rule> {
        self.live.iter().map(|rule| &self.program.0.rules[*rule])
    }
}

fn specs(graph: &Graph, people: &[NodeSpec]) -> Vec<NodeSpec> {
    graph.nodes().map(|node| graph.spec_as_written(node)).chain(people.iter().cloned()).collect()
}

fn add_texts(value: &Value, texts: &mut BTreeSet<String>) {
    texts.extend(value.as_str().map(label));
    value.as_list().into_iter().flatten().for_each(|item| add_texts(item, texts));
}
