//! The name service: holds what it is told, and turns a query's bytes into a reply's.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use hickory_proto::op::{Edns, Message, MessageType, Metadata, OpCode, Query, ResponseCode};
use hickory_proto::rr::rdata::NS;
use hickory_proto::rr::{DNSClass, Name, RData, Record, RecordType};
use parking_lot::{Mutex, RwLock};
use tokio::sync::watch;

use crate::ask::{Heard, Opening};
use crate::horizon::{Delegation, Elsewhere, Tree, Verdict, View};
use crate::records::{self, BRIEF_TTL, LOCAL_TTL, MAX_DATAGRAM};
use crate::slots::{Slot, Slots};
use crate::table::{Horizon, Table};
use crate::{Arrival, Config, Far, Named, Offer};

/// Questions that may wait for each kind of server, so that a silent one starves no other. Each takes a socket.
const WAITING_UPSTREAM: usize = 128;
const WAITING_FOR_AGENTS: usize = 64;

/// Answers for one agent. Clones share all state, and every change is in effect when its call returns.
#[derive(Clone)]
pub struct NameService(Arc<Shared>);

struct Shared {
    /// Held while the view is replaced, so that no change is lost to another.
    config: Mutex<Config>,
    view: watch::Sender<Arc<View>>,
    upstream: Slots,
    far: Slots,
    /// For the room's questions along the tree. Outsiders have their own, so cannot crowd them out.
    inside: Slots,
    outside: Slots,
}

pub(crate) enum Response {
    Now(Vec<u8>),
    Later(Box<Waiting>),
    Silence,
}

/// A query that another server must answer.
pub(crate) struct Waiting {
    service: NameService,
    reply: Reply,
    elsewhere: Elsewhere,
    slot: Slot,
}

/// A reply in the making.
struct Reply {
    message: Message,
    name: Name,
    kind: RecordType,
    limit: usize,
}

impl NameService {
    /// A service with no names but its own place's, and no sockets yet.
    pub fn new(config: Config) -> Self {
        let (tree, mut table) = (Arc::new(Tree::new(&config)), Table::default());
        table.configure(&config);
        Self(Arc::new(Shared {
            config: Mutex::new(config),
            view: watch::Sender::new(View::new(tree, Arc::new(RwLock::new(table)), Vec::new())),
            upstream: Slots::new(WAITING_UPSTREAM),
            far: Slots::new(WAITING_FOR_AGENTS),
            inside: Slots::new(WAITING_FOR_AGENTS),
            outside: Slots::new(WAITING_FOR_AGENTS),
        }))
    }

    /// Replaces the agent's place in the tree.
    pub fn configure(&self, config: Config) {
        let mut held = self.0.config.lock();
        if *held != config {
            let view = self.view();
            view.table.write().configure(&config);
            self.0.view.send_replace(View::new(
                Arc::new(Tree::new(&config)),
                view.table.clone(),
                view.open.clone(),
            ));
            *held = config;
        }
    }

    /// Takes away the `removed` spatial names, and then adds or replaces the `changed` ones. The cost is that
    /// of the change, however many names there are.
    pub fn update(&self, changed: Vec<Named>, removed: Vec<String>) {
        self.change(|table| {
            let gone = removed.iter().filter(|name| table.remove(name)).count();
            gone + changed.into_iter().map(|named| usize::from(table.insert(named))).sum::<usize>() > 0
        });
    }

    /// Whether any name resolves everywhere.
    pub fn exposes(&self) -> bool {
        self.view().table.read().exposes()
    }

    /// Replaces the open apertures. Once it returns, nothing from a closed one is passed on.
    pub fn publish_open(&self, open: Vec<Far>) {
        let config = self.0.config.lock();
        let view = self.view();
        if view.open.iter().map(|opening| &opening.far).eq(&open) {
            return;
        }
        let source = config.gateway.iter().copied().find(IpAddr::is_ipv6);
        let open = open.into_iter().map(|far| {
            let standing = view.open.iter().find(|opening| opening.far == far).cloned();
            standing.unwrap_or_else(|| Arc::new(Opening::new(far, config.far_port, source)))
        });
        self.0.view.send_replace(View::new(view.tree.clone(), view.table.clone(), open.collect()));
    }

    /// Replaces what the room's devices announce in mDNS.
    pub fn publish_offers(&self, offers: Vec<Offer>) {
        self.change(|table| table.set_offers(offers));
    }

