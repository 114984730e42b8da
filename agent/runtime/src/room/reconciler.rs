//! The room's thread: makes the host match the plan, and again whenever either changes.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::mpsc;
use std::time::Duration;

use anyhow::Context;
use futures::future::OptionFuture;
use futures::{FutureExt, StreamExt};
use ipnet::IpNet;
use rtnetlink::{Handle, MulticastGroup};
use tokio::sync::watch;
use tokio::time::Instant;

use super::dns::Dns;
use super::history::History;
use super::host::{self, Address, Family, PRIVILEGE};
use super::lan::{Reports, Serving, Terms};
use super::plan::{Lan, Wanted};
use super::roster::Mac;
use super::status::{Status, Wall};
use super::survey::{Finding, Survey};
use super::wall::{Changes, Standing};
use super::{firewall, harm, observe, ruleset};
use crate::health::Warning;

/// How often failures are tried again, and what sends no notice of its changes is looked at.
const ROUND: Duration = Duration::from_secs(3);
/// Keeps a storm of changes on the host from becoming a storm of processes.
const REST: Duration = Duration::from_millis(20);
/// Time for the holder of an address to answer ARP, and for a quick DHCP server, before the gateway takes any.
const GLANCE: Duration = Duration::from_millis(100);

struct Reconciler {
    netlink: Option<Handle>,
    reports: Reports,
    dns: Dns,
    wall: Standing,
    /// The network whose wall stands.
    walled: Option<Lan>,
    changes: Option<Changes>,
    /// The nftables rules to keep for each IP version whose forwarding we enabled.
    uplinks_apart: BTreeMap<&'static str, String>,
    firewall: Vec<Warning>,
    history: History,
    /// There is one while the room's cable has a carrier.
    survey: Option<Survey>,
    /// Whether an earlier survey of the same cable had time for its answers.
    looked: bool,
    /// Why serving the room would do harm.
    refusal: Option<Warning>,
    serving: Option<Serving>,
}

pub(super) fn run(
    wanted: watch::Receiver<Wanted>,
    reports: Reports,
    history: PathBuf,
    started: &mpsc::Sender<anyhow::Result<()>>,
) {
    match tokio::runtime::Builder::new_current_thread().enable_all().build() {
        Ok(runtime) => runtime.block_on(keep(wanted, reports, History::open(history), started)),
        Err(error) => _ = started.send(Err(error.into())),
    }
}

async fn keep(
    mut wanted: watch::Receiver<Wanted>,
    reports: Reports,
    history: History,
    started: &mpsc::Sender<anyhow::Result<()>>,
) {
    // A sandbox may forbid netlink, and an agent without a `lan` does well enough on its rounds.
    let groups = [MulticastGroup::Link, MulticastGroup::Ipv4Ifaddr, MulticastGroup::Ipv6Ifaddr];
    let (netlink, mut notices) = match rtnetlink::new_multicast_connection(&groups) {
        Ok((connection, handle, notices)) => {
            tokio::spawn(connection);
            (Some(handle), notices.map(drop).boxed())
        }
        Err(_) => (None, futures::stream::pending().boxed()),
    };
    let mut reconciler = Reconciler {
        netlink,
        dns: Dns::new(reports.names.clone()),
        reports,
        wall: Standing::default(),
        walled: None,
        changes: None,
        uplinks_apart: BTreeMap::new(),
        firewall: Vec::new(),
        history,
        survey: None,
        looked: false,
        refusal: None,
        serving: None,
    };
    let mut started = Some(started);
    let mut in_doubt = false;
    loop {
        let now = wanted.borrow_and_update().clone();
        if now.stop {
            return;
        }
        let outcome = reconciler.reconcile(&now, in_doubt).await;
        let failed = outcome.is_err();
        if let Some(started) = started.take() {
            _ = started.send(outcome);
            if failed {
                return;
            }
        }
        tokio::time::sleep(REST).await;
        let nftables = OptionFuture::from(reconciler.changes.as_ref().map(Changes::next));
        let finding = OptionFuture::from(reconciler.survey.as_mut().map(|survey| survey.finding.changed()));
        let altered = tokio::select! {
            biased;
            Some(()) = nftables => true,
            changed = wanted.changed() => if changed.is_ok() { false } else { return },
            Some(Ok(())) = finding => false,
            Some(()) = notices.next() => false,
            () = tokio::time::sleep(ROUND) => false,
        };
        // A round that failed may not have come as far as the wall.
        in_doubt = altered || (in_doubt && failed);
        while let Some(Some(())) = notices.next().now_or_never() {}
    }
}

