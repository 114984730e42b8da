//! Rule files as they are written, before any name is looked up.

mod expression;
mod items;
mod lexer;
mod parser;
mod pattern;

use bifrost_bigraph::Value;
pub(crate) use items::{parse_file, parse_query};
use smol_str::SmolStr;

use crate::RuleKind;
use crate::operator::Operator;

pub(crate) type Span = std::ops::Range<usize>;

#[derive(Clone, Debug)]
pub(crate) struct Word {
    pub text: SmolStr,
    pub span: Span,
}

#[derive(Default)]
pub(crate) struct File {
    /// One whose value did not parse is kept, so that its uses are not reported too.
    pub constants: Vec<(Word, Option<Expr>)>,
    pub controls: Vec<Control>,
    pub rules: Vec<Rule>,
}

pub(crate) struct Control {
    pub name: Word,
    pub refines: Option<Word>,
    pub ports: Vec<Word>,
    /// Name, type and default.
    pub properties: Vec<(Word, Word, Option<Expr>)>,
}

pub(crate) struct Rule {
    pub kind: RuleKind,
    pub name: Word,
    /// From its name to its last clause.
    pub span: Span,
    pub left: Side,
    pub right: Option<Side>,
    pub guards: Vec<Expr>,
    pub effects: Vec<Call>,
    pub whiles: Vec<Call>,
    /// `wait`, `linger` and `priority`.
    pub settings: Vec<(Word, Expr)>,
    /// Where it says `even in doubt`, if it does.
    pub even_in_doubt: Option<Span>,
}

/// Regions, which `||` separates, of siblings, which `|` separates.
pub(crate) struct Side {
    pub regions: Vec<Vec<Node>>,
    pub span: Span,
}

pub(crate) struct Node {
    pub span: Span,
    /// From the control's name to the end of the ports.
    pub head: Span,
    pub binding: Option<Word>,
    pub absent: bool,
    pub any: bool,
    pub control: Word,
    pub tests: Vec<Test>,
    pub ports: Vec<(Word, Link)>,
    pub inside: Option<Inside>,
}

#[derive(Default)]
pub(crate) struct Inside {
    pub nodes: Vec<Node>,
    /// Whether it has `...`.
    pub rest: bool,
    pub sites: Vec<Word>,
}

pub(crate) struct Test {
    pub key: Word,
    pub operator: Operator,
    pub value: Expr,
    pub span: Span,
}

pub(crate) enum Link {
    Variable(Word),
    Outer(Word),
    Nothing,
}

pub(crate) struct Call {
    pub name: Word,
    pub arguments: Vec<(Word, Expr)>,
    pub span: Span,
}

pub(crate) struct Expr {
    pub form: Form,
    pub span: Span,
}

impl Expr {
    /// True if it reads some node, and so can differ from one match to the next.
    pub fn reads_a_node(&self) -> bool {
        match &self.form {
            Form::Field(..) => true,
            Form::List(parts) | Form::Call(_, parts) => parts.iter().any(Self::reads_a_node),
            Form::Between(parts) => parts.iter().any(Self::reads_a_node),
            Form::Not(inner) | Form::Negate(inner) => inner.reads_a_node(),
            Form::Binary(_, a, b) => a.reads_a_node() || b.reads_a_node(),
            Form::Literal(_) | Form::Date(_) | Form::Word(_) => false,
        }
    }
}

pub(crate) enum Form {
    Literal(Value),
    /// A date, perhaps with a time. Its meaning depends on the site's zone.
    Date(SmolStr),
    Word(Word),
    Field(Word, Word),
    List(Vec<Expr>),
    Call(Word, Vec<Expr>),
    Not(Box<Expr>),
    Negate(Box<Expr>),
    /// What is tested, and the two ends of its window.
    Between(Box<[Expr; 3]>),
    Binary(Operator, Box<Expr>, Box<Expr>),
}
