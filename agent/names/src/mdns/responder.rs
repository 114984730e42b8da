//! Announces far services, and the agent's own, on the room's network, answers for them, and says goodbye.
//!
//! mdns-sd cannot do this: it leaves out every address that is not on the link.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use hickory_proto::op::{Message, MessageType, OpCode};
use hickory_proto::rr::{DNSClass, RData, Record, RecordType};
use socket2::SockRef;
use tokio::net::UdpSocket;
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, sleep, sleep_until};

use super::advert;
use super::far::far_records;
use super::socket::{self, MAX_RECEIVED, PORT};
use crate::ask::Opening;
use crate::horizon::View;
use crate::{NameService, Task};

const MAX_PACKET: usize = 1440;
const BROWSE_EVERY: Duration = Duration::from_secs(3);
/// RFC 6762: announcements are repeated after a second, and no record is multicast more often.
const SECOND: Duration = Duration::from_secs(1);

/// Announces the services that open apertures carry, until the task is dropped.
pub fn announce_far_services(service: &NameService, interface: &str) -> io::Result<Task> {
    let links = socket::join(interface)?.map(|(socket, group)| Link { socket, group, recent: Vec::new() });
    let responder =
        Responder { links, far_rooms: Vec::new(), own: Vec::new(), announced: Vec::new(), repeat: None };
    Ok(Task::spawn(responder.run(service.watch())))
}

struct Responder {
    links: [Link; 2],
    far_rooms: Vec<FarRoom>,
    own: Vec<Record>,
    announced: Vec<Record>,
    /// When to say again what came and went, with what went.
    repeat: Option<(Instant, Vec<Record>)>,
}

struct FarRoom {
    opening: Arc<Opening>,
    room: String,
    records: Vec<Record>,
    _browsing: Task,
}

struct Link {
    socket: UdpSocket,
    group: SocketAddr,
    /// What was multicast in answer within the last second.
    recent: Vec<(Instant, Record)>,
}

impl Responder {
    async fn run(mut self, mut view: watch::Receiver<Arc<View>>) {
        let (sender, mut browsed) = mpsc::channel(4);
        let (mut v4, mut v6) = (vec![0; MAX_RECEIVED], vec![0; MAX_RECEIVED]);
        view.mark_changed();
        loop {
            let repeat = self.repeat.as_ref().map(|(at, _)| *at);
            tokio::select! {
                // A closing goes before any question that could still be answered from it.
                biased;
                Ok(()) = view.changed() => {
                    let view = view.borrow_and_update().clone();
                    let own = |(name, addresses, services): (String, _, _)| advert::own(&name, addresses, services);
                    self.own = view.table.read().announced().flat_map(own).collect();
                    self.follow(&view.open, &sender);
                    self.announce();
                }
                Some((opening, records)) = browsed.recv() => {
                    if let Some(far_room) = self.far_rooms.iter_mut().find(|it| Arc::ptr_eq(&it.opening, &opening)) {
                        far_room.records = records;
                        self.announce();
                    }
                }
                () = sleep_until(repeat.unwrap_or_else(Instant::now)), if repeat.is_some() => {
                    let mut gone = self.repeat.take().map(|(_, gone)| gone).unwrap_or_default();
                    gone.retain(|record| !self.announced.contains(record));
                    self.goodbye(gone);
                    self.multicast(&self.announced);
                }
                Ok((length, source)) = self.links[0].socket.recv_from(&mut v4) => {
                    self.links[0].answer(&v4[..length], source, &self.announced);
                }
                Ok((length, source)) = self.links[1].socket.recv_from(&mut v6) => {
                    self.links[1].answer(&v6[..length], source, &self.announced);
                }
                else => return,
            }
        }
    }

    fn follow(&mut self, open: &[Arc<Opening>], browsed: &mpsc::Sender<(Arc<Opening>, Vec<Record>)>) {
        self.far_rooms.retain(|far_room| open.iter().any(|opening| Arc::ptr_eq(opening, &far_room.opening)));
        for opening in open.iter().filter(|opening| opening.zone.is_some()) {
            // Two outer names may lead to one room, whose gateway lists what both carry.
            if self.far_rooms.iter().any(|far_room| far_room.opening.zone == opening.zone) {
                continue;
            }
            let label = opening.far.suffix.split('.').next().unwrap_or_default();
            let mut titles = (1..).map(|n| if n == 1 { label.to_owned() } else { format!("{n}, {label}") });
            let room =
                titles.find(|room| self.far_rooms.iter().all(|it| it.room != *room)).unwrap_or_default();
            let (far, title, browsed) = (opening.clone(), room.clone(), browsed.clone());
            let _browsing = Task::spawn(async move {
                loop {
                    if let Some(records) = far_records(&far, &title).await {
                        _ = browsed.send((far.clone(), records)).await;
                    }
                    sleep(BROWSE_EVERY).await;
                }
            });
            self.far_rooms.push(FarRoom { opening: opening.clone(), room, records: Vec::new(), _browsing });
        }
    }

