//! The TUN interface of all tunnels, and the routes into it. The kernel removes both when it is dropped.

use std::io::{self, IoSlice};
use std::net::{IpAddr, UdpSocket};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use ipnet::IpNet;
use rtnetlink::RouteMessageBuilder;
use rtnetlink::packet_core::{NLM_F_ACK, NLM_F_CREATE, NLM_F_REQUEST, NetlinkMessage, NetlinkPayload};
use rtnetlink::packet_route::RouteNetlinkMessage;
use rtnetlink::packet_route::route::{RouteAttribute, RouteFlags, RouteMessage, RouteMetric};
use rtnetlink::sys::protocols::NETLINK_ROUTE;
use tun_rs::{DeviceBuilder, SyncDevice};

use crate::packet::coalesce::Sink;

pub(crate) const NAME: &str = "bifrost0";
/// The LAN's own, so that no device has to heed ICMP. The tunnel cuts up what its path cannot carry.
pub(crate) const MTU: u16 = 1500;

pub(crate) struct Interface {
    device: SyncDevice,
    index: u32,
    netlink: rtnetlink::sys::Socket,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Route {
    pub to: IpNet,
    /// The source of the agent's own packets, which the filter passes only from the room's addresses.
    pub source: Option<IpAddr>,
    pub mtu: u16,
}

impl Interface {
    pub fn create(offloads: bool) -> io::Result<Self> {
        let build =
            |offloads| DeviceBuilder::new().name(NAME).mtu(MTU).offload(offloads).enable(true).build_sync();
        let device = if offloads { build(true).or_else(|_| build(false)) } else { build(false) }?;
        device.set_nonblocking(true)?;
        let mut netlink = rtnetlink::sys::Socket::new(NETLINK_ROUTE)?;
        netlink.bind_auto()?;
        Ok(Self { index: device.if_index()?, device, netlink })
    }

    pub fn read(&self, buffer: &mut [u8]) -> io::Result<usize> {
        self.device.recv(buffer)
    }

    pub fn offloads(&self) -> bool {
        self.device.tcp_gso()
    }

    pub fn add_route(&self, route: Route) -> io::Result<()> {
        let add = |route| match self.ask(RouteNetlinkMessage::NewRoute(self.describe(route)?), NLM_F_CREATE) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
            result => result,
        };
        // An agent without a LAN does not hold its gateway address, and the kernel refuses it as a source.
        add(route).or_else(|_| add(Route { source: None, ..route }))
    }

    /// Puts a route back if the kernel has lost it or its source, as it does with the address that is the source.
    pub fn restore_route(&self, route: Route) -> io::Result<()> {
        let mut question = RouteMessageBuilder::<IpAddr>::new()
            .destination_prefix(route.to.network(), route.to.max_prefix_len())
            .map_err(io::Error::other)?
            .build();
        // The route itself, and not what the kernel would make of it for one packet.
        question.header.flags = RouteFlags::FibMatch;
        let taken = match self.exchange(RouteNetlinkMessage::GetRoute(question), 0)? {
            NetlinkPayload::InnerMessage(RouteNetlinkMessage::NewRoute(taken)) => taken.attributes,
            _ => Vec::new(),
        };
        if taken.contains(&RouteAttribute::Oif(self.index)) {
            let held = route.source.filter(|source| UdpSocket::bind((*source, 0)).is_ok());
            if held.is_none_or(|source| taken.contains(&RouteAttribute::PrefSource(source.into()))) {
                return Ok(());
            }
            self.remove_route(route)?;
        }
        self.device.enabled(true)?;
        self.add_route(route)
    }

    pub fn remove_route(&self, route: Route) -> io::Result<()> {
        self.ask(RouteNetlinkMessage::DelRoute(self.describe(Route { source: None, ..route })?), 0)
    }

    fn describe(&self, route: Route) -> io::Result<RouteMessage> {
        let mut builder = RouteMessageBuilder::<IpAddr>::new()
            .destination_prefix(route.to.network(), route.to.prefix_len())
            .map_err(io::Error::other)?
            .output_interface(self.index);
        if let Some(source) = route.source {
            builder = builder.pref_source(source).map_err(io::Error::other)?;
        }
        let mut message = builder.build();
        if route.mtu < MTU {
            message.attributes.push(RouteAttribute::Metrics(vec![RouteMetric::Mtu(route.mtu.into())]));
        }
        Ok(message)
    }

    fn ask(&self, request: RouteNetlinkMessage, flags: u16) -> io::Result<()> {
        match self.exchange(request, NLM_F_ACK | flags)? {
            NetlinkPayload::Error(error) if error.code.is_some() => Err(error.to_io()),
            _ => Ok(()),
        }
    }

    fn exchange(
        &self,
        request: RouteNetlinkMessage,
        flags: u16,
    ) -> io::Result<NetlinkPayload<RouteNetlinkMessage>> {
        let mut message = NetlinkMessage::from(request);
        message.header.flags = NLM_F_REQUEST | flags;
        message.finalize();
        let mut bytes = vec![0; message.buffer_len()];
        message.serialize(&mut bytes);
        self.netlink.send(&bytes, 0)?;
        let (reply, _) = self.netlink.recv_from_full()?;
        Ok(NetlinkMessage::deserialize(&reply).map_err(io::Error::other)?.payload)
    }
}

impl AsFd for Interface {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.device.as_fd()
    }
}

impl Sink for Option<Arc<Interface>> {
    #[inline]
    fn offloads(&self) -> bool {
        self.as_ref().is_some_and(|interface| interface.offloads())
    }

    fn write(&self, parts: &[IoSlice]) {
        if let Some(interface) = self {
            // A packet that the kernel refuses is lost, as on any link.
            let _ = interface.device.send_vectored(parts);
        }
    }
}
