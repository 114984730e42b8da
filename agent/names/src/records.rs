//! Names and record data from plain values.

use std::borrow::Cow;
use std::net::IpAddr;

use hickory_proto::rr::rdata::{NULL, SOA, TXT};
use hickory_proto::rr::{Name, RData, RecordType};

use crate::Location;

/// Seconds for which a room's own names may be cached.
pub(crate) const LOCAL_TTL: u32 = 5;
/// Seconds for an answer that a rule can change: far and exposed names, and "no such name".
pub(crate) const BRIEF_TTL: u32 = 1;

/// The largest UDP reply that crosses any IPv6 path unfragmented.
pub(crate) const MAX_DATAGRAM: u16 = 1232;
pub(crate) const MAX_LABEL: usize = 63;

const LOC: u16 = 29;
const EUI48: u16 = 108;
const EUI64: u16 = 109;

/// The absolute name with these dot-separated labels, unless it is empty or too long.
pub(crate) fn name(text: &str) -> Option<Name> {
    Name::from_labels(text.trim_end_matches('.').split('.').map(str::as_bytes)).ok()
}

/// `labels` in front of `base`, unless that is too long.
pub(crate) fn under<'a>(labels: impl IntoIterator<Item = &'a [u8]>, base: &'a Name) -> Option<Name> {
    Name::from_labels(labels.into_iter().chain(base.iter())).ok()
}

/// As much of `text` as fits in `bytes`.
pub(crate) fn clip(text: &str, bytes: usize) -> &str {
    &text[..text.floor_char_boundary(bytes)]
}

/// `text` in at most `bytes`. What is cut off becomes a checksum, so that different texts stay different.
pub(crate) fn shorten(text: &str, bytes: usize) -> Cow<'_, str> {
    if text.len() <= bytes {
        return text.into();
    }
    let sum =
        text.bytes().fold(0x811c_9dc5_u32, |sum, byte| (sum ^ u32::from(byte)).wrapping_mul(0x0100_0193));
    format!("{}-{:06x}", clip(text, bytes.saturating_sub(7)), sum >> 8).into()
}

/// The address whose reverse name this is.
pub(crate) fn reversed(name: &Name) -> Option<IpAddr> {
    name.iter().next_back().filter(|top| top.eq_ignore_ascii_case(b"arpa"))?;
    name.parse_arpa_name().ok().filter(|net| net.prefix_len() == net.max_prefix_len()).map(|net| net.addr())
}

/// `name` from the label after the last that begins with an underscore: the host or zone of a service.
pub(crate) fn without_service(name: &Name) -> Name {
    name.trim_to(name.iter().rev().take_while(|label| !label.starts_with(b"_")).count())
}

/// The name of a zone's server. No spatial label begins with an underscore, so it collides with none.
pub(crate) fn server_of(zone: &Name) -> Name {
    under([&b"_ns"[..]], zone).unwrap_or_else(|| zone.clone())
}

/// Where DNS-SD lists the types of service under `base`.
pub(crate) fn kinds_of(base: &Name) -> Option<Name> {
    under([&b"_services"[..], b"_dns-sd", b"_udp"], base)
}

pub(crate) fn soa(zone: &Name) -> RData {
    RData::SOA(SOA::new(server_of(zone), Name::root(), 1, 60, 10, 600, BRIEF_TTL))
}

pub(crate) fn address(address: IpAddr) -> RData {
    match address {
        IpAddr::V4(address) => RData::A(address.into()),
        IpAddr::V6(address) => RData::AAAA(address.into()),
    }
}

/// A TXT record holds at least one string, and each of at most 255 bytes.
pub(crate) fn txt<'a>(strings: impl IntoIterator<Item = &'a [u8]>) -> Option<RData> {
    let mut strings: Vec<&[u8]> = strings.into_iter().filter(|string| string.len() <= 255).collect();
    if strings.is_empty() {
        strings.push(b"");
    }
    TXT::try_new(strings.into_iter()).ok().map(RData::TXT)
}

/// RFC 1876, for a thing a metre across that is placed to within 10 m.
pub(crate) fn loc(Location { lat, lon, altitude }: Location) -> Option<RData> {
    if !(lat.abs() <= 90.0 && lon.abs() <= 180.0 && altitude.abs() <= 100_000.0) {
        return None;
    }
    let angle = |degrees: f64| ((degrees * 3_600_000.0).round() + 2f64.powi(31)) as u32;
    let height = ((altitude + 100_000.0) * 100.0).round() as u32;
    let mut bytes = vec![0, 0x12, 0x13, 0x13];
    bytes.extend([angle(lat), angle(lon), height].into_iter().flat_map(u32::to_be_bytes));
    Some(opaque(LOC, bytes))
}

/// RFC 7043: a Bluetooth address is an EUI-48, and a Zigbee address an EUI-64.
pub(crate) fn radio(property: &str, value: &str) -> Option<RData> {
    let (code, length) = match property {
        "bluetooth" => (EUI48, 6),
        "zigbee" => (EUI64, 8),
        _ => return None,
    };
    let digits = value.trim().trim_start_matches("0x").replace([':', '-'], "");
    if digits.len() != 2 * length || !digits.bytes().all(|digit| digit.is_ascii_hexdigit()) {
        return None;
    }
    let number = u64::from_str_radix(&digits, 16).ok()?;
    Some(opaque(code, number.to_be_bytes()[8 - length..].to_vec()))
}

pub(crate) fn opaque(code: u16, bytes: Vec<u8>) -> RData {
    RData::Unknown { code: RecordType::from(code), rdata: NULL::with(bytes) }
}
