//! Serves the room's network: advertises it, leases its addresses, and watches who is on it.

use std::collections::BTreeSet;
use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV6};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use bifrost_host::Backoff;
use bifrost_names::mdns::{Browser, announce_far_services};
use bifrost_names::{NameService, Offer, Task};
use dhcproto::v4::SERVER_PORT;
use futures::{Stream, StreamExt, TryStreamExt};
use parking_lot::Mutex;
use rtnetlink::packet_core::NetlinkPayload;
use rtnetlink::packet_route::RouteNetlinkMessage;
use rtnetlink::packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourMessage, NeighbourState,
};
use rtnetlink::{Handle, MulticastGroup};
use socket2::{Domain, Protocol, Socket, Type};
use tokio::net::UdpSocket;
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};

use super::advertise::{ALL_NODES, ALL_ROUTERS, ROUTER_SOLICITATION, advertisement, farewell};
use super::dhcp::{Change, Leases};
use super::host::PRIVILEGE;
use super::plan::{Lan, Numbering};
use super::roster::{Event, MAX_DEVICES, Mac, Roster};
use super::status::Status;
use crate::health::Warning;

const ECHO_REPLY: u8 = 129;
/// The kernel fills in the checksum.
const ECHO_REQUEST: [u8; 8] = [128, 0, 0, 0, 0, 0, 0, 0];
/// RFC 4861's MIN_DELAY_BETWEEN_RAS. Every multicast wakes each phone in the room.
const BETWEEN_ADVERTISEMENTS: Duration = Duration::from_secs(3);
/// Rounds of looking for devices come this far apart after a change, and slow down from there.
const BRISK: Duration = Duration::from_millis(500);
const CALM: Duration = Duration::from_secs(16);
/// Changes within this time reach the graph as one, however fast a device makes them.
const SETTLE: Duration = Duration::from_millis(50);

/// Where what is learnt goes.
#[derive(Clone)]
pub(super) struct Reports {
    pub names: NameService,
    pub status: Arc<Mutex<Status>>,
    pub on_event: Arc<dyn Fn(Event) + Send + Sync>,
}

/// What the room's devices are told.
#[derive(Clone, PartialEq)]
pub(super) struct Terms {
    pub lan: Lan,
    /// The gateway's hardware address.
    pub own: Option<Mac>,
    /// What the network had before, newest first.
    pub former: Vec<Numbering>,
    /// Nothing is advertised or leased until it is known that nobody else serves the network.
    pub cleared: bool,
}

/// Serves one interface with one set of addresses, until it is dropped.
pub(super) struct Serving {
    index: u32,
    terms: watch::Sender<Terms>,
    warnings: watch::Receiver<Vec<Warning>>,
    _tasks: [Task; 3],
}

struct Gateway {
    terms: Terms,
    index: u32,
    reports: Reports,
    warnings: watch::Sender<Vec<Warning>>,
    netlink: Handle,
    /// Raw ICMPv6 from the link-local address, as advertisements must be.
    router: UdpSocket,
    /// Raw ICMPv6 from the gateway's address, so that devices reply from their own in the zone.
    caller: UdpSocket,
    dhcp: UdpSocket,
    browser: Browser,
    leases: Leases,
    roster: Roster,
    next_round: Instant,
    pace: Backoff,
    next_advertisement: Instant,
    advertised: Option<Instant>,
}

