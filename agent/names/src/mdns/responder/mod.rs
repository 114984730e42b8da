//! An mDNS responder (RFC 6762), without IO.
//!
//! mdns-sd cannot do this: it leaves out every address that is not on the link.

mod claims;
mod packets;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use hickory_proto::op::{Message, MessageType, OpCode, Query, ResponseCode};
use hickory_proto::rr::{DNSClass, Name, RData, Record, RecordType};

use self::claims::{BETWEEN_PROBES, Claims};
use self::packets::NSEC;
use super::advert::{Advert, CAST, TTL, local};
use super::socket::PORT;

/// Announcements and goodbyes are repeated after it, and no record is multicast more often.
const SECOND: Duration = Duration::from_secs(1);
const MAX_APPS: usize = 8;
/// Each new app changes what is announced, which a stream of made-up ones must not keep the agent busy with.
const BETWEEN_APPS: Duration = Duration::from_millis(250);
/// IPv4 and IPv6 count as two links, since a device may listen on only one.
const LINKS: [usize; 2] = [0, 1];

#[derive(Default)]
pub(super) struct Responder {
    adverts: Vec<Advert>,
    /// Android looks for Cast receivers under a subtype for each app, and asks the receiver about the app anyway.
    apps: VecDeque<Name>,
    last_app: Option<Instant>,
    claims: Claims,
    /// The records of the adverts whose names are won.
    live: Vec<Live>,
    /// Goodbyes that are to be said once more.
    leaving: Vec<(Instant, Record)>,
    outbox: VecDeque<Packet>,
}

pub(super) struct Packet {
    pub link: usize,
    /// `None` is the link's group.
    pub to: Option<SocketAddr>,
    pub bytes: Vec<u8>,
}

struct Live {
    record: Record,
    links: [Schedule; 2],
}

#[derive(Clone, Copy, Default)]
struct Schedule {
    sent: Option<Instant>,
    due: Option<Instant>,
    /// The only one who waits for it, and so can still say that it knows it.
    asker: Option<IpAddr>,
    /// How many more times it goes out unasked.
    announcements: u8,
}

impl Responder {
    /// Replaces what is announced. `chance` is a random number, here and below.
    pub fn handle_adverts(&mut self, adverts: Vec<Advert>, now: Instant, chance: u32) {
        if self.adverts != adverts {
            self.adverts = adverts;
            self.refresh(now, now + millis(0..250, chance));
        }
    }

    pub fn handle_packet(&mut self, bytes: &[u8], source: SocketAddr, now: Instant, chance: u32) {
        if self.adverts.is_empty() {
            return;
        }
        let Ok(message) = Message::from_vec(bytes) else { return };
        if (message.metadata.op_code, message.metadata.response_code)
            != (OpCode::Query, ResponseCode::NoError)
        {
            return;
        }
        match message.metadata.message_type {
            MessageType::Query => self.handle_query(&message, source, now, chance),
            MessageType::Response if source.port() == PORT => {
                self.handle_response(&message, source, now, chance)
            }
            MessageType::Response => {}
        }
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        let (probes, any_won) = self.claims.handle_timeout(now);
        probes.into_iter().for_each(|records| self.multicast(vec![packets::probe(records)]));
        if any_won {
            self.refresh(now, now);
        }
        let leaving: Vec<_> = self.leaving.extract_if(.., |(due, _)| *due <= now).map(|(_, it)| it).collect();
        self.multicast(packets::responses(&leaving, &[]));
        for link in LINKS {
            let due = self.whole_sets(|live| live.links[link].due.is_some_and(|due| due <= now));
            for live in self.live.iter_mut().filter(|live| due.contains(&live.record)) {
                let announcements = live.links[link].announcements.saturating_sub(1);
                let due = (announcements > 0).then_some(now + SECOND);
                live.links[link] = Schedule { sent: Some(now), due, asker: None, announcements };
            }
            let rested =
                self.live.iter().filter(|live| live.links[link].sent.is_none_or(|at| now >= at + SECOND));
            let responses = packets::responses(&due, &rested.map(|live| &live.record).collect::<Vec<_>>());
            self.outbox.extend(responses.into_iter().map(|bytes| Packet { link, to: None, bytes }));
        }
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        let answers = self.live.iter().flat_map(|live| &live.links).filter_map(|schedule| schedule.due);
        answers.chain(self.leaving.iter().map(|(due, _)| *due)).chain(self.claims.poll_timeout()).min()
    }

