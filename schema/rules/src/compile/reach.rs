//! Which rules' rewrites can alter which rules' matches. When in doubt, they can.

use bifrost_bigraph::{ControlId, Controls, Key, geometry};

use crate::rule::{Class, Expr, Rule, Step};

/// What a rule reads.
#[derive(Default)]
pub(crate) struct Reach {
    keys: Vec<Key>,
    controls: Vec<ControlId>,
    children: bool,
}

impl Reach {
    pub fn of(rule: &Rule, classes: &[Class], controls: &Controls) -> Self {
        let mut reach = Self { children: !rule.rewrite.sites.is_empty(), ..Self::default() };
        let mut used = Vec::new();
        for position in &rule.shape.positions {
            reach.children |= position.exact.is_some();
            used.extend(position.class().into_iter().chain(position.counts.iter().map(|count| count.class)));
        }
        let mut exprs: Vec<&Expr> = rule.expressions().collect();
        for expr in &exprs {
            expr.walk(&mut |expr| {
                if let Expr::Count(_, class, _) = expr {
                    used.push(*class);
                }
            });
        }
        for class in used {
            if let Class::Nodes { control, tests, .. } = &classes[class as usize] {
                reach.controls.push(*control);
                exprs.extend(tests);
            }
        }
        for expr in exprs {
            expr.walk(&mut |expr| match expr {
                Expr::Field(_, field) => reach.keys.extend(field.key()),
                Expr::Geometry(..) => {
                    reach.keys.extend(geometry::PROPERTIES.iter().filter_map(|key| controls.key(key)))
                }
                _ => {}
            });
        }
        reach
    }

    pub fn is_changed_by(&self, writer: &Rule, controls: &Controls) -> bool {
        writer.rewrite.steps.iter().any(|step| match step {
            Step::Set { key, .. } | Step::Link { port: key, .. } => self.keys.contains(key),
            Step::Create { control, .. } => {
                self.children || self.controls.iter().any(|base| controls.is_a(*control, *base))
            }
            _ => true,
        })
    }
}