    fn announce(&mut self) {
        let mut now: Vec<Record> = Vec::new();
        for record in self.far_rooms.iter().flat_map(|far_room| &far_room.records).chain(&self.own) {
            if !now.contains(record) {
                now.push(record.clone());
            }
        }
        if now == self.announced {
            return;
        }
        let mut gone = std::mem::replace(&mut self.announced, now);
        gone.retain(|record| !self.announced.contains(record));
        self.goodbye(gone.clone());
        self.multicast(&self.announced);
        self.repeat = Some((Instant::now() + SECOND, gone));
    }

    fn goodbye(&self, mut records: Vec<Record>) {
        for record in &mut records {
            // With the cache-flush bit, a goodbye would also take the records that stay.
            (record.ttl, record.dns_class) = (0, DNSClass::IN);
        }
        self.multicast(&records);
    }

    fn multicast(&self, records: &[Record]) {
        for link in &self.links {
            link.send(Message::response(0, OpCode::Query), records, &[], link.group);
        }
    }
}

impl Drop for Responder {
    fn drop(&mut self) {
        self.goodbye(self.announced.clone());
    }
}

impl Link {
    fn answer(&mut self, packet: &[u8], source: SocketAddr, announced: &[Record]) {
        if announced.is_empty() {
            return;
        }
        let Ok(query) = Message::from_vec(packet) else { return };
        if query.metadata.message_type != MessageType::Query {
            return;
        }
        let asked = |record: &&Record| {
            query.queries.iter().any(|question| {
                question.name == record.name
                    && [RecordType::ANY, record.record_type()].contains(&question.query_type)
            })
        };
        let known = |record: &Record| {
            let mut held = query.answers.iter();
            held.any(|held| held.name == record.name && held.data == record.data && held.ttl > record.ttl / 2)
        };
        let mut answers: Vec<Record> =
            announced.iter().filter(asked).filter(|it| !known(it)).cloned().collect();
        if source.port() != PORT {
            // A one-shot resolver, which understands only plain DNS (RFC 6762, 6.7).
            for record in &mut answers {
                (record.ttl, record.dns_class) = (1, DNSClass::IN);
            }
            let mut reply = Message::response(query.metadata.id, OpCode::Query);
            reply.queries = query.queries;
            return self.send(reply, &answers, &[], source);
        }
        self.recent.retain(|(at, _)| at.elapsed() < SECOND);
        answers.retain(|record| self.recent.iter().all(|(_, sent)| sent != record));
        self.recent.extend(answers.iter().map(|record| (Instant::now(), record.clone())));
        let services = pointed_at(&answers, announced);
        let hosts = pointed_at(&[&answers[..], &services].concat(), announced);
        let more: Vec<Record> = hosts.into_iter().filter(|record| !answers.contains(record)).collect();
        self.send(Message::response(0, OpCode::Query), &answers, &more, self.group);
    }

    /// Leaves out `more` unless all fits in one packet, and halves `answers` until each part does.
    fn send(&self, empty: Message, answers: &[Record], more: &[Record], to: SocketAddr) {
        if answers.is_empty() {
            return;
        }
        let mut message = empty.clone();
        message.metadata.authoritative = true;
        (message.answers, message.additionals) = (answers.to_vec(), more.to_vec());
        let Ok(bytes) = message.to_vec() else { return };
        if bytes.len() <= MAX_PACKET || (answers.len() == 1 && more.is_empty()) {
            // Past tokio, which knows no socket to be writable while it shuts down.
            _ = SockRef::from(&self.socket).send_to(&bytes, &to.into());
        } else {
            let (first, second) = answers.split_at(answers.len() / 2);
            self.send(empty.clone(), first, &[], to);
            self.send(empty, second, &[], to);
        }
    }
}

/// The records that a client with `records` would ask for next.
fn pointed_at(records: &[Record], announced: &[Record]) -> Vec<Record> {
    let wanted = |candidate: &&Record| {
        records.iter().any(|record| match &record.data {
            RData::PTR(target) => target.0 == candidate.name && candidate.record_type() != RecordType::PTR,
            RData::SRV(service) => service.target == candidate.name,
            _ => false,
        })
    };
    announced.iter().filter(wanted).cloned().collect()
}
