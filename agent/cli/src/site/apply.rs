//! `bifrost apply`: checks and tests the topology, shows what changes, signs it, and follows its roll-out.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use anyhow::{Context, bail, ensure};
use bifrost_runtime::federation::operator::{Operator, Parcel, Receipt};
use bifrost_topology::Topology;
use indicatif::{ProgressBar, ProgressStyle};
use serde::Deserialize;
use serde_json::json;

use super::{
    Reach, Site,
    changes::{self, Change},
    ledger::Ledger,
    root_key,
};

const POLL: Duration = Duration::from_millis(200);
/// How long to listen, after the first agent, for one that knows a newer version.
const STRAGGLERS: Duration = Duration::from_millis(300);
/// An agent that claims to be further ahead than this is lying, to use the version numbers up.
const MAX_LEAD: u64 = 1_000_000;

/// Parcels as JSON, by place.
type Plain = BTreeMap<String, serde_json::Value>;

#[derive(clap::Args)]
pub struct Apply {
    /// Do not ask before signing.
    #[arg(short, long)]
    yes: bool,
    /// Check, test and show what would change, and stop.
    #[arg(long, conflicts_with = "yes")]
    dry_run: bool,
    /// Stop at a warning, as `strict = true` in the topology does.
    #[arg(long)]
    strict: bool,
    /// Sign even if that undoes changes of this version, which somebody else signed.
    #[arg(long, value_name = "VERSION")]
    replace: Option<u64>,
    #[command(flatten)]
    site: Site,
    #[command(flatten)]
    reach: Reach,
}

impl Apply {
    pub async fn run(self, json: bool) -> anyhow::Result<()> {
        let topology =
            if self.strict { Topology::load(&self.site.topology)?.strictly()? } else { self.site.load()? };
        let passed = super::pass_tests(&topology)?;
        if !json {
            let warned = match topology.warnings().0.len() {
                0 => String::new(),
                1 => ", with the warning above".into(),
                many => format!(", with the {many} warnings above"),
            };
            println!("The topology passes `check`{warned}. Policy tests passed: {passed}.");
        }
        let key = self.site.key_path();
        let root = root_key::read(&key)?;
        let mut ledger = Ledger::open(&key, root.site())?;
        let parcels = super::sendable(&topology)?;
        let plain = plain(&parcels)?;
        let mut changes = self.show(&ledger, &parcels, &plain, json);
        if self.dry_run {
            if json {
                println!("{}", json!({ "changes": changes }));
            }
            return Ok(());
        }
        if !changes.is_empty() {
            self.confirm("Sign this and roll it out?")?;
        }

        let mut operator = self.reach.dial(&root, &ledger, &parcels)?;
        let agents = self.meet(&mut operator, ledger.version).await;
        let latest = agents
            .iter()
            .max_by_key(|(_, it)| (it.newest, !ledger.knows(it.newest, it.issued_ms), it.carries_all));
        let (place, site) = latest.ok_or_else(|| super::nobody_answered(&operator, &key))?;
        let (newest, next) = (site.newest, site.newest.max(ledger.version) + 1);
        let mut is_running = newest == ledger.version && newest > 0;
        if !ledger.knows(newest, site.issued_ms) {
            let running = operator.parcels(&root, (place, site), self.reach.wait).await;
            is_running = self.catch_up(&mut ledger, site, running, &plain)?;
            if is_running {
                changes = self.show(&ledger, &parcels, &plain, json);
            }
            if !is_running || !changes.is_empty() {
                self.confirm("Replace it?")?;
            }
        }
        let mut release = Vec::new();
        if !changes.is_empty() || !is_running {
            let slices = parcels.iter().map(|(place, parcel)| Ok((place.clone(), parcel.encode(&root)?)));
            let slices = slices.collect::<anyhow::Result<Vec<_>>>()?;
            let issued_ms = super::now_ms();
            ledger.replaced = Some((newest, site.issued_ms));
            ledger.advance(next, Some(issued_ms), plain);
            release =
                root.release(ledger.version, issued_ms, &slices).context("cannot sign this topology")?;
            // Before anybody sees it, so that one number is never signed over two topologies.
            ledger.save()?;
        }

        let bar = if json { ProgressBar::hidden() } else { ProgressBar::new(parcels.len() as u64) };
        bar.set_style(ProgressStyle::with_template("{bar:30} {pos}/{len} agents {wide_msg}")?);
        let progress =
            self.roll_out(&mut operator, agents.into_keys().collect(), (&ledger, &release), &bar).await;
        bar.finish_and_clear();
        let progress = progress
            .and_then(|it| it.context("no agent confirmed the new version: run `bifrost apply` again"));
        operator.close().await;
        let Receipt { version, agents, done, waiting, .. } = progress?;
        if json {
            println!(
                "{}",
                json!({ "version": version, "changes": changes, "agents": agents, "done": done, "waiting": waiting })
            );
        } else {
            println!("Version {version} is on {done} of {agents} agents.");
            if done < agents {
                println!("The rest catch up when they can be reached: {}", waiting.join(", "));
            }
        }
        Ok(())
    }