impl Serving {
    pub async fn start(terms: Terms, index: u32, reports: Reports) -> anyhow::Result<Self> {
        // Lets the task of an earlier `Serving` end, and free its ports.
        tokio::task::yield_now().await;
        let (lan, interface) = (&terms.lan, &terms.lan.interface);
        let (router, caller) =
            icmp(lan, index).with_context(|| format!("cannot advertise on `{interface}`. {PRIVILEGE}"))?;
        let dhcp = dhcp(lan).with_context(|| {
            format!("cannot serve DHCP on `{interface}`. Keep any other DHCP server off it. {PRIVILEGE}")
        })?;
        let responder = announce_far_services(&reports.names, interface).with_context(|| {
            format!("cannot share the mDNS port on `{interface}`. In Avahi, set disallow-other-stacks=no")
        })?;
        let (connection, netlink, notices) = rtnetlink::new_multicast_connection(&[MulticastGroup::Neigh])?;
        let notices = notices.filter_map(|(message, _)| {
            std::future::ready(match message.payload {
                NetlinkPayload::InnerMessage(RouteNetlinkMessage::NewNeighbour(entry)) => Some(entry),
                NetlinkPayload::InnerMessage(RouteNetlinkMessage::DelNeighbour(mut entry)) => {
                    entry.header.state = NeighbourState::Failed;
                    Some(entry)
                }
                _ => None,
            })
        });
        let (heard, offers) = watch::channel(Vec::new());
        let (warn, warnings) = watch::channel(Vec::new());
        let (sender, changes) = watch::channel(terms.clone());
        let gateway = Gateway {
            terms: terms.clone(),
            warnings: warn,
            index,
            reports,
            netlink,
            router,
            caller,
            dhcp,
            browser: Browser::start(interface, heard)?,
            leases: Leases::default(),
            roster: Roster::default(),
            next_round: Instant::now(),
            pace: Backoff::new(BRISK, CALM),
            next_advertisement: Instant::now(),
            advertised: None,
        };
        let serving = Task::spawn(gateway.run(changes, offers, notices));
        Ok(Self { index, terms: sender, warnings, _tasks: [serving, responder, Task::spawn(connection)] })
    }

    /// Takes up new terms, unless that needs a new start.
    pub fn follow(&self, terms: &Terms, index: u32) -> bool {
        let same_networks = self.terms.borrow().lan.networks() == terms.lan.networks();
        let same = self.index == index && same_networks && !self.terms.is_closed();
        if same && *self.terms.borrow() != *terms {
            self.terms.send_replace(terms.clone());
        }
        same
    }

    pub fn warnings(&self) -> Vec<Warning> {
        self.warnings.borrow().clone()
    }

    /// Tells devices to stop using the gateway. Merely dropping it does not, so that they outlast a restart.
    pub async fn resign(self) {
        let Terms { lan, cleared, .. } = self.terms.borrow().clone();
        // If this fails the link is down, and there is nobody to tell.
        if cleared && let Ok((router, _)) = icmp(&lan, self.index) {
            _ = router.send_to(&farewell(&lan), SocketAddrV6::new(ALL_NODES, 0, 0, self.index)).await;
        }
    }
}

impl Gateway {
    async fn run(
        mut self,
        mut changes: watch::Receiver<Terms>,
        mut offers: watch::Receiver<Vec<Offer>>,
        mut notices: impl Stream<Item = NeighbourMessage> + Unpin,
    ) {
        let (mut icmp, mut echo, mut request) = ([0; 8], [0; 8], [0; 1500]);
        let mut report_at = None;
        loop {
            tokio::select! {
                () = sleep_until(report_at.unwrap_or(self.next_round)), if report_at.is_some() => {
                    report_at = None;
                    self.report();
                    continue;
                }
                () = sleep_until(self.next_round) => self.round().await,
                () = sleep_until(self.next_advertisement), if self.terms.cleared => self.advertise().await,
                Ok(()) = changes.changed() => {
                    self.terms = changes.borrow_and_update().clone();
                    self.advertise_soon();
                    self.hurry();
                }
                Ok(()) = offers.changed() => {
                    let offers = offers.borrow_and_update().clone();
                    let claimed = offers.iter().flat_map(|offer| &offer.addresses).copied();
                    self.look_for(claimed.filter(|it| self.roster.holder(*it).is_none()).take(64).collect()).await;
                    self.roster.handle_offers(offers);
                }
                Some(entry) = notices.next() => self.neighbour(&entry),
                Ok((8, SocketAddr::V6(source))) = self.router.recv_from(&mut icmp) => {
                    if icmp[..2] == [ROUTER_SOLICITATION, 0] && self.terms.cleared {
                        if source.ip().is_unicast_link_local() {
                            _ = self.router.try_send_to(&self.advertisement(), source.into());
                        }
                        self.advertise_soon();
                        self.hurry();
                    }
                }
                Ok((_, source)) = self.caller.recv_from(&mut echo) => {
                    if echo[0] == ECHO_REPLY && self.roster.holder(source.ip()).is_none() {
                        self.look_for(vec![source.ip()]).await;
                    }
                }
                // Until then requests wait in the socket, which spares their senders a retry.
                Ok(length) = self.dhcp.recv(&mut request), if self.terms.cleared => self.lease(&request[..length]),
            }
            report_at.get_or_insert_with(|| Instant::now() + SETTLE);
        }
    }

