//! The formats that agents add to WireGuard. None is ever sent to a guest.
//!
//! The first byte of a datagram, or of a control message's body, is its type. A new version is a new type.

use std::collections::VecDeque;

use super::paths::{Path, Probe};
use crate::packet::{array, set_word, word};

/// WireGuard's header and tag.
pub(crate) const OVERHEAD: usize = 32;
/// No datagram between two agents is longer, whole or joined from pieces.
pub(crate) const MAX_DATAGRAM: usize = 2048;

pub(crate) const PIECE: u8 = 0x80;
const MIRROR: u8 = 0x81;
const PIECE_HEADER: usize = 12;
const MAX_PIECES: usize = 4;
const MAX_UNFINISHED: usize = 32;

/// RFC 3692's protocol number for experiments.
const CONTROL_PROTOCOL: u8 = 253;
const CONTROL_LEN: usize = 55;

/// A message between the agents, inside the tunnel. It has an IPv6 header because boringtun carries only IP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Control {
    Probe(Probe),
    Echo(Probe),
}

impl Control {
    pub fn encode(self) -> Vec<u8> {
        let (kind, probe, len) = match self {
            Self::Probe(probe) => {
                (1, probe, usize::from(probe.size).saturating_sub(OVERHEAD).max(CONTROL_LEN))
            }
            Self::Echo(probe) => (2, probe, CONTROL_LEN),
        };
        let mut bytes = vec![0; len];
        (bytes[0], bytes[6], bytes[40]) = (0x60, CONTROL_PROTOCOL, kind);
        set_word(&mut bytes, 4, (len - 40) as u16);
        set_word(&mut bytes, 41, probe.size);
        bytes[43..47].copy_from_slice(&probe.candidate.to_be_bytes());
        bytes[47..55].copy_from_slice(&probe.sent.to_be_bytes());
        bytes
    }

    #[inline]
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        if bytes.len() < CONTROL_LEN || (bytes[0], bytes[6]) != (0x60, CONTROL_PROTOCOL) {
            return None;
        }
        let (candidate, sent) = (u32::from_be_bytes(array(bytes, 43)), u64::from_be_bytes(array(bytes, 47)));
        let probe = Probe { size: word(bytes, 41), candidate, sent };
        match bytes[40] {
            1 => Some(Self::Probe(probe)),
            2 => Some(Self::Echo(probe)),
            _ => None,
        }
    }
}

/// The datagram whose source a neighbour was asked to report.
pub(crate) fn mirror(token: u64) -> Vec<u8> {
    [&[MIRROR][..], &token.to_be_bytes()].concat()
}

pub(crate) fn mirror_token(datagram: &[u8]) -> Option<u64> {
    Some(u64::from_be_bytes(datagram.strip_prefix(&[MIRROR])?.try_into().ok()?))
}

/// Cuts a WireGuard data message that the path cannot carry whole. IP fragments would often be dropped.
pub(crate) fn pieces(message: &[u8], size: usize) -> impl Iterator<Item = Vec<u8>> {
    let count = message.len().div_ceil(size - PIECE_HEADER);
    // The receiver's index and the low half of the counter name the message.
    let name = &message[4..12];
    let chunks = message.chunks(message.len().div_ceil(count)).enumerate();
    chunks.map(move |(index, chunk)| [&[PIECE, index as u8, count as u8, 0], name, chunk].concat())
}

/// Joins pieces. They are not authenticated until joined, so few are kept.
#[derive(Default)]
pub(crate) struct Joiner(VecDeque<Unfinished>);

struct Unfinished {
    name: (Path, [u8; 8], usize),
    pieces: [Option<Vec<u8>>; MAX_PIECES],
}

impl Joiner {
    /// `is_open` tells whether a tunnel has an index. Only those who know one can take a place from its pieces.
    pub fn add(&mut self, from: Path, piece: &[u8], is_open: impl Fn(u32) -> bool) -> Option<Vec<u8>> {
        let (header, chunk) = piece.split_at_checked(PIECE_HEADER)?;
        let (index, count) = (usize::from(header[1]), usize::from(header[2]));
        if index >= count || count > MAX_PIECES || !is_open(u32::from_le_bytes(array(header, 4)) >> 8) {
            return None;
        }
        let name = (from, array(header, 4), count);
        let at = self.0.iter().position(|it| it.name == name).unwrap_or_else(|| {
            if self.0.len() == MAX_UNFINISHED {
                self.0.pop_front();
            }
            self.0.push_back(Unfinished { name, pieces: Default::default() });
            self.0.len() - 1
        });
        let pieces = &mut self.0[at].pieces;
        pieces[index] = Some(chunk.into());
        if pieces[..count].iter().any(Option::is_none) {
            return None;
        }
        Some(self.0.remove(at)?.pieces.into_iter().flatten().flatten().collect())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::plane::paths::SMALLEST;

    #[test]
    fn pieces_for_no_tunnel_displace_none_of_a_tunnels() {
        let message = |index: u8| [&[4, 0, 0, 0, 0, index, 0, 0][..], &[9; 992]].concat();
        let (mut joiner, halves) =
            (Joiner::default(), |index| pieces(&message(index), SMALLEST).collect::<Vec<_>>());
        for index in 1..=200 {
            assert_eq!(joiner.add(Path::Relay, &halves(index)[0], |index| index == 1), None);
        }
        assert_eq!(joiner.add(Path::Relay, &halves(1)[1], |index| index == 1), Some(message(1)));
    }

    proptest! {
        #[test]
        fn pieces_fit_the_path_and_join_in_any_order(
            message in prop::collection::vec(any::<u8>(), SMALLEST..=MAX_DATAGRAM),
            size in SMALLEST..1472,
            noise in prop::collection::vec(prop::collection::vec(0..5u8, 0..20), 0..100),
            turn in 0..4usize,
        ) {
            let mut joiner = Joiner::default();
            for piece in noise {
                joiner.add(Path::Relay, &piece, |_| true);
            }
            prop_assert!(joiner.0.len() <= MAX_UNFINISHED);
            let mut pieces: Vec<_> = pieces(&message, size).collect();
            prop_assert!(pieces.iter().all(|piece| piece.len() <= size));
            let turn = turn % pieces.len();
            pieces.rotate_left(turn);
            let joined: Vec<_> = pieces.iter().filter_map(|piece| joiner.add(Path::Relay, piece, |_| true)).collect();
            prop_assert_eq!(joined, [message]);
        }
    }
}
