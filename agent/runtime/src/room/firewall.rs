//! Lives beside the host's own firewall, which may drop what the wall lets through.

use serde_json::Value;

use super::host;
use super::plan::Lan;
use super::wall::nft;
use crate::health::Warning;

/// Docker and ufw make iptables drop by default. The room's traffic is accepted at the end of those chains,
/// so that a rule that the operator wrote still comes first. Other firewalls are only reported.
pub(super) async fn make_way(lan: &Lan) -> Vec<Warning> {
    let mut warnings = Vec::new();
    for program in ["iptables", "ip6tables"] {
        if let Err(error) = through_iptables(program, lan).await {
            warnings.push(Warning::new(
                format!("{program} drops by default, and the room's rules could not be added: {error}"),
                format!("accept traffic between {} and bifrost+ in the FORWARD chain", lan.interface),
            ));
        }
    }
    warnings.extend(in_the_way(lan).await);
    warnings
}

async fn through_iptables(program: &str, lan: &Lan) -> std::io::Result<()> {
    // Where it is not installed, or the kernel lacks its tables, it drops nothing.
    let Ok(listing) = host::run(program, &["-w", "5", "-S"], "").await else { return Ok(()) };
    for change in changes(&listing, lan, program == "ip6tables") {
        let arguments: Vec<_> = ["-w", "5"].into_iter().chain(change.split(' ')).collect();
        host::run(program, &arguments, "").await?;
    }
    Ok(())
}

/// What to add to, and delete from, the rules in `listing`. Ours are known by their comments.
fn changes(listing: &str, lan: &Lan, v6: bool) -> Vec<String> {
    let (room, leaves) = (&lan.interface, lan.internet || !lan.openings.is_empty());
    let gateway = lan.networks()[usize::from(!v6)].addr();
    let rules = [
        ("FORWARD", "out", true, format!("-i {room} -o bifrost+")),
        ("FORWARD", "in", true, format!("-i bifrost+ -o {room}")),
        ("FORWARD", "bridged", true, format!("-i {room} -o {room}")),
        ("FORWARD", "internet", leaves, format!("-i {room}")),
        ("FORWARD", "replies", leaves, format!("-o {room} -m conntrack --ctstate RELATED,ESTABLISHED")),
        ("INPUT", "udp", true, format!("-i {room} -p udp -m multiport --dports 53,67,5353")),
        ("INPUT", "tcp", true, format!("-i {room} -p tcp --dport 53")),
        ("INPUT", "services", !lan.kept.is_empty(), format!("-i {room} -p tcp ! -d {gateway}")),
        ("INPUT", "far-services", !lan.kept.is_empty(), format!("-i bifrost+ -p tcp ! -d {gateway}")),
        ("INPUT", "icmp", v6, format!("-i {room} -p ipv6-icmp")),
        ("INPUT", "far-udp", v6, "-i bifrost+ -p udp --dport 53".to_owned()),
        ("INPUT", "far-tcp", v6, "-i bifrost+ -p tcp --dport 53".to_owned()),
    ];
    let listing = listing.replace('"', "");
    let changes = rules.into_iter().filter_map(|(chain, name, needed, test)| {
        let comment = format!("--comment bifrost:{room}:{name} ");
        let wanted = needed && listing.lines().any(|line| line == format!("-P {chain} DROP"));
        match listing.lines().find(|line| line.contains(&comment)) {
            None if wanted => Some(format!("-A {chain} {test} -m comment {comment}-j ACCEPT")),
            Some(line) if !wanted => Some(line.replacen("-A", "-D", 1)),
            _ => None,
        }
    });
    changes.collect()
}

/// A table that drops by default and never mentions the tunnels has not been told of them.
async fn in_the_way(lan: &Lan) -> Vec<Warning> {
    let listing = nft(&["--json", "list", "chains"], "").await.unwrap_or_default();
    let listing: Value = serde_json::from_str(&listing).unwrap_or_default();
    let mut warnings = Vec::new();
    for chain in listing["nftables"].as_array().into_iter().flatten().map(|item| &item["chain"]) {
        let [family, table, name, hook, policy] =
            ["family", "table", "name", "hook", "policy"].map(|key| chain[key].as_str().unwrap_or_default());
        let iptables = table == "filter" && matches!(name, "INPUT" | "FORWARD") && family != "inet";
        if policy != "drop" || iptables || !matches!(hook, "input" | "forward") {
            continue;
        }
        if !nft(&["list", "chain", family, table, name], "")
            .await
            .is_ok_and(|rules| rules.contains("bifrost"))
        {
            warnings.push(Warning::new(
                format!("the host's nftables chain `{family} {table} {name}` drops the room's traffic"),
                format!(
                    "add `iifname {:?} accept` and `iifname \"bifrost*\" accept` to it{}; the wall still decides",
                    lan.interface,
                    if lan.internet { ", with `ct state established,related accept`" } else { "" },
                ),
            ));
        }
    }
    warnings
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_host_that_accepts_by_default_is_left_alone() {
        assert!(changes("-P INPUT ACCEPT\n-P FORWARD ACCEPT\n", &Lan::example(), false).is_empty());
    }

    #[test]
    fn rules_are_added_once_and_go_when_no_longer_needed() {
        let docker = "-P INPUT ACCEPT\n-P FORWARD DROP\n-A FORWARD -j DOCKER-USER\n";
        let online = Lan { internet: true, ..Lan::example() };
        let listing = docker.to_owned() + &changes(docker, &online, false).join("\n");
        assert_eq!(changes(&listing, &online, false), [""; 0]);
        let removed = changes(&listing, &Lan::example(), false);
        assert_eq!(removed.len(), 2);
        assert_eq!(removed[0], "-D FORWARD -i eth1 -m comment --comment bifrost:eth1:internet -j ACCEPT");
    }
}
