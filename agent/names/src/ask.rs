//! Questions to other agents, through hickory-resolver.

use std::net::{IpAddr, SocketAddr};
use std::sync::OnceLock;
use std::time::Duration;

use hickory_proto::op::ResponseCode;
use hickory_proto::rr::{Name, RData, Record, RecordType};
use hickory_resolver::TokioResolver;
use hickory_resolver::config::{NameServerConfig, ResolveHosts, ResolverConfig};
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::net::{DnsError, NetError};

use crate::Far;
use crate::records::{self, BRIEF_TTL};

/// Servers that answer alike.
pub(crate) struct Servers {
    pub(crate) addresses: Vec<SocketAddr>,
    source: Option<IpAddr>,
    patience: Duration,
    /// Built at the first question, which keeps it off the path from a sighting to an open aperture.
    resolver: OnceLock<Option<TokioResolver>>,
}

pub(crate) enum Heard {
    Records(Vec<Record>),
    /// No such name, or no such record.
    Nothing(ResponseCode),
    Failure,
}

/// One opening of an aperture. It has no cache, and the next opening shares nothing with it.
pub(crate) struct Opening {
    pub(crate) far: Far,
    pub(crate) zone: Option<Name>,
    gateway: Servers,
}

impl Servers {
    /// A neighbour mostly says "no such name", so nobody is kept waiting long for it.
    pub(crate) fn neighbour(addresses: Vec<SocketAddr>) -> Self {
        let patience = Duration::from_millis(700);
        Self { addresses, source: None, patience, resolver: OnceLock::new() }
    }

    pub(crate) async fn ask(&self, name: &Name, kind: RecordType) -> Heard {
        let Some(resolver) = self.resolver.get_or_init(|| self.build()) else { return Heard::Failure };
        match tokio::time::timeout(self.patience, resolver.lookup(name.clone(), kind)).await {
            Ok(Ok(lookup)) => Heard::Records(lookup.answers().to_vec()),
            Ok(Err(NetError::Dns(DnsError::NoRecordsFound(none)))) => Heard::Nothing(none.response_code),
            Ok(Err(_)) | Err(_) => Heard::Failure,
        }
    }

    fn build(&self) -> Option<TokioResolver> {
        let servers = self.addresses.iter().map(|address| {
            let mut server = NameServerConfig::udp_and_tcp(address.ip());
            for connection in &mut server.connections {
                connection.port = address.port();
                connection.bind_addr = self.source.map(|source| SocketAddr::new(source, 0));
            }
            server
        });
        let config = ResolverConfig::from_name_servers(servers.collect());
        let mut builder = TokioResolver::builder_with_config(config, TokioRuntimeProvider::default());
        let options = builder.options_mut();
        options.use_hosts_file = ResolveHosts::Never;
        options.edns0 = true;
        options.timeout = self.patience;
        options.num_concurrent_reqs = 4;
        options.os_port_selection = true;
        options.preserve_intermediates = true;
        options.cache_size = 0;
        options.positive_max_ttl = Some(Duration::ZERO);
        options.negative_max_ttl = Some(Duration::ZERO);
        builder.build().inspect_err(|error| tracing::warn!(%error, "cannot make a resolver")).ok()
    }
}

impl Opening {
    /// The aperture lets only the gateways query each other, so questions leave from `source`.
    pub(crate) fn new(far: Far, port: u16, source: Option<IpAddr>) -> Self {
        let addresses = vec![SocketAddr::new(far.gateway.into(), port)];
        let gateway = Servers { source, patience: Duration::from_secs(2), ..Servers::neighbour(addresses) };
        Self { zone: records::name(&far.suffix), far, gateway }
    }

    /// What the far gateway says, cut down to what it may speak for, with addresses as this room reaches them.
    pub(crate) async fn ask(&self, name: &Name, kind: RecordType) -> Heard {
        match self.gateway.ask(name, kind).await {
            Heard::Records(records) => Heard::Records(
                (records.into_iter().filter(|record| record.name == *name))
                    .filter_map(|record| {
                        Some(Record::from_rdata(record.name, BRIEF_TTL, self.admit(record.data)?))
                    })
                    .collect(),
            ),
            other => other,
        }
    }

    fn admit(&self, data: RData) -> Option<RData> {
        let theirs = |name: &Name| self.zone.as_ref().is_some_and(|zone| zone.zone_of(name));
        let fair = match &data {
            RData::A(address) => return Some(RData::A(self.far.v4?.to_here(address.0)?.into())),
            RData::AAAA(address) => self.far.prefix.contains(&address.0),
            RData::SRV(service) => theirs(&service.target),
            RData::PTR(target) => theirs(&target.0),
            RData::NS(server) => theirs(&server.0),
            RData::TXT(_) | RData::SOA(_) => true,
            _ => false,
        };
        fair.then_some(data)
    }
}
