//! Puts records into packets that fit the link.

use std::collections::BTreeSet;

use hickory_proto::op::{Message, MessageType, OpCode, Query};
use hickory_proto::rr::{Name, RData, Record, RecordType};
use hickory_proto::serialize::binary::BinEncodable;

use crate::mdns::advert::unique;
use crate::records;

pub(super) const NSEC: RecordType = RecordType::NSEC;
const MAX_PACKET: usize = 1440;
/// A one-shot resolver hears no goodbye, so it must not keep an answer (RFC 6762, 6.7).
const ONE_SHOT_TTL: u32 = 1;

/// Responses with `answers`. Where there is space, each also has what a client would ask for next, out of `all`.
pub(super) fn responses(answers: &[Record], all: &[&Record]) -> Vec<Vec<u8>> {
    let message = response(0, answers.to_vec(), additionals(answers, all));
    match (encode(&message), answers) {
        (_, []) => Vec::new(),
        (bytes, _) if bytes.len() <= MAX_PACKET => vec![bytes],
        // A packet that needs fragments may hold only one record (RFC 6762, 17).
        (_, [_]) => vec![encode(&response(0, answers.to_vec(), Vec::new()))],
        _ => answers.chunks(answers.len().div_ceil(2)).flat_map(|half| responses(half, all)).collect(),
    }
}

/// One reply in plain DNS, for a resolver that asked from another port than mDNS's.
pub(super) fn one_shot(query: &Message, answers: &[Record], all: &[&Record]) -> Vec<u8> {
    let mut reply = response(query.metadata.id, answers.to_vec(), additionals(answers, all));
    reply.queries.clone_from(&query.queries);
    for record in reply.answers.iter_mut().chain(&mut reply.additionals) {
        (record.ttl, record.mdns_cache_flush) = (ONE_SHOT_TTL, false);
    }
    loop {
        let bytes = encode(&reply);
        if bytes.len() <= MAX_PACKET || (reply.additionals.is_empty() && reply.answers.len() == 1) {
            return bytes;
        }
        if reply.additionals.is_empty() {
            reply.answers.truncate(reply.answers.len() / 2);
            reply.metadata.truncation = true;
        }
        reply.additionals.truncate(reply.additionals.len() / 2);
    }
}

/// Asks whether anyone has a name, with the records that it is to have.
pub(super) fn probe(mut records: Vec<Record>) -> Vec<u8> {
    let mut message = Message::new(0, MessageType::Query, OpCode::Query);
    // It does not ask for a unicast reply, which would go to whichever program on the host has the port (RFC 6762, 15.1).
    message.queries.extend(records.first().map(|record| Query::query(record.name.clone(), RecordType::ANY)));
    records.iter_mut().for_each(|record| record.mdns_cache_flush = false);
    message.authorities = records;
    encode(&message)
}

/// Says which types a name has, so that nobody waits for an address of the other IP version (RFC 6762, 6.1).
pub(super) fn only_types(name: &Name, records: &[Record]) -> Option<Record> {
    let types: BTreeSet<usize> =
        records.iter().map(|record| u16::from(record.record_type()).into()).collect();
    let mut bitmap = vec![0u8; types.last()? / 8 + 1];
    types.iter().for_each(|kind| bitmap[kind / 8] |= 0x80 >> (kind % 8));
    let data = [name.to_bytes().ok()?, vec![0, bitmap.len() as u8], bitmap].concat();
    Some(unique(name, records::opaque(NSEC.into(), data)))
}

/// RFC 6763, 12: an instance's SRV and TXT go with its PTR, and a host's addresses with an SRV or with each other.
fn additionals(answers: &[Record], all: &[&Record]) -> Vec<Record> {
    let mut found = answers.to_vec();
    let mut next = 0;
    while let Some(record) = found.get(next) {
        next += 1;
        let target = match &record.data {
            RData::PTR(instance) => instance.0.clone(),
            RData::SRV(service) => service.target.clone(),
            RData::A(_) | RData::AAAA(_) => record.name.clone(),
            _ => continue,
        };
        let at_target = || all.iter().copied().filter(|it| it.mdns_cache_flush && it.name == target);
        let lacks_a_version = at_target().any(|it| it.record_type() == RecordType::A)
            != at_target().any(|it| it.record_type() == RecordType::AAAA);
        for record in at_target().filter(|it| it.record_type() != NSEC || lacks_a_version) {
            if !found.contains(record) {
                found.push(record.clone());
            }
        }
    }
    found.split_off(answers.len())
}

fn response(id: u16, answers: Vec<Record>, additionals: Vec<Record>) -> Message {
    let mut message = Message::response(id, OpCode::Query);
    (message.metadata.authoritative, message.answers, message.additionals) = (true, answers, additionals);
    message
}

fn encode(message: &Message) -> Vec<u8> {
    message.to_vec().unwrap_or_default()
}
