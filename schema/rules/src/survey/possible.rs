//! Whether a rule could ever match at an agent, whoever comes and whatever the other rules do.

use bifrost_bigraph::{Graph, NodeId, NodeSpec};

use super::subject::{Subject, is_created, is_people, steps};
use crate::program::Compiled;
use crate::rule::{Class, ClassId, Expr, Rule, Step};

pub(super) struct World<'a> {
    pub program: &'a Compiled,
    /// The declared graph.
    pub graph: &'a Graph,
    /// All who could come, where nothing but rules changes a property. With None, anyone may come and any
    /// property may have any value, as in a place that is in doubt.
    pub people: Option<&'a [NodeSpec]>,
}

impl World<'_> {
    /// Why the rule could never match. None if it could.
    pub fn obstacle(&self, rule: &Rule) -> Option<String> {
        // Children come after their parents, so going backwards narrows each parent by all that is below it.
        let positions = &rule.shape.positions;
        let mut fitting: Vec<_> = positions.iter().map(|position| self.declared(position.class()?)).collect();
        for (index, position) in positions.iter().enumerate().rev() {
            let own = position.class().map(|class| (class, 1, &position.noun));
            let counts = position.counts.iter().map(|count| (count.class, count.least as usize, &count.noun));
            for (class, least, noun) in own.into_iter().chain(counts) {
                match self.most(class).filter(|most| *most < least) {
                    Some(0) => return Some(format!("there are no {}", noun.many)),
                    Some(most) => {
                        return Some(format!("it needs {least} {}, and there are {most}", noun.many));
                    }
                    None => {}
                }
            }
            let Some(parent) = position.parent.filter(|_| !self.moves_nodes()) else { continue };
            if let (Some(inner), Some(outer)) = (fitting[index].take(), &mut fitting[parent]) {
                outer.retain(|outer| inner.iter().any(|inner| self.graph.is_inside(*inner, *outer)));
                if outer.is_empty() {
                    return Some(format!(
                        "no {} has such a {}",
                        positions[parent].noun.one, position.noun.one
                    ));
                }
            }
        }
        rule.shape.conditions.iter().find_map(|condition| self.unwanted(&condition.expr))
    }

    /// The effect of a `while`, if no rule that could match asks for it.
    fn unwanted(&self, condition: &Expr) -> Option<String> {
        let Expr::Marked(_, class) = condition else { return None };
        let Class::Wanting { effect, subject } = &self.program.classes[*class as usize] else { return None };
        let asks = |rule: &&Rule| {
            let mut actions = rule.actions.iter().filter(|action| action.name() == *effect);
            actions.any(|action| subject.as_ref().is_none_or(|subject| subject == action.subject()))
        };
        let is_wanted = self.program.rules.iter().filter(asks).any(|rule| self.obstacle(rule).is_none());
        (!is_wanted).then(|| format!("no rule could want that `{effect}`"))
    }

    /// The most nodes that could be in a class, if there is a limit.
    fn most(&self, class: ClassId) -> Option<usize> {
        if !is_people(self.program, class) {
            return self.declared(class).map(|nodes| nodes.len());
        }
        let could_be = |person: &&NodeSpec| {
            Subject::new(self.program, person).is_some_and(|it| it.could_be(class, false))
        };
        self.people.filter(|_| self.is_closed(class)).map(|people| people.iter().filter(could_be).count())
    }

    /// The declared nodes that could be in a class, unless others could be too.
    fn declared(&self, class: ClassId) -> Option<Vec<NodeId>> {
        let Class::Nodes { control, .. } = self.program.classes[class as usize] else { return None };
        let could_be = |node: &NodeId| {
            Subject::new(self.program, &self.graph.spec_as_written(*node))
                .is_none_or(|it| it.could_be(class, self.people.is_none()))
        };
        let is_declared = self.is_closed(class) && !is_people(self.program, class);
        is_declared.then(|| self.graph.instances(control).filter(could_be).collect())
    }

    /// False if another agent or a rule could bring a node of the class.
    fn is_closed(&self, class: ClassId) -> bool {
        matches!(self.program.classes[class as usize], Class::Nodes { control, far: false, .. } if !is_created(self.program, control))
    }

    fn moves_nodes(&self) -> bool {
        steps(self.program).any(|step| matches!(step, Step::Move { .. } | Step::MoveSite { .. }))
    }
}