impl Reconciler {
    async fn reconcile(&mut self, wanted: &Wanted, in_doubt: bool) -> anyhow::Result<()> {
        let (lan, mut warnings) = (wanted.plan.lan.as_ref(), Vec::new());
        let (addresses, outcome) = match (host::addresses(), lan) {
            (Ok(addresses), Some(lan)) => {
                let outcome = self.gateway(wanted, lan, &addresses, in_doubt, &mut warnings).await;
                (addresses, outcome)
            }
            // Without the uplinks' networks, a new wall would take them for the Internet.
            (Err(error), Some(_)) => (Vec::new(), self.wall.keep_as_it_is(in_doubt).await.and(Err(error))),
            (addresses, None) => {
                self.resign().await;
                (self.walled, self.changes, self.survey, self.refusal) = (None, None, None, None);
                self.wall = Standing::default();
                self.firewall.clear();
                (addresses.unwrap_or_default(), Ok(()))
            }
        };
        let served = self.walled.as_ref().filter(|_| self.refusal.is_none());
        warnings.extend(self.dns.reconcile(wanted, served, &addresses));
        warnings.extend(self.refusal.iter().chain(&self.firewall).cloned());
        warnings.extend(self.serving.iter().flat_map(Serving::warnings));
        if let Err(error) = &outcome {
            let problem = format!("the room's network is not as the topology asks: {error:#}");
            warnings.push(Warning::new(problem, "mend the cause; the agent keeps trying"));
        }
        self.report(lan, warnings).await;
        outcome
    }

    /// In this order: nothing is addressed or forwarded until the wall stands, and the network is seen to be
    /// the room's own.
    async fn gateway(
        &mut self,
        wanted: &Wanted,
        lan: &Lan,
        addresses: &[Address],
        in_doubt: bool,
        warnings: &mut Vec<Warning>,
    ) -> anyhow::Result<()> {
        if self.walled.as_ref().is_none_or(|walled| walled.interface != lan.interface) {
            self.resign().await;
            // The new interface may be refused, and the room is still behind the old.
            if self.walled.is_some() {
                self.wall.keep_as_it_is(in_doubt).await?;
            }
            host::find(&lan.interface)?;
            host::refuse_uplink(&lan.interface)?;
        }
        let uplinks: Vec<_> = addresses.iter().filter(|address| address.interface != lan.interface).collect();
        let off: Vec<_> = [Family::V4, Family::V6].into_iter().filter(|family| !family.forwards()).collect();
        let routers = host::routers()?;
        let clash = harm::clash(lan, &uplinks, &routers);
        // A new survey may find at once that the wall must be another.
        loop {
            let finding = self.finding();
            self.refusal =
                clash.clone().or_else(|| harm::foreign(lan, &finding, &uplinks, self.refusal.is_some()));
            if let Err(error) = self.raise_wall(wanted, lan, &uplinks, &off, in_doubt).await {
                // With no address there, the host has no route into the room, and the room no gateway.
                self.walled = None;
                _ = self.withdraw(lan).await;
                return Err(error);
            }
            if !self.look(lan, addresses).await? || self.finding() == finding {
                break;
            }
        }
        if self.refusal.is_some() {
            return self.withdraw(lan).await;
        }
        warnings.extend(harm::rival(lan, &self.finding()));
        for wider in harm::overlapping(lan, &uplinks) {
            host::answer_arp_only_for_itself(&wider.interface)?;
            warnings.push(Warning::new(
                format!("the room's network overlaps {} on {}", wider.network.trunc(), wider.interface),
                "give the place other addresses in the topology",
            ));
        }
        let served = self.serve(wanted, lan, addresses, off).await;
        warnings.extend(self.history.store().await);
        served
    }

