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

use super::{Reach, Site, changes, ledger::Ledger, root_key};

const POLL: Duration = Duration::from_millis(200);
/// How long to listen, after the first agent, for one that knows a newer version.
const STRAGGLERS: Duration = Duration::from_millis(300);
/// An agent that claims to be further ahead than this is lying, to use the version numbers up.
const MAX_LEAD: u64 = 1_000_000;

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
        let parcels = Parcel::all(&topology)?;
        let plain = parcels.iter().map(|(place, parcel)| Ok((place.clone(), serde_json::to_value(parcel)?)));
        let plain: BTreeMap<_, _> = plain.collect::<anyhow::Result<_>>()?;
        let changes = changes::between(&ledger.parcels, &plain);
        let rewired = parcels.iter().filter(|(place, new)| {
            ledger
                .parcels
                .get(*place)
                .and_then(|old| Parcel::deserialize(old).ok())
                .is_some_and(|old| !old.has_network_of(new))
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
        let (agents, newest) = self.meet(&mut operator, ledger.version).await;
        ensure!(!agents.is_empty(), super::nobody_answered(&operator, &key));
        if newest > ledger.version {
            eprintln!("warning: version {newest} was signed elsewhere, so more may change than is shown");
            self.confirm("Replace it?")?;
        }
        let mut release = Vec::new();
        if !changes.is_empty() || newest != ledger.version || newest == 0 {
            let slices = parcels.iter().map(|(place, parcel)| Ok((place.clone(), parcel.encode(&root)?)));
            let slices = slices.collect::<anyhow::Result<Vec<_>>>()?;
            ledger.advance(newest.max(ledger.version) + 1, plain);
            release = root
                .release(ledger.version, super::now_ms(), &slices)
                .context("cannot sign this topology")?;
            ensure!(
                release.len() <= bifrost_mesh::MAX_MESSAGE,
                "the agents' slices are together too large to send"
            );
            // Before anybody sees it, so that one number is never signed over two topologies.
            ledger.save()?;
        }

        let bar = if json { ProgressBar::hidden() } else { ProgressBar::new(parcels.len() as u64) };
        bar.set_style(ProgressStyle::with_template("{bar:30} {pos}/{len} agents {wide_msg}")?);
        let progress = self.roll_out(&mut operator, agents, (ledger.version, &release), &bar).await;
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

    fn confirm(&self, question: &str) -> anyhow::Result<()> {
        if self.yes { Ok(()) } else { super::confirm(question, "nothing was signed") }
    }

    /// The agents that answer, and the newest version that they know.
    async fn meet(&self, operator: &mut Operator, known: u64) -> (BTreeSet<String>, u64) {
        let (mut agents, mut newest, mut patience) = (BTreeSet::new(), 0, self.reach.wait);
        while let Some((place, receipt)) = operator.receipt(patience).await {
            if receipt.newest.saturating_sub(known) > MAX_LEAD {
                eprintln!("warning: {place} claims version {}, and is not believed", receipt.newest);
                continue;
            }
            newest = newest.max(receipt.newest);
            patience = STRAGGLERS;
            if !agents.insert(place) {
                break;
            }
        }
        (agents, newest)
    }

    /// Follows a version until every agent has it or the wait is over. Returns the best progress heard of.
    async fn roll_out(
        &self,
        operator: &mut Operator,
        mut agents: BTreeSet<String>,
        (version, release): (u64, &[u8]),
        bar: &ProgressBar,
    ) -> anyhow::Result<Option<Receipt>> {
        let started = Instant::now();
        let (mut best, mut given, mut polled) = (None::<Receipt>, BTreeSet::new(), None::<Instant>);
        while started.elapsed() < self.reach.wait {
            if polled.is_none_or(|polled| polled.elapsed() >= POLL) {
                polled = Some(Instant::now());
                agents.iter().for_each(|place| operator.send(place, &[]));
            }
            let Some((place, receipt)) = operator.receipt(POLL).await else { continue };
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
