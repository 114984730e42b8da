//! Makes sure that no other device in the room has a name before it is used (RFC 6762, 8 and 9).

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use hickory_proto::rr::{Name, Record};
use hickory_proto::serialize::binary::BinEncodable;

use super::packets::NSEC;

const PROBES: u8 = 3;
pub(super) const BETWEEN_PROBES: Duration = Duration::from_millis(250);
const AFTER_A_LOST_TIE: Duration = Duration::from_secs(1);
/// After so many conflicts, a device that claims every name is given time between tries.
const QUICK_TRIES: u32 = 15;
const BETWEEN_SLOW_TRIES: Duration = Duration::from_secs(5);

/// By the name in use.
#[derive(Default)]
pub(super) struct Claims(BTreeMap<Name, Claim>);

struct Claim {
    /// The name that was wished for, and how often that has led to a conflict.
    wished: Name,
    conflicts: u32,
    records: Vec<Record>,
    /// How many probes have been sent, and when the next step is due.
    probing: Option<(u8, Instant)>,
    /// It stays so while it is probed again.
    won: bool,
}

impl Claims {
    /// How often a name has been found taken, and so which variant of it is in use.
    pub fn conflicts(&self) -> BTreeMap<Name, u32> {
        self.0.values().map(|claim| (claim.wished.clone(), claim.conflicts)).collect()
    }

    pub fn is_won(&self, name: &Name) -> bool {
        self.0.get(name).is_some_and(|claim| claim.won)
    }

    /// Keeps just these names, each with the one that was wished for and its records. New ones are probed from `start`.
    pub fn handle_wanted(&mut self, wanted: BTreeMap<Name, (Name, Vec<Record>)>, start: Instant) {
        let (known, mut before) = (self.conflicts(), std::mem::take(&mut self.0));
        for (name, (wished, records)) in wanted {
            let conflicts = known.get(&wished).copied().unwrap_or(0);
            let start = if conflicts < QUICK_TRIES { start } else { start + BETWEEN_SLOW_TRIES };
            let (probing, won) =
                before.remove(&name).map_or((Some((0, start)), false), |it| (it.probing, it.won));
            self.0.insert(name, Claim { wished, conflicts, records, probing, won });
        }
    }

    /// Takes the records of somebody's response. Returns the names that are lost, which need others in their place.
    pub fn handle_response<'a>(
        &mut self,
        heard: impl Iterator<Item = &'a Record>,
        now: Instant,
    ) -> Vec<Name> {
        let mut lost = Vec::new();
        for record in heard.filter(|record| record.ttl > 0 && record.record_type() != NSEC) {
            let Some(claim) = self.0.get_mut(&record.name).filter(|it| !it.records.contains(record)) else {
                continue;
            };
            match claim.probing {
                Some((1.., _)) if !lost.contains(&record.name) => {
                    claim.conflicts += 1;
                    lost.push(record.name.clone());
                }
                // It may be an echo of what this responder said before a change. Probing again tells.
                None if claim.records.iter().any(|own| own.record_type() == record.record_type()) => {
                    claim.probing = Some((0, now));
                }
                _ => {}
            }
        }
        lost
    }

    /// Of two that probe for one name at once, the one whose records sort later goes on (RFC 6762, 8.2).
    pub fn handle_probe(&mut self, proposed: &[Record], now: Instant) {
        let sorted = |records: &[Record], name: &Name| {
            let at_name = records.iter().filter(|record| record.name == *name);
            let mut keys: Vec<_> =
                at_name.map(|it| (u16::from(it.record_type()), it.data.to_bytes().ok())).collect();
            keys.sort();
            keys
        };
        for (name, claim) in self.0.iter_mut().filter(|(_, claim)| claim.probing.is_some()) {
            if sorted(&claim.records, name) < sorted(proposed, name) {
                claim.probing = Some((0, now + AFTER_A_LOST_TIE));
            }
        }
    }

    /// The records of each name that is to be probed now, and whether any name has just been won.
    pub fn handle_timeout(&mut self, now: Instant) -> (Vec<Vec<Record>>, bool) {
        let (mut probes, mut any_won) = (Vec::new(), false);
        for claim in self.0.values_mut() {
            match claim.probing.filter(|(_, due)| *due <= now) {
                Some((PROBES, _)) => (claim.probing, claim.won, any_won) = (None, true, true),
                Some((sent, _)) => {
                    claim.probing = Some((sent + 1, now + BETWEEN_PROBES));
                    probes.push(claim.records.clone());
                }
                None => {}
            }
        }
        (probes, any_won)
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.0.values().filter_map(|claim| Some(claim.probing?.1)).min()
    }
}
