//! Declared ways through the wall. Their rules always stand, and each passes only while its set holds a lease.

use std::time::Duration;

use anyhow::Result;
use bifrost_topology::Protocol;

use super::plan::Lan;
use super::ruleset;
use super::wall::nft;

/// Opens a way out of the room on the interface `lan` for a while or, with no `lease`, shuts it.
pub(crate) async fn lease_opening(lan: &str, opening: &str, lease: Option<Duration>) -> Result<()> {
    let set = format!("inet {} {}", ruleset::table_of(lan), set(opening));
    let element =
        lease.map(|lease| format!("add element {set} {{ {lan:?} timeout {}s }}\n", lease.as_secs()));
    match nft(&["-f", "-"], &format!("flush set {set}\n{}", element.unwrap_or_default())).await {
        // The topology no longer has it.
        Err(cause) if lease.is_none() && cause.to_string().contains("No such file") => Ok(()),
        done => done.map(drop),
    }
}

/// What goes in the wall's forward chain, and the sets and the chain that go beside it.
pub(super) fn rules(lan: &Lan) -> (String, String) {
    let (mut forward, mut sets, mut leaving) = (String::new(), String::new(), String::new());
    for (name, opening) in &lan.openings {
        let set = set(name);
        sets += &format!("set {set} {{ type ifname; flags timeout; }}\n");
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

/// Older kernels take only short names.
fn set(opening: &str) -> String {
    format!("open_{}", bifrost_host::digest(opening))
}
