//! DHCP's packets (RFC 2131) and options (RFC 2132).
//!
//! dhcproto's decoder panics on some malformed packets, and its encoder does not keep options in the order
//! that the client asked for. So it makes only the header here.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddrV4};

use dhcproto::Encodable;
use dhcproto::v4::{CLIENT_PORT, Flags, MAGIC, MIN_PACKET_SIZE, Message, MessageType, Opcode, SERVER_PORT};

use crate::room::roster::Mac;

pub(super) const SUBNET_MASK: u8 = 1;
pub(super) const ROUTER: u8 = 3;
pub(super) const RESOLVER: u8 = 6;
const HOST_NAME: u8 = 12;
pub(super) const DOMAIN: u8 = 15;
pub(super) const BROADCAST_ADDRESS: u8 = 28;
pub(super) const REQUESTED_ADDRESS: u8 = 50;
pub(super) const LEASE_TIME: u8 = 51;
const OVERLOAD: u8 = 52;
const MESSAGE_TYPE: u8 = 53;
pub(super) const SERVER: u8 = 54;
const PARAMETERS: u8 = 55;
const MAX_SIZE: u8 = 57;
pub(super) const RENEWAL_TIME: u8 = 58;
pub(super) const REBINDING_TIME: u8 = 59;
pub(super) const CLIENT: u8 = 61;
pub(super) const FQDN: u8 = 81;
const RELAY_INFORMATION: u8 = 82;
pub(super) const SEARCH: u8 = 119;
pub(super) const ROUTES: u8 = 121;
const END: u8 = 255;

const HEADER: usize = 240;
/// The flags of option 81 (RFC 4702, 2.1).
const SERVER_UPDATES: u8 = 1;
const OVERRIDDEN: u8 = 2;
const WIRE_FORMAT: u8 = 4;

pub(super) struct Request {
    pub kind: MessageType,
    pub mac: Mac,
    /// The address that the client is using.
    pub current: Ipv4Addr,
    pub relay: Option<Ipv4Addr>,
    id: u32,
    flags: Flags,
    options: BTreeMap<u8, Vec<u8>>,
}

impl Request {
    pub fn read(packet: &[u8]) -> Option<Self> {
        let (header, rest) = packet.split_at_checked(HEADER)?;
        let word =
            |at: usize| u32::from_be_bytes([header[at], header[at + 1], header[at + 2], header[at + 3]]);
        let request_over_ethernet = [1, 1, 6];
        if header[..3] != request_over_ethernet || header[236..] != MAGIC {
            return None;
        }
        let mut options = BTreeMap::new();
        read_options(rest, &mut options)?;
        // Options may spill into the fields for a file's name and a server's, in that order.
        let overload = options.get(&OVERLOAD).and_then(|value| value.first().copied()).unwrap_or(0);
        for (_, field) in [(1, 108..236), (2, 44..108)].into_iter().filter(|(bit, _)| overload & bit != 0) {
            read_options(&header[field], &mut options)?;
        }
        Some(Self {
            kind: (*options.get(&MESSAGE_TYPE)?.first()?).into(),
            mac: Mac::new(&header[28..34])?,
            current: word(12).into(),
            relay: (word(24) != 0).then(|| word(24).into()),
            id: word(4),
            flags: Flags::new(word(8) as u16),
            options,
        })
    }

    pub fn option(&self, code: u8) -> Option<&[u8]> {
        self.options.get(&code).map(Vec::as_slice).filter(|value| !value.is_empty())
    }

    pub fn address(&self, code: u8) -> Option<Ipv4Addr> {
        <[u8; 4]>::try_from(self.option(code)?).ok().map(Ipv4Addr::from)
    }

    pub fn asks_for(&self, code: u8) -> bool {
        self.option(PARAMETERS).is_some_and(|codes| codes.contains(&code))
    }

    /// Windows and systemd may give it only in option 81, which goes first (RFC 4702, 4).
    pub fn hostname(&self) -> Option<String> {
        let qualified = match self.option(FQDN) {
            Some([flags, _, _, length, rest @ ..]) if flags & WIRE_FORMAT != 0 => {
                rest.get(..usize::from(*length))
            }
            Some([_, _, _, text @ ..]) => Some(text),
            _ => None,
        };
        let name = qualified.filter(|name| !name.is_empty()).or(self.option(HOST_NAME))?;
        Some(String::from_utf8_lossy(name).into_owned())
    }

