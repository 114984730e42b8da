//! Browses a far room through its tunnel, with unicast DNS-SD.

use hickory_proto::rr::rdata::SRV;
use hickory_proto::rr::{Name, RData, RecordType};

use super::advert::{Advert, is_kind, within_one_packet};
use crate::ask::{Heard, Opening};
use crate::records;

const MAX_SERVICES: usize = 32;
const MAX_ADDRESSES: usize = 4;

/// What to announce, or `None` if the far gateway did not answer. `room` tells far rooms apart in a menu.
pub(super) async fn far_adverts(opening: &Opening, room: &str) -> Option<Vec<Advert>> {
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
            found.extend(advert(opening, room, instance, &service, txt, &addresses));
        }
    }
    Some(found)
}

fn advert(
    opening: &Opening,
    room: &str,
    instance: &Name,
    service: &SRV,
    txt: Option<RData>,
    addresses: &[RData],
) -> Option<Advert> {
    let mut labels = instance.iter().map(String::from_utf8_lossy);
    let (title, kind) =
        (labels.next()?, format!("{}.{}", labels.next()?, labels.next()?).to_ascii_lowercase());
    if addresses.is_empty() || !is_kind(&kind) {
        return None;
    }
    // The far room chooses only the start of a host's name, so it cannot take that of a device here.
    let depth = service.target.iter().len().checked_sub(opening.zone.as_ref()?.iter().len())?;
    let device: Vec<_> = service.target.iter().take(depth.max(1)).map(String::from_utf8_lossy).collect();
    let device = device.join("-").replace(|letter: char| !letter.is_ascii_alphanumeric(), "-");
    let [_, _, high, low, ..] = opening.far.prefix.addr().segments();
    let txt = match txt {
        Some(RData::TXT(txt)) => within_one_packet(txt.txt_data.iter().map(|string| string.to_vec())),
        _ => Vec::new(),
    };
    Some(Advert {
        kind,
        title: title.into(),
        room: room.into(),
        host: format!("{}-{high:04x}{low:04x}", records::shorten(&device, 54)),
        port: service.port,
        txt,
        addresses: addresses.iter().filter_map(RData::ip_addr).collect(),
    })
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