    /// Publishes the answer to an ACME DNS-01 challenge for `name`, or with None withdraws it.
    pub fn publish_challenge(&self, name: &str, answer: Option<String>) {
        self.change(|table| {
            table.set_challenge(name, answer.as_deref());
            true
        });
    }

    /// The addresses that a device in the room would find for a host, IPv6 first.
    pub async fn lookup(&self, host: &str) -> Vec<IpAddr> {
        if let Ok(address) = host.trim_matches(['[', ']']).parse() {
            return vec![address];
        }
        let ask = async |kind| {
            let mut query = Message::query();
            query.metadata.recursion_desired = true;
            query.add_query(Query::query(records::name(host)?, kind));
            let reply = match self.respond(
                &query.to_vec().ok()?,
                Arrival::Loopback,
                Ipv4Addr::LOCALHOST.into(),
                true,
            ) {
                Response::Now(reply) => reply,
                Response::Later(waiting) => waiting.finish().await,
                Response::Silence => return None,
            };
            Some(Message::from_vec(&reply).ok()?.answers)
        };
        let (v6, v4) = tokio::join!(ask(RecordType::AAAA), ask(RecordType::A));
        v6.into_iter().chain(v4).flatten().filter_map(|record| record.data.ip_addr()).collect()
    }

    /// `edit` returns whether it changed anything.
    fn change(&self, edit: impl FnOnce(&mut Table) -> bool) {
        let _config = self.0.config.lock();
        let view = self.view();
        if edit(&mut view.table.write()) {
            self.0.view.send_replace(View::new(view.tree.clone(), view.table.clone(), view.open.clone()));
        }
    }

    fn view(&self) -> Arc<View> {
        self.0.view.borrow().clone()
    }

    pub(crate) fn watch(&self) -> watch::Receiver<Arc<View>> {
        self.0.view.subscribe()
    }

    pub(crate) fn respond(&self, query: &[u8], arrival: Arrival, source: IpAddr, stream: bool) -> Response {
        let view = self.view();
        let Some(horizon) = view.horizon(arrival, source) else { return Response::Silence };
        let inside = horizon == Horizon::Inside;
        // A reply that was truncated for UDP must not be repeated over TCP.
        let memo = (inside && !stream).then_some(&view.memo);
        if let Some(reply) = memo.and_then(|memo| memo.recall(query)) {
            return Response::Now(reply);
        }
        let own = |reply: Vec<u8>| {
            if let Some(memo) = memo {
                memo.remember(query, &reply);
            }
            Response::Now(reply)
        };
        let mut reply = match Reply::to(query, stream) {
            Ok(reply) => reply,
            Err(response) => return response,
        };
        reply.message.metadata.recursion_available = true;
        let elsewhere = match view.decide(&horizon, source, &reply.name, reply.kind) {
            Verdict::Records(data) => {
                reply.message.metadata.authoritative = true;
                return own(reply.records(&view, data, if inside { LOCAL_TTL } else { BRIEF_TTL }));
            }
            Verdict::NoSuchName => {
                reply.message.metadata.authoritative = true;
                return own(reply.nothing(&view, ResponseCode::NXDomain));
            }
            Verdict::Refused => {
                reply.message.metadata.recursion_available = false;
                return Response::Now(reply.finish(ResponseCode::Refused));
            }
            Verdict::Elsewhere(Elsewhere::Neighbour(next)) if !reply.message.metadata.recursion_desired => {
                return Response::Now(reply.referral(&next));
            }
            Verdict::Elsewhere(elsewhere) => elsewhere,
        };
        let slots = match &elsewhere {
            Elsewhere::Upstream(upstream) => match upstream.recall(&reply.name, reply.kind) {
                Some(cached) => return Response::Now(reply.forwarded(cached)),
                None => &self.0.upstream,
            },
            Elsewhere::Far(..) => &self.0.far,
            Elsewhere::Neighbour(_) if inside => &self.0.inside,
            Elsewhere::Neighbour(_) => &self.0.outside,
        };
        Response::Later(Box::new(Waiting {
            service: self.clone(),
            reply,
            elsewhere,
            slot: slots.take(source),
        }))
    }
}

