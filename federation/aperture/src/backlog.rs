//! Bounds the signals that wait for the reconciler, for each peer, so that none can crowd out another's.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::config::Peer;

const MOST: usize = 32;

/// Each signal in the queue holds a clone of its sender's counter.
#[derive(Default)]
pub(crate) struct Backlog(BTreeMap<Peer, Arc<()>>);

impl Backlog {
    /// A place in the queue, which is free again once it is dropped.
    ///
    /// A peer repeats its offers, so one over the limit can be refused. It withdraws only once, so a withdrawal has
    /// one place more, and is refused only straight after another.
    pub fn admit(&mut self, from: &Peer, is_withdrawal: bool) -> Option<Arc<()>> {
        self.0.retain(|_, counter| Arc::strong_count(counter) > 1);
        let counter = self.0.entry(from.clone()).or_default();
        (Arc::strong_count(counter) <= MOST + usize::from(is_withdrawal)).then(|| counter.clone())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_offers_costs_neither_a_withdrawal_nor_another_peers_offer() {
        let (mut backlog, [loud, quiet]) = (Backlog::default(), ["a", "b"].map(|it| Peer::new("av", it)));
        let mut queue: Vec<_> = (0..=MOST).filter_map(|_| backlog.admit(&loud, false)).collect();
        assert_eq!(queue.len(), MOST);
        queue.extend((0..3).filter_map(|_| backlog.admit(&loud, true)));
        assert_eq!(queue.len(), MOST + 1);
        assert!(backlog.admit(&quiet, false).is_some());
        queue.clear();
        assert!(backlog.admit(&loud, false).is_some());
    }
}
