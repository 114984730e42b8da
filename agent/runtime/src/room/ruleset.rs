//! The wall, as nftables text.

use std::fmt::Display;

use bifrost_topology::Protocol;
use ipnet::IpNet;

use super::plan::Lan;

/// Networks that are never the Internet. Zones and the aliases of far rooms come from these, so the packets
/// of a flow that was cut do not leave by the default route.
const NOT_INTERNET: [&str; 12] = [
    "0.0.0.0/8",
    "10.0.0.0/8",
    "100.64.0.0/10",
    "127.0.0.0/8",
    "169.254.0.0/16",
    "172.16.0.0/12",
    "192.168.0.0/16",
    "198.18.0.0/15",
    "224.0.0.0/3",
    "::/3",
    "4000::/2",
    "8000::/1",
];

/// The sets in which an observing wall notes flows: name, family, and whether the flows have ports.
const NOTED: [(&str, &str, bool); 4] =
    [("ports4", "ip", true), ("ports6", "ip6", true), ("other4", "ip", false), ("other6", "ip6", false)];

/// Each interface has its own table, so that one host can serve several rooms.
pub(super) fn table(lan: &Lan) -> String {
    table_of(&lan.interface)
}

pub(super) fn table_of(interface: &str) -> String {
    format!("bifrost_{interface}")
}

pub(super) fn not_internet() -> impl Iterator<Item = IpNet> {
    NOT_INTERNET.iter().filter_map(|network| network.parse().ok())
}

/// Replaces the room's table in one transaction. `nearby` holds other networks that are not the Internet.
///
/// A drop in any table is final, so nothing that Docker or the host accepts can open it. Unless the room has
/// Internet access or openings, or is only observed, it tracks no connections, which would slow every tunnel.
///
/// Two things are dropped even while it only observes, since each would pass a stranger off as the room: a
/// query to the gateway with a source from the wrong side, and a packet for a tunnel from outside the room.
pub(super) fn wall(lan: &Lan, nearby: &[IpNet]) -> String {
    let room = format!("{:?}", lan.interface);
    let (v6, v4) = (lan.v6.trunc(), lan.v4.trunc());
    let (gateway6, gateway4) = (lan.gateway_v6(), lan.gateway_v4());
    let (opened, leases) = openings(lan);
    let (internet, masquerade) = if lan.internet { internet(lan, &room, nearby) } else { Default::default() };
    let stops = if lan.observe { observing() } else { ENFORCING.to_owned() };
    let body = format!(
        r#"
    {stops}
    {leases}
    chain arrival {{
        type filter hook prerouting priority mangle; policy accept;
        iif lo accept
        ip daddr {gateway4} meta l4proto {{ tcp, udp }} th dport 53 jump horizon
        ip6 daddr {gateway6} meta l4proto {{ tcp, udp }} th dport 53 jump horizon
        iifname {room} ip daddr 255.255.255.255 udp dport 67 accept
        iifname {room} ip saddr != {v4} ip saddr != {{ 0.0.0.0, 169.254.0.0/16 }} goto discard
        iifname {room} ip6 saddr != {v6} ip6 saddr != {{ ::, fe80::/10 }} goto discard
        iifname != {room} ip saddr {v4} ip daddr {v4} goto discard
        iifname != {room} ip6 saddr {v6} goto discard
    }}
    chain horizon {{
        iifname {room} ip saddr {v4} return
        iifname {room} ip6 saddr {v6} return
        iifname {room} ip6 saddr fe80::/10 return
        iifname "bifrost*" ip6 saddr != {v6} ip6 saddr != fe80::/10 return
        counter drop
    }}
    chain input {{
        type filter hook input priority filter; policy accept;
        iif lo accept
        iifname "bifrost*" accept
        iifname {room} ip daddr {{ {v4}, 224.0.0.0/4, 255.255.255.255 }} accept
        iifname {room} ip6 daddr {{ {v6}, fe80::/10, ff00::/8 }} accept
        iifname {room} goto refuse
        ip daddr {v4} goto discard
        ip6 daddr {v6} goto discard
    }}
    chain forward {{
        type filter hook forward priority filter; policy accept;
        iifname {room} oifname "bifrost*" accept
        iifname "bifrost*" oifname {room} accept
        iifname {room} oifname {room} accept
        {internet}
        {opened}
        iifname {room} goto refuse
        oifname "bifrost*" ip saddr {v4} counter drop
        oifname "bifrost*" ip6 saddr {v6} counter drop
        ip saddr {v4} goto discard
        oifname {room} goto discard
    }}
    {masquerade}"#
    );
    replace(&table(lan), &body)
}

/// The wall of a room that is not served: nothing enters or leaves it. The room's addresses may be the
/// uplink's too, so they are matched only on the way into a tunnel or out of one.
pub(super) fn shut(lan: &Lan) -> String {
    let (room, v6, v4) = (format!("{:?}", lan.interface), lan.v6.trunc(), lan.v4.trunc());
    let body = format!(
        r#"
    {leases}
    chain arrival {{
        type filter hook prerouting priority mangle; policy accept;
        iifname "bifrost*" ip daddr {v4} counter drop
        iifname "bifrost*" ip6 daddr {v6} counter drop
    }}
    chain input {{
        type filter hook input priority filter; policy accept;
        iifname {room} counter drop
    }}
    chain forward {{
        type filter hook forward priority filter; policy accept;
        iifname {room} oifname {room} accept
        iifname {room} counter drop
        oifname {room} counter drop
        oifname "bifrost*" ip saddr {v4} counter drop
        oifname "bifrost*" ip6 saddr {v6} counter drop
    }}"#,
        leases = lan.openings.keys().map(|name| lease_set(name)).collect::<String>()
    );
    replace(&table(lan), &body)
}

