//! The records with which one service is announced in `.local`.

use std::net::IpAddr;

use hickory_proto::rr::rdata::{PTR, SRV};
use hickory_proto::rr::{DNSClass, Name, RData, Record};

use crate::Service;
use crate::records::{self, MAX_LABEL, shorten, under};

/// Short, so that the menus of the room empty soon even if the agent dies with no goodbye.
const TTL: u32 = 30;
/// What fits in the largest mDNS packet (RFC 6763, 6.1).
pub(super) const MAX_TXT_BYTES: usize = 8900;
/// Class IN with mDNS's bit for "this replaces what you have cached".
const UNIQUE: DNSClass = DNSClass::Unknown(0x8001);

/// `cast.room-101.…` is the host `cast-room-101.local`, and `cast (room-101)` in a menu.
pub(crate) fn own(name: &str, addresses: &[IpAddr], services: &[Service]) -> Vec<Record> {
    let mut labels = name.split('.');
    let (label, place) = (labels.next().unwrap_or_default(), labels.next().unwrap_or_default());
    let (host, title) = (format!("{label}-{place}"), format!("{label} ({place})"));
    let adverts = services.iter().filter_map(|service| {
        let kind = format!("_{}", service.name);
        let txt = records::txt([format!("name={name}").as_bytes()])?;
        let addresses = addresses.iter().copied().map(records::address).collect();
        let kind = [kind.as_bytes(), service.protocol.label().as_bytes()];
        advert(
            kind,
            &shorten(&title, MAX_LABEL),
            &shorten(&host, MAX_LABEL),
            *service.ports.start(),
            txt,
            addresses,
        )
    });
    adverts.flatten().collect()
}

pub(super) fn advert(
    kind: [&[u8]; 2],
    title: &str,
    host: &str,
    port: u16,
    txt: RData,
    addresses: Vec<RData>,
) -> Option<Vec<Record>> {
    let local = records::name("local")?;
    let (kind, host) = (under(kind, &local)?, under([host.as_bytes()], &local)?);
    let instance = under([title.as_bytes()], &kind)?;
    let shared = |name: Name, target: &Name| Record::from_rdata(name, TTL, RData::PTR(PTR(target.clone())));
    let unique = |name: &Name, data| {
        let mut record = Record::from_rdata(name.clone(), TTL, data);
        record.dns_class = UNIQUE;
        record
    };
    let mut all = vec![
        shared(records::kinds_of(&local)?, &kind),
        shared(kind, &instance),
        unique(&instance, RData::SRV(SRV::new(0, 0, port, host.clone()))),
        unique(&instance, txt),
    ];
    all.extend(addresses.into_iter().map(|address| unique(&host, address)));
    Some(all)
}