impl Waiting {
    pub(crate) async fn finish(self) -> Vec<u8> {
        let Self { service, reply, elsewhere, slot } = self;
        let heard = match &elsewhere {
            Elsewhere::Far(opening, name) => slot.run(opening.ask(name, reply.kind)).await,
            Elsewhere::Neighbour(next) => slot.run(next.servers.ask(&reply.name, reply.kind)).await,
            Elsewhere::Upstream(upstream) => {
                return match slot.run(upstream.ask(&reply.name, reply.kind)).await.flatten() {
                    Some(answer) => reply.forwarded(answer),
                    None => reply.finish(ResponseCode::ServFail),
                };
            }
        };
        let view = service.view();
        match (elsewhere, heard) {
            (Elsewhere::Far(opening, _), _) if !view.open.iter().any(|open| Arc::ptr_eq(open, &opening)) => {
                reply.nothing(&view, ResponseCode::NXDomain)
            }
            (_, Some(Heard::Records(records))) => {
                reply.records(&view, records.into_iter().map(|record| record.data).collect(), BRIEF_TTL)
            }
            (_, Some(Heard::Nothing(code))) => reply.nothing(&view, code),
            // A name that is not known to be exposed does not exist.
            (Elsewhere::Neighbour(_), Some(Heard::Failure)) => reply.nothing(&view, ResponseCode::NXDomain),
            (_, Some(Heard::Failure) | None) => reply.finish(ResponseCode::ServFail),
        }
    }
}

impl Reply {
    fn to(query: &[u8], stream: bool) -> Result<Self, Response> {
        // Answering a reply would let two servers be set on each other.
        let [high, low, flags, ..] = *query else { return Err(Response::Silence) };
        if query.len() < 12 || flags & 0x80 != 0 {
            return Err(Response::Silence);
        }
        let parsed = Message::from_vec(query).ok().filter(|message| message.queries.len() == 1);
        let Some(request) = parsed else {
            let id = u16::from_be_bytes([high, low]);
            let error = Message::error_msg(id, OpCode::Query, ResponseCode::FormErr);
            return Err(error.to_vec().map_or(Response::Silence, Response::Now));
        };
        let limit = if stream { u16::MAX } else { request.max_payload().min(MAX_DATAGRAM) };
        let mut message = Message::new(request.metadata.id, MessageType::Response, request.metadata.op_code);
        message.metadata = Metadata::response_from_request(&request.metadata);
        message.edns = request.edns.as_ref().map(|_| {
            let mut edns = Edns::new();
            edns.set_max_payload(MAX_DATAGRAM);
            edns
        });
        let question = &request.queries[0];
        let (name, kind) = (question.name.clone(), question.query_type);
        let objection = if request.metadata.op_code != OpCode::Query {
            Some(ResponseCode::NotImp)
        } else if request.version() > 0 {
            Some(ResponseCode::BADVERS)
        } else if question.query_class != DNSClass::IN || matches!(kind, RecordType::AXFR | RecordType::IXFR)
        {
            Some(ResponseCode::Refused)
        } else {
            None
        };
        message.queries = request.queries;
        let reply = Self { message, name, kind, limit: limit.into() };
        match objection {
            Some(code) => Err(Response::Now(reply.finish(code))),
            None => Ok(reply),
        }
    }

    fn records(mut self, view: &View, data: Vec<RData>, ttl: u32) -> Vec<u8> {
        if data.is_empty() {
            return self.nothing(view, ResponseCode::NoError);
        }
        let records = data.into_iter().map(|data| Record::from_rdata(self.name.clone(), ttl, data));
        self.message.answers = records.collect();
        self.finish(ResponseCode::NoError)
    }

    fn forwarded(mut self, answer: Message) -> Vec<u8> {
        (self.message.answers, self.message.authorities) = (answer.answers, answer.authorities);
        self.finish(answer.metadata.response_code)
    }

    /// Without an SOA, some clients remember a missing name for minutes.
    fn nothing(mut self, view: &View, code: ResponseCode) -> Vec<u8> {
        let zone = view.tree.zone_around(&self.name);
        let soa = records::soa(&zone);
        self.message.add_authority(Record::from_rdata(zone, BRIEF_TTL, soa));
        self.finish(code)
    }

    fn referral(mut self, next: &Delegation) -> Vec<u8> {
        let server = records::server_of(&next.zone);
        for address in &next.servers.addresses {
            let glue = records::address(address.ip());
            self.message.add_additional(Record::from_rdata(server.clone(), LOCAL_TTL, glue));
        }
        self.message.add_authority(Record::from_rdata(next.zone.clone(), LOCAL_TTL, RData::NS(NS(server))));
        self.finish(ResponseCode::NoError)
    }

    fn finish(mut self, code: ResponseCode) -> Vec<u8> {
        self.message.metadata.response_code = code;
        if let Some(bytes) = self.message.to_vec().ok().filter(|bytes| bytes.len() <= self.limit) {
            return bytes;
        }
        self.message.truncate().to_vec().unwrap_or_default()
    }
}