/// Keeps a host that forwarded nothing from becoming a router between its own uplinks.
pub(super) fn uplinks_apart(family: &str, uplinks: &[&str]) -> String {
    let pairs = uplinks.iter().flat_map(|from| {
        uplinks.iter().filter(move |to| *to != from).map(move |to| format!("{from:?} . {to:?}"))
    });
    let body = format!(
        "chain forward {{
            type filter hook forward priority filter; policy accept;
            meta nfproto {family} iifname . oifname {{ {} }} counter drop
        }}",
        list(pairs)
    );
    replace(&format!("bifrost-uplinks-{family}"), &body)
}

/// The room's own devices are told at once, so that they do not wait. Others learn nothing.
const ENFORCING: &str = "chain refuse { counter reject with icmpx type admin-prohibited; }
    chain discard { counter drop; }";

fn observing() -> String {
    let (mut sets, mut rules) = (String::new(), String::new());
    for (set, family, ports) in NOTED {
        let address = if family == "ip" { "ipv4_addr" } else { "ipv6_addr" };
        let (kind, test, port) = if ports { (". inet_service", "", ". th dport") } else { ("", "!=", "") };
        sets += &format!(
            "set {set} {{ type {address} . {address} . inet_proto {kind}; flags dynamic; size 256; timeout 1h; }}\n"
        );
        rules += &format!(
            "ct state new meta l4proto {test} {{ tcp, udp }} \
             update @{set} {{ {family} saddr . {family} daddr . meta l4proto {port} }}\n"
        );
    }
    format!("{sets}chain discard {{\n{rules}counter accept\n}}\nchain refuse {{ goto discard; }}")
}

fn internet(lan: &Lan, room: &str, nearby: &[IpNet]) -> (String, String) {
    let mut barred: Vec<IpNet> = not_internet().collect();
    barred.extend(nearby.iter().map(IpNet::trunc));
    let barred = IpNet::aggregate(&barred);
    let family = |v4: bool| list(barred.iter().filter(|network| network.addr().is_ipv4() == v4));
    let (barred4, barred6, v4, v6) = (family(true), family(false), lan.v4.trunc(), lan.v6.trunc());
    let forward = format!(
        "iifname {room} ip saddr {v4} ip daddr != {{ {barred4} }} accept
        iifname {room} ip6 saddr {v6} ip6 daddr != {{ {barred6} }} accept
        oifname {room} ct direction reply ct original ip daddr != {{ {barred4} }} accept
        oifname {room} ct direction reply ct original ip6 daddr != {{ {barred6} }} accept"
    );
    let masquerade = format!(
        r#"chain leaving {{
        type nat hook postrouting priority srcnat; policy accept;
        oifname "bifrost*" accept
        oifname {room} accept
        ip saddr {v4} ip daddr != {{ {barred4} }} masquerade
        ip6 saddr {v6} ip6 saddr fc00::/7 ip6 daddr != {{ {barred6} }} masquerade
    }}"#
    );
    (forward, masquerade)
}

/// The rules of the declared openings: what goes in the wall's forward chain, and the sets and the chain that go beside it.
fn openings(lan: &Lan) -> (String, String) {
    let (mut forward, mut sets, mut leaving) = (String::new(), String::new(), String::new());
    for (name, opening) in &lan.openings {
        let set = set_of(name);
        sets += &lease_set(name);
        for (to, ports) in opening.to.iter().flat_map(|to| opening.ports.iter().map(move |ports| (to, ports)))
        {
            let (ip, room) = if to.addr().is_ipv4() {
                ("ip", lan.v4.trunc().to_string())
            } else {
                ("ip6", lan.v6.trunc().to_string())
            };
            let protocol = if ports.protocol == Protocol::Tcp { "tcp" } else { "udp" };
            let (first, last) = (ports.range.start(), ports.range.end());
            let ports = if first == last { first.to_string() } else { format!("{first}-{last}") };
            let out = format!("{ip} saddr {room} {ip} daddr {to} {protocol} dport {ports}");
            forward += &format!("iifname @{set} {out} accept\n");
            forward += &format!(
                "oifname @{set} {ip} saddr {to} {protocol} sport {ports} ct direction reply accept\n"
            );
            leaving += &format!("{out} masquerade\n");
        }
    }
    if !leaving.is_empty() {
        sets += &format!(
            "chain opened {{
            type nat hook postrouting priority srcnat; policy accept;
            oifname {{ \"lo\", {:?} }} accept
            oifname \"bifrost*\" accept
            {leaving}}}\n",
            lan.interface
        );
    }
    (forward, sets)
}

fn lease_set(opening: &str) -> String {
    format!("set {} {{ type ifname; flags timeout; }}\n", set_of(opening))
}

/// Older kernels take only short names.
pub(super) fn set_of(opening: &str) -> String {
    format!("open_{}", bifrost_host::digest(opening))
}

fn replace(table: &str, body: &str) -> String {
    format!("table inet {table}\ndelete table inet {table}\ntable inet {table} {{\n{body}\n}}\n")
}

fn list(items: impl Iterator<Item = impl Display>) -> String {
    items.map(|item| item.to_string()).collect::<Vec<_>>().join(", ")
}
