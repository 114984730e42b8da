//! What the language and the engine refuse to exceed. docs/rules.md lists them.

/// The most bytes in one rule file.
pub const MAX_FILE_BYTES: usize = 1 << 20;
/// Rules in one program.
pub(crate) const RULES: usize = 1000;
/// Rules that programs have submitted, beside those.
pub(crate) const SUBMITTED: usize = 256;
/// Brackets inside one another.
pub(crate) const NESTING: usize = 32;
/// Nodes, counts and absences on one side of a rule.
pub(crate) const PATTERN: usize = 32;
/// Operators, tests and clauses in one rule.
pub(crate) const TERMS: usize = 256;
/// Bytes and items in a value that a rule computes.
pub(crate) const VALUE: usize = 65_536;
/// Bytes and items of constants, counted at each use.
pub(crate) const CONSTANTS: usize = 2_000_000;
/// Errors reported at once.
pub(crate) const ERRORS: usize = 200;
/// Rewrites that cause one another within one event.
pub(crate) const CHAIN: u32 = 100;

/// Steps for one event. It grows with the graph, as a first match or midnight may touch every node.
pub(crate) fn work(nodes: usize) -> i64 {
    1_000_000 + 200 * nodes as i64
}

/// Matches of all rules together.
pub(crate) fn matches(nodes: usize) -> usize {
    100_000 + 20 * nodes
}
