//! The agent's host: its interfaces, addresses, forwarding and programs.

use std::io;
use std::net::{IpAddr, Ipv4Addr};
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, bail};
use futures::TryStreamExt;
use ipnet::IpNet;
use nix::ifaddrs::getifaddrs;
use nix::net::if_::InterfaceFlags;
use nix::sys::socket::{LinkAddr, SockaddrStorage};
use rtnetlink::packet_route::address::{AddressAttribute, AddressHeaderFlags};
use rtnetlink::packet_route::route::{RouteProtocol, RouteScope};
use rtnetlink::{Handle, LinkUnspec, RouteMessageBuilder};
use tokio::io::AsyncWriteExt;

use super::plan::Lan;

pub(super) const PRIVILEGE: &str = "An agent with a `lan` must run as root, or with the ambient capabilities \
                                    CAP_NET_ADMIN, CAP_NET_RAW and CAP_NET_BIND_SERVICE";

/// An address of the host that others could reach: not on loopback, not link-local, not a tunnel's.
pub(super) struct Address {
    pub interface: String,
    pub network: IpNet,
}

/// One of the kernel's two switches for forwarding.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Family {
    V4,
    V6,
}

pub(super) fn addresses() -> anyhow::Result<Vec<Address>> {
    let ip = |address: SockaddrStorage| -> Option<IpAddr> {
        let v4 = address.as_sockaddr_in().map(|address| address.ip().into());
        v4.or_else(|| address.as_sockaddr_in6().map(|address| address.ip().into()))
    };
    let reachable = |address: &Address| match address.network.addr() {
        _ if address.interface.starts_with("bifrost") => false,
        IpAddr::V4(address) => !address.is_loopback() && !address.is_link_local(),
        IpAddr::V6(address) => !address.is_loopback() && !address.is_unicast_link_local(),
    };
    let all = getifaddrs().context("cannot list this host's addresses")?.filter_map(|entry| {
        let network = IpNet::with_netmask(ip(entry.address?)?, ip(entry.netmask?)?).ok()?;
        Some(Address { interface: entry.interface_name.split(':').next()?.to_owned(), network })
    });
    Ok(all.filter(reachable).collect())
}

/// The interface's hardware address, if it has something at its other end.
pub(super) fn live_link(interface: &str) -> anyhow::Result<Option<LinkAddr>> {
    let all = getifaddrs().context("cannot list this host's interfaces")?;
    let mut live =
        all.filter(|it| it.interface_name == interface && it.flags.contains(InterfaceFlags::IFF_LOWER_UP));
    Ok(live.find_map(|it| it.address?.as_link_addr().copied()))
}

/// The index of the room's interface.
pub(super) fn find(interface: &str) -> anyhow::Result<u32> {
    nix::net::if_::if_nametoindex(interface).with_context(|| {
        let all = nix::net::if_::if_nameindex();
        let names: Vec<_> = all.iter().flatten().map(|entry| entry.name().to_string_lossy()).collect();
        format!(
            "this host has no interface `{interface}`. Plug it in, or set `lan` to one of: {}",
            names.join(", ")
        )
    })
}

/// Walling in the uplink would cut the host off, and put a second DHCP server on somebody's network.
pub(super) fn refuse_uplink(interface: &str) -> anyhow::Result<()> {
    if routes()?.iter().any(|route| route.interface == interface && route.is_default) {
        bail!(
            "`{interface}` carries this host's default route, so it is not a room's own network. \
             Set `lan` to the interface that leads only into the room"
        );
    }
    Ok(())
}

/// The routers through which this host sends IPv4, each with its interface.
pub(super) fn routers() -> anyhow::Result<Vec<(String, Ipv4Addr)>> {
    Ok(routes()?.into_iter().filter(|it| !it.via.is_unspecified()).map(|it| (it.interface, it.via)).collect())
}

struct Route {
    interface: String,
    via: Ipv4Addr,
    is_default: bool,
}

fn routes() -> anyhow::Result<Vec<Route>> {
    let table = std::fs::read("/proc/thread-self/net/route").context("cannot read this host's routes")?;
    let route = |line: &str| {
        let fields: Vec<_> = line.split_whitespace().collect();
        let [interface, _, via, _, _, _, _, mask, ..] = fields[..] else { return None };
        let via = u32::from_str_radix(via, 16).ok()?.to_ne_bytes().into();
        Some(Route { interface: interface.into(), via, is_default: mask == "00000000" })
    };
    Ok(String::from_utf8_lossy(&table).lines().filter_map(route).collect())
}

/// Linux answers ARP for each of its addresses on every interface, unless it is told not to.
pub(super) fn answer_arp_only_for_itself(interface: &str) -> anyhow::Result<()> {
    let setting = format!("ipv4/conf/{interface}/arp_ignore");
    if get(&setting) == "0" {
        set(&setting, "1")
            .with_context(|| format!("cannot set the sysctl net.{}=1", setting.replace('/', ".")))?;
    }
    Ok(())
}

/// Brings the room's interface up.
pub(super) async fn bring_up(netlink: &Handle, lan: &Lan, index: u32) -> anyhow::Result<()> {
    // A device in the room must not become this host's router. A container may forbid these, with no harm.
    for name in ["accept_ra", "disable_ipv6"] {
        let setting = format!("ipv6/conf/{}/{name}", lan.interface);
        // Writing the value that it has would still make the kernel announce the link, and start a new round.
        if get(&setting) != "0" {
            _ = set(&setting, "0");
        }
    }
    let request = netlink.link().set(LinkUnspec::new_with_index(index).up().build());
    request.execute().await.with_context(|| format!("cannot bring `{}` up. {PRIVILEGE}", lan.interface))
}