    pub fn poll_transmit(&mut self) -> Option<Packet> {
        self.outbox.pop_front()
    }

    fn handle_query(&mut self, query: &Message, source: SocketAddr, now: Instant, chance: u32) {
        let link = usize::from(source.is_ipv6());
        self.claims.handle_probe(&query.authorities, now);
        self.note_apps(query, now);
        // The asker lists what it knows, and may go on doing so in further packets (7.1 and 7.2).
        let is_known =
            |record: &Record| query.answers.iter().any(|held| held == record && held.ttl >= TTL / 2);
        for live in self.live.iter_mut().filter(|live| live.links[link].asker == Some(source.ip())) {
            if is_known(&live.record) {
                (live.links[link].due, live.links[link].asker) = (None, None);
            }
        }
        let (is_one_shot, is_probe) = (source.port() != PORT, !query.authorities.is_empty());
        let mut direct = Vec::new();
        for question in &query.queries {
            for index in self.answers_to(question) {
                let Live { record, links } = &mut self.live[index];
                let schedule = &mut links[link];
                if is_known(record) {
                    continue;
                }
                // Everybody's cache gains from a multicast, unless there has just been one (5.4).
                let is_fresh = schedule.sent.is_some_and(|sent| now < sent + SECOND * TTL / 4);
                if is_one_shot || (question.mdns_unicast_response && is_fresh) {
                    direct.push(index);
                    continue;
                }
                // Where others may answer too, each waits a while, so that their packets do not collide (6).
                let wait = match query.metadata.truncation {
                    true => millis(400..500, chance),
                    false if is_probe || (record.mdns_cache_flush && query.queries.len() == 1) => {
                        Duration::ZERO
                    }
                    false => millis(20..120, chance),
                };
                let rested =
                    schedule.sent.map_or(now, |sent| sent + if is_probe { BETWEEN_PROBES } else { SECOND });
                let due = rested.max(now + wait);
                schedule.asker =
                    Some(source.ip()).filter(|it| schedule.due.is_none() || schedule.asker == Some(*it));
                schedule.due = Some(schedule.due.map_or(due, |before| before.min(due)));
            }
        }
        if direct.is_empty() {
            return;
        }
        let answers =
            self.whole_sets(|live| direct.iter().any(|index| std::ptr::eq(&self.live[*index], live)));
        let all: Vec<_> = self.live.iter().map(|live| &live.record).collect();
        let replies = if is_one_shot {
            vec![packets::one_shot(query, &answers, &all)]
        } else {
            packets::responses(&answers, &all)
        };
        self.outbox.extend(replies.into_iter().map(|bytes| Packet { link, to: Some(source), bytes }));
    }

    fn handle_response(&mut self, response: &Message, source: SocketAddr, now: Instant, chance: u32) {
        let heard = || response.answers.iter().chain(&response.additionals);
        for live in &mut self.live {
            let schedule = &mut live.links[usize::from(source.is_ipv6())];
            match heard().find(|record| **record == live.record).map(|record| record.ttl) {
                // Another device has given the same answer first (7.4).
                Some(TTL..) if schedule.announcements == 0 => {
                    *schedule = Schedule { sent: Some(now), ..Schedule::default() }
                }
                // Its goodbye would take this responder's record out of caches too (6.6).
                Some(0) => {
                    (schedule.due, schedule.asker) =
                        (Some(schedule.sent.map_or(now, |sent| sent + SECOND)), None)
                }
                _ => {}
            }
        }
        let lost = self.claims.handle_response(heard(), now);
        if !lost.is_empty() {
            // What points at a lost name is now the winner's, so it gets no goodbye.
            self.live
                .retain(|live| !matches!(&live.record.data, RData::PTR(target) if lost.contains(&target.0)));
            self.refresh(now, now + millis(0..250, chance));
        }
    }

    fn note_apps(&mut self, query: &Message, now: Instant) {
        if self.last_app.is_some_and(|at| now < at + BETWEEN_APPS) {
            return;
        }
        let subtypes = local(&format!("_sub.{CAST}"));
        let mut asked = query.queries.iter().map(|question| &question.name);
        if let Some(app) = asked.find(|name| Some(name.base_name()) == subtypes && !self.apps.contains(name))
        {
            self.last_app = Some(now);
            self.apps.push_front(app.clone());
            self.apps.truncate(MAX_APPS);
            self.refresh(now, now);
        }
    }

