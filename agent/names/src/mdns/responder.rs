//! Announces far services, and the agent's own, on the room's network, answers for them, and says goodbye.
//!
//! mdns-sd cannot do this: it leaves out every address that is not on the link.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::sync::Arc;
use std::time::Duration;

use hickory_proto::op::{Message, MessageType, OpCode};
use hickory_proto::rr::{DNSClass, RData, Record, RecordType};
use socket2::{Domain, InterfaceIndexOrAddress, SockRef, Socket, Type};
use tokio::net::UdpSocket;
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, sleep, sleep_until};

use super::advert;
use super::mirror::far_records;
use crate::ask::Opening;
use crate::horizon::View;
use crate::{NameService, Task};

const PORT: u16 = 5353;
const GROUP_V4: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 251);
const GROUP_V6: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 0xfb);
const MAX_PACKET: usize = 1440;
const BROWSE_EVERY: Duration = Duration::from_secs(3);
/// RFC 6762: announcements are repeated after a second, and no record is multicast more often.
const SECOND: Duration = Duration::from_secs(1);

/// Mirrors the services that open apertures carry, until the task is dropped.
pub fn announce_far_services(service: &NameService, interface: &str) -> io::Result<Task> {
    let index = nix::net::if_::if_nametoindex(interface)?;
    let groups = [SocketAddr::from((GROUP_V4, PORT)), SocketAddrV6::new(GROUP_V6, PORT, 0, index).into()];
    let links = [Link::join(groups[0], interface, index)?, Link::join(groups[1], interface, index)?];
    let responder =
        Responder { links, mirrors: Vec::new(), own: Vec::new(), announced: Vec::new(), repeat: None };
    Ok(Task::spawn(responder.run(service.watch())))
}

struct Responder {
    links: [Link; 2],
    mirrors: Vec<Mirror>,
    own: Vec<Record>,
    announced: Vec<Record>,
    /// When to say again what came and went, with what went.
    repeat: Option<(Instant, Vec<Record>)>,
}

struct Mirror {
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
        let (mut v4, mut v6) = (vec![0; 9000], vec![0; 9000]);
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
                    if let Some(mirror) = self.mirrors.iter_mut().find(|it| Arc::ptr_eq(&it.opening, &opening)) {
                        mirror.records = records;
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
        self.mirrors.retain(|mirror| open.iter().any(|opening| Arc::ptr_eq(opening, &mirror.opening)));
        for opening in open.iter().filter(|opening| opening.zone.is_some()) {
            // Two outer names may lead to one room, whose gateway lists what both carry.
            if self.mirrors.iter().any(|mirror| mirror.opening.zone == opening.zone) {
                continue;
            }
            let label = opening.far.suffix.split('.').next().unwrap_or_default();
            let mut titles = (1..).map(|n| if n == 1 { label.to_owned() } else { format!("{n}, {label}") });
            let room = titles.find(|room| self.mirrors.iter().all(|it| it.room != *room)).unwrap_or_default();
            let (far, title, browsed) = (opening.clone(), room.clone(), browsed.clone());
            let _browsing = Task::spawn(async move {
                loop {
                    if let Some(records) = far_records(&far, &title).await {
                        _ = browsed.send((far.clone(), records)).await;
                    }
                    sleep(BROWSE_EVERY).await;
                }
            });
            self.mirrors.push(Mirror { opening: opening.clone(), room, records: Vec::new(), _browsing });
        }
    }

    fn announce(&mut self) {
        let mut now: Vec<Record> = Vec::new();
        for record in self.mirrors.iter().flat_map(|mirror| &mirror.records).chain(&self.own) {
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
    /// Bound to the group, it shares the port with Avahi and takes none of its unicast packets.
    fn join(group: SocketAddr, interface: &str, index: u32) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(group), Type::DGRAM, None)?;
        socket.set_nonblocking(true)?;
        socket.set_reuse_address(true)?;
        socket.set_reuse_port(true)?;
        socket.bind_device(Some(interface.as_bytes()))?;
        socket.bind(&group.into())?;
        if group.is_ipv4() {
            socket.join_multicast_v4_n(&GROUP_V4, &InterfaceIndexOrAddress::Index(index))?;
            socket.set_multicast_loop_v4(false)?;
            socket.set_multicast_ttl_v4(255)?;
        } else {
            socket.join_multicast_v6(&GROUP_V6, index)?;
            socket.set_multicast_loop_v6(false)?;
            socket.set_multicast_hops_v6(255)?;
        }
        Ok(Self { socket: UdpSocket::from_std(socket.into())?, group, recent: Vec::new() })
    }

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
