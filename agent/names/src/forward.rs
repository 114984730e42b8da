//! Passes questions about public names to the host's resolvers, as its C library would: one after another.
//!
//! hickory-resolver cannot do this. It drops the interface from `fe80::1%eth0`, stops at the first refusal,
//! and leaves the CNAME out of a negative answer.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use hickory_proto::op::{Edns, Message, MessageType, Query, ResponseCode};
use hickory_proto::rr::{Name, RData, RecordType};
use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UdpSocket};
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::records::MAX_DATAGRAM;

/// The C library reads no more.
const MAX_IN_RESOLV_CONF: usize = 3;
/// How long a resolver is waited for before the next is asked too. Devices give up after about 5 s.
const HEAD_START: Duration = Duration::from_secs(2);
/// The same for one that has not answered since it last let that pass.
const SHORT_HEAD_START: Duration = Duration::from_millis(300);
const RESEND: Duration = Duration::from_secs(1);
const PATIENCE: Duration = Duration::from_secs(4);
const MAX_CACHED: usize = 1024;
const MAX_CACHED_SECONDS: u32 = 3600;

/// The resolvers that a `resolv.conf` names. An interface's index changes when it is replugged, so ask afresh.
pub fn resolvers_in(resolv_conf: &str) -> Vec<SocketAddr> {
    let resolver = |line: &str| {
        let word = line.strip_prefix("nameserver")?.split(['#', ';']).next()?.split_whitespace().next()?;
        let Some((address, scope)) = word.split_once('%') else {
            return Some((word.parse::<IpAddr>().ok()?, 53).into());
        };
        let index = nix::net::if_::if_nametoindex(scope).ok().or_else(|| scope.parse().ok())?;
        Some(SocketAddrV6::new(address.parse().ok()?, 53, 0, index).into())
    };
    resolv_conf.lines().filter_map(resolver).take(MAX_IN_RESOLV_CONF).collect()
}

pub(crate) struct Upstream {
    /// In order of preference.
    resolvers: Vec<Arc<Resolver>>,
    cache: Mutex<HashMap<(Name, RecordType), Cached>>,
}

struct Resolver {
    address: SocketAddr,
    silent: AtomicBool,
}

struct Cached {
    reply: Vec<u8>,
    at: Instant,
    until: Instant,
}

impl Upstream {
    pub(crate) fn new(addresses: &[SocketAddr]) -> Self {
        let resolvers = addresses.iter().map(|&address| Arc::new(Resolver { address, silent: false.into() }));
        Self { resolvers: resolvers.collect(), cache: Mutex::default() }
    }

    /// An earlier reply, with what is left of its time to live.
    pub(crate) fn recall(&self, name: &Name, kind: RecordType) -> Option<Message> {
        let (cache, now) = (self.cache.lock(), Instant::now());
        let cached = cache.get(&(name.clone(), kind)).filter(|cached| now < cached.until)?;
        let mut reply = Message::from_vec(&cached.reply).ok()?;
        for record in reply.answers.iter_mut().chain(&mut reply.authorities) {
            record.ttl = record.ttl.saturating_sub((now - cached.at).as_secs() as u32);
        }
        Some(reply)
    }

    /// The first reply that has records, or says that there are none. `None` if every resolver failed.
    pub(crate) async fn ask(&self, name: &Name, kind: RecordType) -> Option<Message> {
        let mut asking = JoinSet::new();
        for resolver in &self.resolvers {
            let (asked, question) = (resolver.clone(), Query::query(name.clone(), kind));
            asking.spawn(async move {
                (asked.address, timeout(PATIENCE, asked.ask(question)).await.ok().flatten())
            });
            let head_start =
                if resolver.silent.load(Ordering::Relaxed) { SHORT_HEAD_START } else { HEAD_START };
            match timeout(head_start, first_reply(&mut asking, Some(resolver.address))).await {
                Ok(Some(reply)) => return Some(self.remember(name, kind, reply)),
                Ok(None) => {}
                Err(_) => resolver.silent.store(true, Ordering::Relaxed),
            }
        }
        Some(self.remember(name, kind, first_reply(&mut asking, None).await?))
    }