    /// Indexes into `live`. A name that is this responder's alone also says what it does not have.
    fn answers_to(&self, question: &Query) -> Vec<usize> {
        if ![DNSClass::IN, DNSClass::ANY].contains(&question.query_class) {
            return Vec::new();
        }
        let at_name = (0..self.live.len()).filter(|index| self.live[*index].record.name == question.name);
        let (denial, records): (Vec<_>, Vec<_>) =
            at_name.partition(|it| self.live[*it].record.record_type() == NSEC);
        let asked = |index: &usize| {
            [RecordType::ANY, self.live[*index].record.record_type()].contains(&question.query_type)
        };
        let answers: Vec<_> = records.into_iter().filter(asked).collect();
        if answers.is_empty() { denial } else { answers }
    }

    /// The picked records, and those that they would otherwise flush from a cache (10.2).
    fn whole_sets(&self, picked: impl Fn(&Live) -> bool) -> Vec<Record> {
        let (picked, others): (Vec<_>, Vec<_>) = self.live.iter().partition(|live| picked(live));
        let goes_with = |other: &Record, record: &Record| {
            record.mdns_cache_flush
                && record.record_type() == other.record_type()
                && record.name == other.name
        };
        let others = others
            .into_iter()
            .filter(|other| picked.iter().any(|live| goes_with(&other.record, &live.record)));
        picked.iter().copied().chain(others).map(|live| live.record.clone()).collect()
    }

    /// Makes claims and records agree with the adverts. New names are probed from `start`.
    fn refresh(&mut self, now: Instant, start: Instant) {
        let (conflicts, apps) = (self.claims.conflicts(), Vec::from(self.apps.clone()));
        let mut wanted = BTreeMap::<Name, (Name, Vec<Record>)>::new();
        let mut records = Vec::new();
        for advert in &self.adverts {
            let pick = |variant: &dyn Fn(u32) -> Option<Name>| {
                let wished = variant(0)?;
                Some((variant(conflicts.get(&wished).copied().unwrap_or(0))?, wished))
            };
            let Some((instance, host)) = pick(&|n| advert.instance(n)).zip(pick(&|n| advert.host(n))) else {
                continue;
            };
            let own = advert.records(&instance.0, &host.0, &apps).unwrap_or_default();
            let is_won = self.claims.is_won(&instance.0) && self.claims.is_won(&host.0);
            for (name, wished) in [instance, host] {
                let at_name: Vec<_> = own.iter().filter(|record| record.name == name).cloned().collect();
                records.extend(packets::only_types(&name, &at_name).filter(|_| is_won));
                wanted.entry(name).or_insert((wished, at_name));
            }
            records.extend(own.into_iter().filter(|_| is_won));
        }
        self.claims.handle_wanted(wanted, start);

        let mut gone: Vec<_> =
            self.live.extract_if(.., |live| !records.contains(&live.record)).map(|it| it.record).collect();
        gone.retain(|record| record.record_type() != NSEC);
        for record in &mut gone {
            // With the cache-flush bit, a goodbye would also take the records that stay.
            (record.ttl, record.mdns_cache_flush) = (0, false);
        }
        self.multicast(packets::responses(&gone, &[]));
        self.leaving.retain(|(_, record)| !records.contains(record));
        self.leaving.extend(gone.into_iter().map(|record| (now + SECOND, record)));
        for record in records {
            if self.live.iter().all(|live| live.record != record) {
                let announced = Schedule { due: Some(now), announcements: 2, ..Schedule::default() };
                let schedule = if record.record_type() == NSEC { Schedule::default() } else { announced };
                self.live.push(Live { record, links: [schedule; 2] });
            }
        }
    }

    fn multicast(&mut self, packets: Vec<Vec<u8>>) {
        for bytes in packets {
            self.outbox.extend(LINKS.map(|link| Packet { link, to: None, bytes: bytes.clone() }));
        }
    }
}

fn millis(range: std::ops::Range<u32>, chance: u32) -> Duration {
    Duration::from_millis((range.start + chance % (range.end - range.start)).into())
}