    fn hurry(&mut self) {
        self.pace.reset();
        self.next_round = self.next_round.min(Instant::now() + BRISK);
    }

    fn advertisement(&self) -> Vec<u8> {
        advertisement(&self.terms.lan, self.terms.own, &self.terms.former)
    }

    fn advertise_soon(&mut self) {
        let allowed = self.advertised.map_or_else(Instant::now, |last| last + BETWEEN_ADVERTISEMENTS);
        self.next_advertisement = self.next_advertisement.min(allowed);
    }

    async fn advertise(&mut self) {
        let (now, everyone) = (Instant::now(), SocketAddrV6::new(ALL_NODES, 0, 0, self.index));
        // It fails while the kernel still checks the link-local address for duplicates.
        self.next_advertisement = now + BRISK;
        if self.router.send_to(&self.advertisement(), everyone).await.is_ok() {
            // At uneven times, so that routers do not fall into step (RFC 4861, 6.2.4).
            let early = Duration::from_millis(getrandom::u64().unwrap_or(0) % 4000);
            (self.advertised, self.next_advertisement) = (Some(now), now + CALM - early);
        }
    }

    /// Calls for devices that have said nothing yet, and checks on those that have gone quiet.
    async fn round(&mut self) {
        self.next_round = self.pace.next_try(Instant::now());
        let everyone = SocketAddrV6::new(ALL_NODES, 0, 0, self.index);
        _ = self.caller.send_to(&ECHO_REQUEST, everyone).await;

        let table: Vec<_> = self.netlink.neighbours().get().execute().try_collect().await.unwrap_or_default();
        table.iter().for_each(|entry| self.neighbour(entry));
        let bound = self.terms.lan.declared.iter().filter(|device| device.mac.is_some());
        let planned = bound.flat_map(|device| [device.v6.into(), device.v4.into()]);
        let mut quiet: BTreeSet<IpAddr> = self.roster.addresses().chain(planned).collect();
        for entry in table.iter().filter(|entry| entry.header.ifindex == self.index) {
            if let (NeighbourState::Reachable | NeighbourState::Permanent, Some(address)) =
                (entry.header.state, address(entry))
            {
                quiet.remove(&address);
            }
        }
        self.look_for(quiet.into_iter().collect()).await;
    }

    /// Has the kernel resolve each address as if it had a packet for it. The outcome comes as a notice.
    async fn look_for(&self, addresses: Vec<IpAddr>) {
        for address in addresses.into_iter().filter(|address| self.terms.lan.is_host(*address)) {
            let request = self.netlink.neighbours().add(self.index, address);
            _ = request.state(NeighbourState::None).flags(NeighbourFlags::Use).replace().execute().await;
        }
    }

    fn neighbour(&mut self, entry: &NeighbourMessage) {
        let Some(address) = address(entry).filter(|_| entry.header.ifindex == self.index) else { return };
        let mac = entry.attributes.iter().find_map(|attribute| match attribute {
            NeighbourAttribute::LinkLayerAddress(bytes) => Mac::new(bytes),
            _ => None,
        });
        if entry.header.state == NeighbourState::Failed {
            self.roster.handle_neighbour(&self.terms.lan, address, None);
        } else if let Some(mac) = mac {
            let lan = &self.terms.lan;
            let leased_to = match address {
                IpAddr::V4(address) => self.leases.handle_answer(address, Instant::now().into_std()),
                IpAddr::V6(_) => None,
            };
            // A repeater or a virtual machine's host answers for the device that has the lease. A declared
            // device's addresses lead through apertures, so only its own answers give or keep it one.
            let is_declared = |mac: &Mac| lan.device(&mac.to_string()).is_some();
            let holder = leased_to.filter(|client| !is_declared(client) && !is_declared(&mac));
            self.roster.handle_neighbour(lan, address, holder.or(Some(mac)));
        }
    }

