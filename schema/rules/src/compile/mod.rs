//! Looks up every name in parsed rule files, and turns them into rules that the matcher can run.

mod clauses;
mod declarations;
mod effects;
mod expression;
mod left;
mod names;
mod never;
mod plan;
mod reach;
mod right;
mod slips;
mod submitted;
mod unknown;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bifrost_bigraph::{Controls, Key, Type, Value};
use bifrost_source::{Diagnostics, Source};
pub(crate) use expression::WEEKDAYS;
use jiff::tz::TimeZone;
pub(crate) use reach::Reach;
use rustc_hash::{FxHashMap, FxHashSet};
use smol_str::SmolStr;
pub(crate) use submitted::{submitted, submitted_query};

use crate::faults::{Faults, Reported};
use crate::matcher::Triggers;
use crate::program::Compiled;
use crate::rule::{Class, ClassId, Rule};
use crate::syntax::{self, Span, Word};
use crate::{Bounds, Context, RuleKind, Submission, limits};

type Checked<T> = Result<T, Reported>;

struct Compiler<'a> {
    source: &'a Source,
    /// A query has no site: any outer name will do, and so will any key that its graph has met.
    context: Option<&'a Context>,
    zone: TimeZone,
    faults: Faults,
    controls: Controls,
    constants: FxHashMap<SmolStr, Checked<Value>>,
    /// How much of [`limits::CONSTANTS`] is spent.
    bulk: usize,
    classes: Vec<Class>,
    class_ids: FxHashMap<String, ClassId>,
    rules: Vec<Rule>,
    /// The key of the property `doubt`, unless the site has given that name a meaning of its own.
    doubt: Option<Key>,
    novelties: BTreeSet<&'static str>,
    /// Constants that were compared with a name, an id or a label.
    mentions: Vec<slips::Mention<'a>>,
    person_reads: BTreeMap<String, Vec<Type>>,
    /// The submission in hand, and whether any has gone beyond its bounds.
    submission: Option<Arc<Submission>>,
    denied: bool,
}

pub(crate) fn program(sources: &[Source], context: &Context) -> Result<Compiled, Diagnostics> {
    let nowhere = Source::default();
    let mut compiler = Compiler::new(&nowhere, Some(context), Controls::builtin());
    compiler.site(sources);
    compiler.finish(sources)
}

pub(crate) fn query(source: &Source, controls: &Controls) -> Result<Compiled, Diagnostics> {
    let mut compiler = Compiler::new(source, None, controls.clone());
    if let Ok(rule) = syntax::parse_query(source, &mut compiler.faults) {
        compiler.rule(&rule);
    }
    compiler.finish(std::slice::from_ref(source))
}

impl<'a> Compiler<'a> {
    fn new(source: &'a Source, context: Option<&'a Context>, controls: Controls) -> Self {
        Self {
            source,
            context,
            zone: context.and_then(|context| context.time_zone.clone()).unwrap_or(TimeZone::UTC),
            faults: Faults::default(),
            controls,
            constants: FxHashMap::default(),
            bulk: 0,
            classes: vec![Class::InDoubt, Class::Unaccounted],
            class_ids: FxHashMap::default(),
            rules: Vec::new(),
            doubt: None,
            mentions: Vec::new(),
            person_reads: BTreeMap::new(),
            novelties: BTreeSet::new(),
            submission: None,
            denied: false,
        }
    }

    fn site(&mut self, sources: &'a [Source]) {
        let files: Vec<_> =
            sources.iter().map(|source| (source, syntax::parse_file(source, &mut self.faults))).collect();
        self.declare(&files);
        self.declare_doubt();
        let mut names = FxHashSet::default();
        let rules =
            files.iter().flat_map(|(source, file)| file.rules.iter().map(move |rule| (*source, rule)));
        for (number, (source, rule)) in rules.enumerate() {
            self.source = source;
            if number == limits::RULES {
                let message = format!("there are more rules than the limit of {}", limits::RULES);
                self.error(&rule.name.span, message, "write one rule for all rooms, not one for each");
            }
            if number == limits::RULES || self.faults.is_full() {
                break;
            }
            if !names.insert(&rule.name.text) {
                self.error(
                    &rule.name.span,
                    format!("two rules are called `{}`", rule.name.text),
                    "rename one",
                );
            }
            self.rule(rule);
        }
    }