    /// Option 81 for a reply: the server has put `name` into DNS, whether or not the client asked it to.
    pub fn named(&self, name: &str) -> Option<Vec<u8>> {
        let asked = *self.option(FQDN)?.first()?;
        let flags =
            SERVER_UPDATES | asked & WIRE_FORMAT | if asked & SERVER_UPDATES == 0 { OVERRIDDEN } else { 0 };
        let name = if asked & WIRE_FORMAT == 0 { name.into() } else { labels(name) };
        Some([&[flags, 255, 255][..], &name].concat())
    }

    /// A packet and where to send it. `options` come most needed first, since not all may fit.
    pub fn reply(
        &self,
        kind: MessageType,
        leased: Option<Ipv4Addr>,
        options: Vec<(u8, Vec<u8>)>,
    ) -> Option<(Vec<u8>, SocketAddrV4)> {
        let none = Ipv4Addr::UNSPECIFIED;
        let current = if kind == MessageType::Ack { self.current } else { none };
        let (leased, relay) = (leased.unwrap_or(none), self.relay.unwrap_or(none));
        let mut message = Message::new_with_id(self.id, current, leased, none, relay, &self.mac.0);
        let refused_from_afar = kind == MessageType::Nak && self.relay.is_some();
        let flags = if refused_from_afar { self.flags.set_broadcast() } else { self.flags };
        let mut packet = message.set_opcode(Opcode::BootReply).set_flags(flags).to_vec().ok()?;
        packet.truncate(HEADER);
        packet.extend([MESSAGE_TYPE, 1, kind.into()]);

        // The client's identifier comes back (RFC 6842), and so does the relay's own option, last (RFC 3046).
        let echoed = [CLIENT, RELAY_INFORMATION].map(|code| Some((code, self.option(code)?.to_vec())));
        let mut options = options.into_iter();
        let first = options.next();
        let most = self.option(MAX_SIZE).and_then(|size| size.try_into().ok()).map_or(0, u16::from_be_bytes);
        // The size counts the IP and UDP headers.
        let mut room = usize::from(most.clamp(576, 1500)) - 28 - packet.len() - 1;
        let all = first.into_iter().chain(echoed.into_iter().flatten()).chain(options);
        let mut fitting: Vec<_> = all
            .map(|(code, value)| (code, write_option(code, &value)))
            .filter(|(_, bytes)| room.checked_sub(bytes.len()).inspect(|left| room = *left).is_some())
            .collect();
        // In the client's order, but with the mask before the router (RFC 2132, 3.3 and 9.8).
        let asked = self.option(PARAMETERS).unwrap_or_default();
        fitting.sort_by_key(|(code, _)| {
            (*code == RELAY_INFORMATION, *code != SUBNET_MASK, asked.iter().position(|asked| asked == code))
        });
        packet.extend(fitting.into_iter().flat_map(|(_, bytes)| bytes).chain([END]));
        packet.resize(packet.len().max(MIN_PACKET_SIZE), 0);

        // A client with no address yet is reached by broadcast, which also passes a repeater that hides it.
        let to = match self.relay {
            Some(relay) => SocketAddrV4::new(relay, SERVER_PORT),
            None if current == none => SocketAddrV4::new(Ipv4Addr::BROADCAST, CLIENT_PORT),
            None => SocketAddrV4::new(current, CLIENT_PORT),
        };
        Some((packet, to))
    }
}

/// A domain name as DNS writes it: each label after its length, and then an empty one.
pub(in crate::room) fn labels(name: &str) -> Vec<u8> {
    name.split('.')
        .chain([""])
        .flat_map(|label| [label.len() as u8].into_iter().chain(label.bytes()))
        .collect()
}

/// An option that comes several times is one long one (RFC 3396).
fn read_options(mut rest: &[u8], options: &mut BTreeMap<u8, Vec<u8>>) -> Option<()> {
    loop {
        rest = match *rest {
            [] | [END, ..] => return Some(()),
            [0, ref tail @ ..] => tail,
            [code, length, ref tail @ ..] => {
                let (value, tail) = tail.split_at_checked(length.into())?;
                options.entry(code).or_default().extend(value);
                tail
            }
            _ => return None,
        };
    }
}

fn write_option(code: u8, value: &[u8]) -> Vec<u8> {
    value.chunks(255).flat_map(|part| [&[code, part.len() as u8], part].concat()).collect()
}
