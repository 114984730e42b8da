//! Browses a far room through its tunnel, with unicast DNS-SD, and renames what it finds for `.local`.

use hickory_proto::rr::rdata::SRV;
use hickory_proto::rr::{Name, RData, Record, RecordType};

use super::advert::{MAX_TXT_BYTES, advert};
use crate::ask::{Heard, Opening};
use crate::records::{self, MAX_LABEL, clip, shorten};

const MAX_SERVICES: usize = 32;
const MAX_ADDRESSES: usize = 4;

/// The records to announce, or `None` if the far gateway did not answer. `room` tells far rooms apart in a menu.
pub(super) async fn far_records(opening: &Opening, room: &str) -> Option<Vec<Record>> {
    let zone = opening.zone.as_ref()?;
    let mut found = Vec::new();
    let mut budget = MAX_SERVICES;
    for kind in pointers(opening, &records::kinds_of(zone)?).await?.iter().take(MAX_SERVICES) {
        for instance in pointers(opening, kind).await?.iter().take(budget) {
            budget -= 1;
            let Some(RData::SRV(service)) = ask(opening, instance, RecordType::SRV).await?.pop() else {
                continue;
            };
            let txt = ask(opening, instance, RecordType::TXT).await?.pop();
            let mut addresses = Vec::new();
            for family in [RecordType::AAAA, RecordType::A] {
                addresses
                    .extend(ask(opening, &service.target, family).await?.into_iter().take(MAX_ADDRESSES));
            }
            for record in renamed(opening, room, instance, &service, txt, addresses).unwrap_or_default() {
                if !found.contains(&record) {
                    found.push(record);
                }
            }
        }
    }
    Some(found)
}

fn renamed(
    opening: &Opening,
    room: &str,
    instance: &Name,
    service: &SRV,
    txt: Option<RData>,
    addresses: Vec<RData>,
) -> Option<Vec<Record>> {
    let mut labels = instance.iter();
    let (title, kind, transport) = (labels.next()?, labels.next()?, labels.next()?);
    if addresses.is_empty() || !kind.starts_with(b"_") || !matches!(transport, b"_tcp" | b"_udp") {
        return None;
    }
    // The far room chooses only the start of each name, so it cannot take the name of a device here.
    let ending = format!(" ({})", clip(room, 30));
    let title = format!("{}{ending}", shorten(&String::from_utf8_lossy(title), MAX_LABEL - ending.len()));
    let depth = service.target.iter().len().checked_sub(opening.zone.as_ref()?.iter().len())?;
    let device: Vec<_> = service.target.iter().take(depth.max(1)).map(String::from_utf8_lossy).collect();
    let [_, _, high, low, ..] = opening.far.prefix.addr().segments();
    let host = format!("{}-{high:04x}{low:04x}", shorten(&device.join("-"), 54));
    let txt = txt.filter(|txt| match txt {
        RData::TXT(txt) => txt.txt_data.iter().map(|string| string.len() + 1).sum::<usize>() <= MAX_TXT_BYTES,
        _ => false,
    });
    advert([kind, transport], &title, &host, service.port, txt.or_else(|| records::txt([]))?, addresses)
}

async fn pointers(opening: &Opening, name: &Name) -> Option<Vec<Name>> {
    let targets = ask(opening, name, RecordType::PTR).await?.into_iter().filter_map(|data| match data {
        RData::PTR(target) => Some(target.0),
        _ => None,
    });
    Some(targets.collect())
}

async fn ask(opening: &Opening, name: &Name, kind: RecordType) -> Option<Vec<RData>> {
    match opening.ask(name, kind).await {
        Heard::Records(records) => Some(
            records.into_iter().map(|record| record.data).filter(|data| data.record_type() == kind).collect(),
        ),
        Heard::Nothing(..) => Some(Vec::new()),
        Heard::Failure => None,
    }
}