    async fn raise_wall(
        &mut self,
        wanted: &Wanted,
        lan: &Lan,
        uplinks: &[&Address],
        off: &[Family],
        in_doubt: bool,
    ) -> anyhow::Result<()> {
        for family in off {
            let names =
                uplinks.iter().filter(|address| family.holds(address)).map(|it| it.interface.as_str());
            let mut names: Vec<_> = names.filter(|name| !name.contains(['"', '\\', '*'])).collect();
            names.sort_unstable();
            names.dedup();
            if names.len() > 1 {
                self.uplinks_apart.insert(family.name(), ruleset::uplinks_apart(family.name(), &names));
            }
        }
        let zones = wanted.plan.others.iter().flat_map(|other| other.networks());
        let nearby: Vec<_> = uplinks.iter().map(|address| address.network).chain(zones).collect();
        let mut script =
            if self.refusal.is_some() { ruleset::shut(lan) } else { ruleset::wall(lan, &nearby) };
        script.extend(self.uplinks_apart.values().map(String::as_str));

        // Watching starts first, so that no change falls between. Without privilege, nft says so more plainly.
        let watching =
            if self.changes.is_none() { Changes::new().map(|it| self.changes = Some(it)) } else { Ok(()) };
        let loaded = self.wall.keep(script, in_doubt).await?;
        self.walled = Some(lan.clone());
        watching?;
        if loaded || in_doubt {
            self.firewall = firewall::make_way(lan).await;
        }
        Ok(())
    }

    /// Brings the link up, and begins a survey whenever a cable is plugged in. Returns whether one began or ended.
    async fn look(&mut self, lan: &Lan, addresses: &[Address]) -> anyhow::Result<bool> {
        let index = host::find(&lan.interface).inspect_err(|_| (self.serving, self.survey) = (None, None))?;
        host::bring_up(self.netlink()?, lan, index).await?;
        let Some(link) = host::live_link(&lan.interface)? else {
            return Ok(self.survey.take().is_some());
        };
        if self.survey.as_ref().is_some_and(|it| it.link == link && it.gateway == lan.gateway_v4()) {
            return Ok(false);
        }
        let started = Survey::start(link, lan.gateway_v4()).await;
        let survey =
            started.with_context(|| format!("cannot look at what is on `{}`. {PRIVILEGE}", lan.interface));
        // A new topology is no new cable: devices go on being served while the new address is tried.
        let before = self.survey.take().filter(|before| before.link == link);
        self.looked = before.is_some_and(|before| self.looked || before.finding.borrow().looked);
        let survey = self.survey.insert(survey?);
        if !holds(lan, addresses) {
            _ = tokio::time::timeout(GLANCE, survey.finding.clone().changed()).await;
        }
        Ok(true)
    }