    fn bounds(&self) -> Option<Arc<Bounds>> {
        self.submission.as_ref().map(|submission| submission.bounds.clone())
    }

    /// Every part is checked, whatever the others gave; a rule with a faulty part is never run.
    fn rule(&mut self, written: &syntax::Rule) {
        let mut left = self.left(&written.left);
        let clauses = self.clauses(written, &mut left);
        self.look_for_slips(written, &left, &clauses.actions);
        self.doubt_nets(&mut left);
        left.shape.takes_possible = written.kind == RuleKind::Invariant || written.even_in_doubt.is_some();
        self.novelties.extend(written.even_in_doubt.as_ref().map(|_| "even in doubt"));
        let mut rewrite = self.right(written, &left, &clauses.actions);
        for (action, name, expr) in clauses.arguments {
            rewrite.arguments.push((action, name, rewrite.values.len()));
            rewrite.values.push(expr);
        }
        let mut rule = Rule {
            name: written.name.text.clone(),
            text: self.text(&written.span).into(),
            kind: written.kind,
            shape: left.shape,
            rewrite,
            actions: clauses.actions,
            place: clauses.place,
            wait: clauses.wait,
            linger: clauses.linger,
            priority: clauses.priority,
            rank: 0,
            follows: false,
            sees_itself: false,
            reads_clock: false,
            needs_staff: false,
            submission: self.submission.clone(),
        };
        plan::finish(&mut rule, &self.classes, &self.controls);
        self.rules.push(rule);
    }

    fn finish(mut self, sources: &[Source]) -> Result<Compiled, Diagnostics> {
        self.check_mentions();
        let warnings = self.faults.finish(sources)?;
        let mut order: Vec<&mut Rule> = self.rules.iter_mut().filter(|rule| rule.rank == 0).collect();
        order.sort_by_key(|rule| (std::cmp::Reverse(rule.priority), rule.kind != RuleKind::Hold));
        for (rule, rank) in order.into_iter().zip(1..) {
            rule.rank = rank;
        }
        Ok(Compiled {
            triggers: Triggers::new(&self.rules, &self.classes, &self.controls),
            net: self.controls.control("Net"),
            place: self.controls.control("Place"),
            person: self.controls.control("Person"),
            authorized: self.controls.key("authorized"),
            doubt: self.doubt,
            person_reads: self.person_reads,
            novelties: self.novelties,
            sources: sources.to_vec(),
            context: self.context.cloned().unwrap_or_default(),
            bounded: self.rules.iter().any(|rule| rule.submission.is_some()),
            controls: self.controls,
            zone: self.zone,
            warnings,
            rules: self.rules,
            classes: self.classes,
        })
    }

    /// Rules that ask the same of a node share one class, and so one index.
    fn class(&mut self, class: Class) -> ClassId {
        *self.class_ids.entry(format!("{class:?}")).or_insert_with(|| {
            self.classes.push(class);
            self.classes.len() as ClassId - 1
        })
    }

    fn error(&mut self, span: &Span, message: impl Into<String>, help: &str) -> Reported {
        self.faults.error(self.source, span.clone(), message, help)
    }

    fn warn(&mut self, span: &Span, message: impl Into<String>, help: &str) {
        self.faults.warn(|| self.source.error(span.clone(), message).help(help));
    }

    fn unknown(&mut self, word: &Word, message: String, known: Vec<String>) -> Reported {
        self.faults.unknown(self.source, word, message, known.iter().map(String::as_str))
    }

    /// What is written there, on one line.
    fn text(&self, span: &Span) -> String {
        self.source.text[span.clone()].split_whitespace().collect::<Vec<_>>().join(" ")
    }

    /// Whether the same is written in two places, spaces outside quotes aside.
    fn same(&self, a: &Span, b: &Span) -> bool {
        let letters = |span: &Span| {
            let mut quoted = false;
            self.source.text[span.clone()].chars().filter(move |c| {
                quoted ^= *c == '"';
                quoted || !c.is_whitespace()
            })
        };
        letters(a).eq(letters(b))
    }
}