    /// Tells the operator how the topology differs from the ledger's.
    fn show(
        &self,
        ledger: &Ledger,
        parcels: &BTreeMap<String, Parcel>,
        plain: &Plain,
        json: bool,
    ) -> Vec<Change> {
        let changes = changes::between(&ledger.parcels, plain);
        let rewired = parcels.iter().filter(|(place, new)| {
            let old = ledger.parcels.get(*place).and_then(|old| Parcel::deserialize(old).ok());
            old.is_some_and(|old| !old.has_network_of(new))
        });
        let rewired: Vec<_> = rewired.map(|(place, _)| place.as_str()).collect();
        let mut description = if changes.is_empty() {
            "No agent's slice changes.\n".into()
        } else {
            changes::describe(&changes)
        };
        if !rewired.is_empty() {
            description += &format!(
                "New network settings for {}: one that they cut off goes back to the old, and says so in `bifrost status`.\n",
                rewired.join(", ")
            );
        }
        description += &changes::novelties(parcels.values().map(|parcel| &parcel.slice), &changes);
        let expiries =
            changes::expiries(parcels.values().map(|parcel| &parcel.slice), jiff::Timestamp::now());
        if !json {
            print!("{description}{expiries}");
        } else if !self.yes && !self.dry_run {
            eprint!("{description}{expiries}");
        } else {
            eprint!("{expiries}");
        }
        changes
    }

    /// Takes a version that was signed elsewhere into the ledger, unless the topology would undo its changes.
    /// False means that it could not be read, and may be replaced all the same.
    fn catch_up(
        &self,
        ledger: &mut Ledger,
        site: &Receipt,
        running: anyhow::Result<BTreeMap<String, Parcel>>,
        new: &Plain,
    ) -> anyhow::Result<bool> {
        let (theirs, ours) = (site.newest, ledger.version);
        // With an empty ledger nothing says which version these files were made from.
        let may_undo = self.replace == Some(theirs) || ledger.parcels.is_empty();
        let stale = format!(
            "nothing was signed: the site has version {theirs}, signed elsewhere since this machine's version {ours}"
        );
        let remedy = format!("Bring its changes into your files, or pass `--replace {theirs}` to undo them.");
        let running = match running {
            Ok(running) => plain(&running)?,
            Err(cause) => {
                ensure!(
                    may_undo,
                    "{stale}, and {cause:#}.\nIf your files have its changes, pass `--replace {theirs}`."
                );
                eprintln!("warning: version {theirs} was signed elsewhere, so more may change than is shown");
                return Ok(false);
            }
        };
        let undone = changes::undone(&ledger.parcels, &running, new);
        ensure!(
            may_undo || undone.is_empty(),
            "{stale}. This would undo some of it:\n{}{remedy}",
            changes::describe(&undone)
        );
        eprintln!("warning: version {theirs} was signed elsewhere. Compared with that:");
        ledger.replaced = None;
        ledger.advance(theirs, site.issued_ms, running);
        // If the operator now declines, the next call must still know which changes these files lack.
        if undone.is_empty() && theirs >= ours {
            ledger.save()?;
        }
        Ok(true)
    }

    fn confirm(&self, question: &str) -> anyhow::Result<()> {
        if self.yes { Ok(()) } else { super::confirm(question, "nothing was signed") }
    }

    /// The agents that answer, with their receipts.
    async fn meet(&self, operator: &mut Operator, known: u64) -> BTreeMap<String, Receipt> {
        let (mut agents, mut patience) = (BTreeMap::new(), self.reach.wait);
        while let Some((place, receipt)) = operator.receipt(patience).await {
            if receipt.newest.saturating_sub(known) > MAX_LEAD {
                eprintln!("warning: {place} claims version {}, and is not believed", receipt.newest);
                continue;
            }
            patience = STRAGGLERS;
            if agents.insert(place, receipt).is_some() {
                break;
            }
        }
        agents
    }

    /// Follows a version until every agent has it or the wait is over. Returns the best progress heard of.
    async fn roll_out(
        &self,
        operator: &mut Operator,
        mut agents: BTreeSet<String>,
        (ledger, release): (&Ledger, &[u8]),
        bar: &ProgressBar,
    ) -> anyhow::Result<Option<Receipt>> {
        let (version, started) = (ledger.version, Instant::now());
        let (mut best, mut given, mut polled) = (None::<Receipt>, BTreeSet::new(), None::<Instant>);
        while started.elapsed() < self.reach.wait {
            if polled.is_none_or(|polled| polled.elapsed() >= POLL) {
                polled = Some(Instant::now());
                agents.iter().for_each(|place| operator.send(place, &[]));
            }
            let Some((place, receipt)) = operator.receipt(POLL).await else { continue };
            ensure!(
                receipt.newest != version || ledger.knows(version, receipt.issued_ms),
                "somebody else signed version {version} at the same time: run `bifrost apply` again"
            );
            // One agent is given it, and the mesh does the rest. Any that still lacks it later is cut off from that one.
            let stranded = started.elapsed() > 5 * POLL * given.len() as u32;
            if receipt.version < version && (given.is_empty() || stranded) && given.insert(place.clone()) {
                operator.send(&place, release);
            }
            match &receipt.refusal {
                Some(refusal) if receipt.newest > version => bail!("{place} refused it: {refusal}"),
                Some(refusal) if receipt.answers_release => {
                    bar.suspend(|| eprintln!("warning: {place}: {refusal}"))
                }
                _ => {}
            }
            agents.insert(place);
            if receipt.version == version
                && receipt.refusal.is_none()
                && best.as_ref().is_none_or(|it| it.done < receipt.done)
            {
                bar.set_position(receipt.done.into());
                bar.set_message(format!("waiting for {}", receipt.waiting.join(", ")));
                if receipt.done >= receipt.agents {
                    return Ok(Some(receipt));
                }
                best = Some(receipt);
            }
        }
        Ok(best)
    }
}

fn plain(parcels: &BTreeMap<String, Parcel>) -> anyhow::Result<Plain> {
    parcels.iter().map(|(place, parcel)| Ok((place.clone(), serde_json::to_value(parcel)?))).collect()
}