    fn lease(&mut self, packet: &[u8]) {
        let outcome = self.leases.handle(packet, &self.terms.lan, &self.roster, Instant::now().into_std());
        if let Some((reply, to)) = outcome.reply {
            _ = self.dhcp.try_send_to(&reply, to.into());
        }
        match outcome.change {
            Some(Change::Leased { mac, address, hostname }) => {
                self.roster.handle_neighbour(&self.terms.lan, address.into(), Some(mac));
                self.roster.handle_hostname(mac, hostname);
                self.hurry();
            }
            Some(Change::Released(address)) => {
                self.roster.handle_neighbour(&self.terms.lan, address.into(), None)
            }
            None => {}
        }
    }

    fn limits_reached(&self) -> Vec<Warning> {
        let range = self.leases.has_run_out(Instant::now().into_std()).then(|| {
            Warning::new(
                format!("DHCP has used up the room's addresses, {}", self.terms.lan.v4.trunc()),
                "give the place a wider range: agent = { ipv4 = \"192.168.8.0/22\" }",
            )
        });
        let roster = self.roster.is_full().then(|| {
            Warning::new(
                format!("the room has {MAX_DEVICES} devices, and further ones get no name"),
                "declare those that matter with their `mac`, or split the room",
            )
        });
        range.into_iter().chain(roster).collect()
    }

    fn report(&mut self) {
        self.reports.names.publish_offers(self.roster.offers().to_vec());
        self.reports.status.lock().devices = self.roster.present();
        self.warnings.send_replace(self.limits_reached());
        self.browser.set_present(self.roster.addresses().collect());
        for event in self.roster.poll_events(&self.terms.lan) {
            (self.reports.on_event)(event);
        }
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        self.roster.handle_end();
        self.roster.handle_offers(Vec::new());
        self.report();
    }
}

fn address(entry: &NeighbourMessage) -> Option<IpAddr> {
    entry.attributes.iter().find_map(|attribute| match attribute {
        NeighbourAttribute::Destination(NeighbourAddress::Inet(address)) => Some((*address).into()),
        NeighbourAttribute::Destination(NeighbourAddress::Inet6(address)) => Some((*address).into()),
        _ => None,
    })
}

/// tokio has no raw socket, but its UDP socket makes the same calls.
fn icmp(lan: &Lan, index: u32) -> io::Result<(UdpSocket, UdpSocket)> {
    let open = || {
        let socket = on_lan(lan, Domain::IPV6, Type::RAW, Protocol::ICMPV6)?;
        socket.set_multicast_loop_v6(false)?;
        socket.set_multicast_hops_v6(255)?;
        socket.set_unicast_hops_v6(255)?;
        io::Result::Ok(socket)
    };
    let (router, caller) = (open()?, open()?);
    router.join_multicast_v6(&ALL_ROUTERS, index)?;
    caller.set_freebind_v6(true)?;
    caller.bind(&SocketAddr::from((lan.gateway_v6(), 0)).into())?;
    Ok((UdpSocket::from_std(router.into())?, UdpSocket::from_std(caller.into())?))
}

fn dhcp(lan: &Lan) -> io::Result<UdpSocket> {
    let socket = on_lan(lan, Domain::IPV4, Type::DGRAM, Protocol::UDP)?;
    socket.set_reuse_address(true)?;
    socket.set_broadcast(true)?;
    socket.bind(&SocketAddr::from((Ipv4Addr::UNSPECIFIED, SERVER_PORT)).into())?;
    UdpSocket::from_std(socket.into())
}

fn on_lan(lan: &Lan, domain: Domain, kind: Type, protocol: Protocol) -> io::Result<Socket> {
    let socket = Socket::new(domain, kind, Some(protocol))?;
    socket.set_nonblocking(true)?;
    socket.bind_device(Some(lan.interface.as_bytes()))?;
    Ok(socket)
}
