//! Membership of the first classes as a dense table, small enough to stay in the cache.

use bifrost_bigraph::NodeId;

use crate::rule::ClassId;

/// So that a large program on a large graph costs at most 32 bytes a node.
const MOST_WORDS: usize = 4;

#[derive(Clone, Default)]
pub(super) struct Bits {
    words: Vec<u64>,
    /// Words for each node.
    width: usize,
}

impl Bits {
    pub fn new(classes: usize) -> Self {
        Self { words: Vec::new(), width: classes.div_ceil(64).min(MOST_WORDS) }
    }

    /// Nothing, for a class that is beyond the table.
    #[inline]
    pub fn get(&self, node: NodeId, class: ClassId) -> Option<bool> {
        let at = self.word(node, class)?;
        Some(self.words.get(at).is_some_and(|word| word >> (class % 64) & 1 == 1))
    }

    pub fn set(&mut self, node: NodeId, class: ClassId, member: bool) {
        if let Some(at) = self.word(node, class) {
            self.words.resize(self.words.len().max(at + 1), 0);
            self.words[at] = self.words[at] & !(1 << (class % 64)) | u64::from(member) << (class % 64);
        }
    }

    #[inline]
    fn word(&self, node: NodeId, class: ClassId) -> Option<usize> {
        let word = class as usize / 64;
        (word < self.width).then(|| node.index() * self.width + word)
    }
}
