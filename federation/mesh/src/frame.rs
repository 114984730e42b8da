//! The frames of a connection's control stream. Their version is in the stream's protocol name.

use std::net::SocketAddr;

use bytes::{Buf, BufMut, Bytes};

use crate::Key;

/// The most addresses that a peer may tell of.
pub(crate) const MAX_ADDRESSES: usize = 16;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Frame {
    /// The first frame. Connections whose `session` is the same carry one session.
    Hello {
        session: u64,
        card: Bytes,
    },
    /// Where the sender sees the receiver's UDP port: the outside of its NAT.
    SeenAt(SocketAddr),
    /// Where the sender listens.
    Listening(Vec<SocketAddr>),
    /// Where others see the sender.
    Outside(Vec<SocketAddr>),
    Message {
        number: u64,
        bytes: Bytes,
    },
    /// `received` counts messages; `stamp` comes back in the pong.
    Ping {
        received: u64,
        stamp: u64,
    },
    Pong {
        stamp: u64,
    },
    /// Asks a relay for the key behind a name.
    Find {
        name: String,
    },
    Found {
        key: Key,
        name: String,
    },
}

impl Frame {
    pub(crate) fn encode(&self) -> Bytes {
        let (tag, numbers, tail): (u8, &[u64], &[u8]) = match self {
            Self::Hello { session, card } => (0, &[*session], card),
            Self::SeenAt(address) => (1, &[], &address.to_string().into_bytes()),
            Self::Listening(addresses) => (2, &[], &write_addresses(addresses)),
            Self::Outside(addresses) => (8, &[], &write_addresses(addresses)),
            Self::Message { number, bytes } => (3, &[*number], bytes),
            Self::Ping { received, stamp } => (4, &[*received, *stamp], &[]),
            Self::Pong { stamp } => (5, &[*stamp], &[]),
            Self::Find { name } => (6, &[], name.as_bytes()),
            Self::Found { key, name } => (7, &[], &[key, name.as_bytes()].concat()),
        };
        let mut out = Vec::with_capacity(1 + 8 * numbers.len() + tail.len());
        out.put_u8(tag);
        numbers.iter().for_each(|number| out.put_u64(*number));
        out.put_slice(tail);
        out.into()
    }

    pub(crate) fn decode(mut bytes: Bytes) -> Option<Self> {
        Some(match bytes.try_get_u8().ok()? {
            0 => Self::Hello { session: bytes.try_get_u64().ok()?, card: bytes },
            1 => Self::SeenAt(str::from_utf8(&bytes).ok()?.parse().ok()?),
            2 => Self::Listening(read_addresses(&bytes)?),
            3 => Self::Message { number: bytes.try_get_u64().ok()?, bytes },
            4 => Self::Ping { received: bytes.try_get_u64().ok()?, stamp: bytes.try_get_u64().ok()? },
            5 => Self::Pong { stamp: bytes.try_get_u64().ok()? },
            6 => Self::Find { name: str::from_utf8(&bytes).ok()?.to_owned() },
            7 => {
                let (key, name) = bytes.split_first_chunk()?;
                Self::Found { key: *key, name: str::from_utf8(name).ok()?.to_owned() }
            }
            8 => Self::Outside(read_addresses(&bytes)?),
            _ => return None,
        })
    }
}

fn write_addresses(addresses: &[SocketAddr]) -> Vec<u8> {
    addresses.iter().flat_map(|address| format!("{address} ").into_bytes()).collect()
}

fn read_addresses(bytes: &[u8]) -> Option<Vec<SocketAddr>> {
    str::from_utf8(bytes).ok()?.split_whitespace().take(MAX_ADDRESSES).map(|word| word.parse().ok()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frames_survive_the_wire_and_a_cut_one_is_never_taken_for_the_whole() {
        let address = "[fd00::1]:7420".parse().unwrap();
        for frame in [
            Frame::Hello { session: 7, card: "card".into() },
            Frame::SeenAt(address),
            Frame::Outside(vec![address]),
            Frame::Listening(vec![address, "10.0.0.1:443".parse().unwrap()]),
            Frame::Message { number: 1, bytes: "delta".into() },
            Frame::Ping { received: 2, stamp: 3 },
            Frame::Pong { stamp: 3 },
            Frame::Find { name: "zürich".into() },
            Frame::Found { key: [9; 32], name: "zürich".into() },
        ] {
            let bytes = frame.encode();
            assert_eq!(Frame::decode(bytes.clone()).as_ref(), Some(&frame));
            for length in 0..bytes.len() - 1 {
                assert_ne!(Frame::decode(bytes.slice(..length)).as_ref(), Some(&frame));
            }
        }
    }
}