/// Gives the room's interface the gateway's addresses.
pub(super) async fn address(netlink: &Handle, lan: &Lan, index: u32) -> anyhow::Result<()> {
    let failed = || format!("cannot address `{}`. {PRIVILEGE}", lan.interface);
    for network in lan.networks() {
        let mut request = netlink.address().add(index, network.addr(), network.prefix_len()).replace();
        // Otherwise a device that claims the gateway's address would take it away for good.
        request.message_mut().header.flags |= AddressHeaderFlags::Nodad;
        request.execute().await.with_context(failed)?;
    }
    Ok(())
}

/// Puts back the routes into the room, which can be flushed while their addresses stay.
pub(super) async fn route(netlink: &Handle, lan: &Lan, index: u32) -> anyhow::Result<()> {
    for network in lan.networks() {
        // The same route that the kernel makes for an address, so that it goes when the address does.
        let route = RouteMessageBuilder::<IpAddr>::new()
            .destination_prefix(network.network(), network.prefix_len())?;
        let route = route.output_interface(index).protocol(RouteProtocol::Kernel);
        let route = match network {
            IpNet::V4(_) => route.scope(RouteScope::Link).pref_source(network.addr())?,
            IpNet::V6(_) => route.priority(256),
        };
        match netlink.route().add(route.build()).execute().await {
            Err(rtnetlink::Error::NetlinkError(error))
                if error.to_io().kind() == io::ErrorKind::AlreadyExists => {}
            added => {
                added.with_context(|| format!("cannot route {} to `{}`", network.trunc(), lan.interface))?
            }
        }
    }
    Ok(())
}

/// Takes from an interface the addresses that `unwanted` picks, each with its network's length.
pub(super) async fn unaddress(
    netlink: &Handle,
    index: u32,
    unwanted: impl Fn(IpNet) -> bool,
) -> anyhow::Result<()> {
    let held: Vec<_> = netlink.address().get().set_link_index_filter(index).execute().try_collect().await?;
    for message in held {
        let address = message.attributes.iter().find_map(|attribute| match attribute {
            AddressAttribute::Address(address) => IpNet::new(*address, message.header.prefix_len).ok(),
            _ => None,
        });
        if let Some(address) = address.filter(|address| unwanted(*address)) {
            let removed = netlink.address().del(message).execute().await;
            removed.with_context(|| format!("cannot give up the address {address}"))?;
        }
    }
    Ok(())
}

impl Family {
    pub fn name(self) -> &'static str {
        if self == Self::V4 { "ipv4" } else { "ipv6" }
    }

    pub fn holds(self, address: &Address) -> bool {
        address.network.addr().is_ipv4() == (self == Self::V4)
    }

    fn switch(self) -> &'static str {
        if self == Self::V4 { "ipv4/ip_forward" } else { "ipv6/conf/all/forwarding" }
    }

    pub fn forwards(self) -> bool {
        get(self.switch()) == "1"
    }

    pub fn forward(self) -> anyhow::Result<()> {
        if self == Self::V6 {
            // A forwarding host ignores advertisements unless told otherwise, and would lose its own route out.
            for entry in std::fs::read_dir("/proc/sys/net/ipv6/conf").into_iter().flatten().flatten() {
                let setting = format!("ipv6/conf/{}/accept_ra", entry.file_name().to_string_lossy());
                if entry.file_name() != "default" && get(&setting) == "1" {
                    _ = set(&setting, "2");
                }
            }
        }
        set(self.switch(), "1").with_context(|| {
            let name = self.switch().replace('/', ".");
            format!("cannot turn forwarding on. Run the agent as root, or set the sysctl net.{name}=1")
        })
    }
}

fn get(setting: &str) -> String {
    std::fs::read_to_string(format!("/proc/sys/net/{setting}")).unwrap_or_default().trim().to_owned()
}

fn set(setting: &str, value: &str) -> io::Result<()> {
    std::fs::write(format!("/proc/sys/net/{setting}"), value)
}

/// Runs a system program, and returns what it printed.
pub(super) async fn run(program: &str, arguments: &[&str], input: &str) -> io::Result<String> {
    // An ordinary user's path, which a user namespace inherits, leaves out sbin.
    let path = std::env::var("PATH").map(|path| format!("{path}:")).unwrap_or_default() + "/usr/sbin:/sbin";
    let mut child = tokio::process::Command::new(program)
        .args(arguments)
        .envs([("PATH", path.as_str()), ("LC_ALL", "C")])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .kill_on_drop(true)
        .spawn()?;
    let finish = async {
        if let Some(mut stdin) = child.stdin.take() {
            // If it has already failed, its own message says more.
            _ = stdin.write_all(input.as_bytes()).await;
        }
        child.wait_with_output().await
    };
    let output = tokio::time::timeout(Duration::from_secs(20), finish).await??;
    if output.status.success() {
        return Ok(String::from_utf8_lossy(&output.stdout).into_owned());
    }
    let message = String::from_utf8_lossy(&output.stderr).trim().to_owned();
    let denied = message.contains("not permitted") || message.contains("Permission denied");
    Err(io::Error::new(if denied { io::ErrorKind::PermissionDenied } else { io::ErrorKind::Other }, message))
}