    fn remember(&self, name: &Name, kind: RecordType, mut reply: Message) -> Message {
        reply.additionals.clear();
        // RFC 2308, 5: a negative answer lasts as long as its SOA says, and without one is not kept.
        reply.authorities.retain_mut(|record| {
            let RData::SOA(soa) = &record.data else { return false };
            record.ttl = record.ttl.min(soa.minimum);
            true
        });
        let is_whole =
            !reply.authorities.is_empty() || reply.answers.iter().any(|it| it.record_type() == kind);
        let seconds =
            reply.answers.iter().chain(&reply.authorities).map(|record| record.ttl).min().unwrap_or(0);
        if let Some(bytes) =
            reply.to_vec().ok().filter(|bytes| is_whole && bytes.len() <= MAX_DATAGRAM.into())
        {
            let (mut cache, at) = (self.cache.lock(), Instant::now());
            if cache.len() >= MAX_CACHED
                && let Some(soonest) = cache.values().map(|cached| cached.until).min()
            {
                cache.retain(|_, cached| cached.until > soonest.max(at));
            }
            let until = at + Duration::from_secs(seconds.min(MAX_CACHED_SECONDS).into());
            cache.insert((name.clone(), kind), Cached { reply: bytes, at, until });
        }
        reply
    }
}

/// `None` once the resolver at `awaited` has failed, or all have.
async fn first_reply(
    asking: &mut JoinSet<(SocketAddr, Option<Message>)>,
    awaited: Option<SocketAddr>,
) -> Option<Message> {
    loop {
        let (address, reply) = asking.join_next().await?.ok()?;
        if reply.is_some() || Some(address) == awaited {
            return reply;
        }
    }
}

impl Resolver {
    async fn ask(&self, question: Query) -> Option<Message> {
        let mut query = Message::query();
        query.metadata.recursion_desired = true;
        query.add_query(question);
        query.edns.insert(Edns::new()).set_max_payload(MAX_DATAGRAM);
        let mut reply = self.over_udp(&query).await.ok()?;
        self.silent.store(false, Ordering::Relaxed);
        // An old home router knows no EDNS (RFC 6891, 7).
        if reply.metadata.response_code == ResponseCode::FormErr {
            query.edns = None;
            reply = self.over_udp(&query).await.ok()?;
        }
        if reply.metadata.truncation {
            reply = self.over_tcp(&query).await.ok()?;
        }
        // A server that does not recurse sends an empty referral, which says nothing of the name.
        let is_lame =
            !reply.metadata.recursion_available && !reply.metadata.authoritative && reply.answers.is_empty();
        match reply.metadata.response_code {
            ResponseCode::NoError if !is_lame => Some(reply),
            ResponseCode::NXDomain => Some(reply),
            _ => None,
        }
    }

    /// Each question has a port of its own, which a forger would have to guess (RFC 5452).
    async fn over_udp(&self, query: &Message) -> io::Result<Message> {
        let any: IpAddr =
            if self.address.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        let (socket, mut buffer) = (UdpSocket::bind((any, 0)).await?, vec![0; 4096]);
        socket.connect(self.address).await?;
        let bytes = query.to_vec().map_err(io::Error::other)?;
        loop {
            socket.send(&bytes).await?;
            let hear = async {
                loop {
                    let length = socket.recv(&mut buffer).await?;
                    if let Some(reply) = reply_to(query, &buffer[..length]) {
                        return Ok(reply);
                    }
                }
            };
            if let Ok(reply) = timeout(RESEND, hear).await {
                return reply;
            }
        }
    }

    async fn over_tcp(&self, query: &Message) -> io::Result<Message> {
        let (mut stream, bytes) =
            (TcpStream::connect(self.address).await?, query.to_vec().map_err(io::Error::other)?);
        stream.write_all(&[&(bytes.len() as u16).to_be_bytes()[..], &bytes].concat()).await?;
        let mut reply = vec![0; stream.read_u16().await?.into()];
        stream.read_exact(&mut reply).await?;
        reply_to(query, &reply).ok_or_else(|| io::ErrorKind::InvalidData.into())
    }
}

fn reply_to(query: &Message, bytes: &[u8]) -> Option<Message> {
    Message::from_vec(bytes).ok().filter(|reply| {
        // A refusal need not repeat the question.
        let is_refusal =
            !matches!(reply.metadata.response_code, ResponseCode::NoError | ResponseCode::NXDomain);
        (reply.metadata.id, reply.metadata.message_type) == (query.metadata.id, MessageType::Response)
            && (is_refusal || reply.queries == query.queries)
    })
}