    async fn serve(
        &mut self,
        wanted: &Wanted,
        lan: &Lan,
        addresses: &[Address],
        off: Vec<Family>,
    ) -> anyhow::Result<()> {
        let (netlink, index) = (self.netlink()?.clone(), host::find(&lan.interface)?);
        let mut former = self.history.follow(lan.numbering(), Instant::now());
        for old in &former {
            let is_stale = |network: IpNet| {
                [old.v6.into(), old.v4.into()].contains(&network)
                    && !(old.interface == lan.interface && lan.networks().contains(&network))
            };
            if addresses.iter().any(|held| held.interface == old.interface && is_stale(held.network)) {
                host::unaddress(&netlink, host::find(&old.interface)?, is_stale).await?;
            }
        }
        former.retain(|old| old.interface == lan.interface);
        if !holds(lan, addresses) {
            host::address(&netlink, lan, index).await?;
        }
        host::route(&netlink, lan, index).await?;
        off.into_iter().try_for_each(Family::forward)?;

        let routes = wanted.more_routes.iter().chain(&lan.routes).copied().collect();
        let terms = Terms {
            lan: Lan { routes, ..lan.clone() },
            own: self.survey.as_ref().and_then(|survey| survey.link.addr()).map(Mac),
            former,
            cleared: self.survey.is_some() && (self.looked || self.finding().looked),
        };
        self.serving = Some(match self.serving.take().filter(|serving| serving.follow(&terms, index)) {
            Some(serving) => serving,
            None => Serving::start(terms, index, self.reports.clone()).await?,
        });
        Ok(())
    }

    /// Stops serving, and takes away the addresses of the gateway and its services, whichever run gave them.
    async fn withdraw(&mut self, lan: &Lan) -> anyhow::Result<()> {
        self.resign().await;
        let ours = |held: IpNet| {
            let is_single = held.prefix_len() == held.max_prefix_len();
            lan.networks().iter().any(|own| held == *own || (is_single && own.contains(&held)))
        };
        host::unaddress(self.netlink()?, host::find(&lan.interface)?, ours).await
    }

    async fn resign(&mut self) {
        OptionFuture::from(self.serving.take().map(Serving::resign)).await;
    }

    fn finding(&self) -> Finding {
        self.survey.as_ref().map(|survey| survey.finding.borrow().clone()).unwrap_or_default()
    }

    fn netlink(&self) -> anyhow::Result<&Handle> {
        self.netlink.as_ref().context("cannot open a netlink socket. Allow the agent AF_NETLINK")
    }

    async fn report(&self, lan: Option<&Lan>, mut warnings: Vec<Warning>) {
        let (wall, would_stop) = match &self.walled {
            None => (Wall::None, Vec::new()),
            Some(lan) if !lan.observe || self.refusal.is_some() => (Wall::Enforcing, Vec::new()),
            Some(lan) => {
                let flows = observe::would_stop(&ruleset::table(lan)).await.unwrap_or_else(|error| {
                    let problem = format!("cannot list what the wall would stop: {error:#}");
                    warnings.push(Warning::new(problem, "do not take the empty list for an all-clear"));
                    Vec::new()
                });
                (Wall::Observing, flows)
            }
        };
        let mut status = self.reports.status.lock();
        for warning in warnings.iter().filter(|warning| !status.warnings.contains(warning)) {
            tracing::warn!("{}: {}", warning.problem, warning.remedy);
        }
        for flow in would_stop.iter().filter(|flow| status.would_stop.binary_search(flow).is_err()) {
            tracing::warn!("the wall would stop {flow}");
        }
        if lan.is_none() {
            warnings.push(Warning::new(
                "this agent has no `lan`, so it is no wall: it keeps no device in or out",
                "if the place has a network of its own, name its interface: agent = { lan = \"eth1\" }",
            ));
        } else if wall == Wall::Observing {
            warnings.push(Warning::new(
                "the wall only observes: everything crosses",
                "once nothing that it would stop is needed, remove `wall = \"observe\"` from the topology",
            ));
        }
        *status = Status {
            wall,
            lan: self.walled.as_ref().or(lan).map(|lan| lan.interface.clone()),
            internet: lan.is_some_and(|lan| lan.internet),
            gateway: lan.into_iter().flat_map(Lan::networks).map(|network| network.addr()).collect(),
            dns: self.dns.addresses(),
            devices: status.devices,
            would_stop,
            warnings,
        };
    }
}

/// Whether the room's interface has the gateway's addresses.
fn holds(lan: &Lan, addresses: &[Address]) -> bool {
    let held = |network| addresses.iter().any(|it| it.interface == lan.interface && it.network == network);
    lan.networks().into_iter().all(held)
}
