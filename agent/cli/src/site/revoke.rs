//! `bifrost revoke`: signs a revocation, and hands it to every agent that the operator can reach.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use anyhow::ensure;
use bifrost_runtime::federation::operator::Parcel;
use bifrost_source::Diagnostic;
use bifrost_sync::PublicKey;
use serde_json::json;

use super::{Reach, Site, ledger::Ledger, root_key};

/// How long to go on, once one agent has it, for agents that may be cut off from that one.
const STRAGGLERS: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub struct Revoke {
    /// A place, which revokes every machine and invitation that it has had so far; or one agent's or invitation's key.
    #[arg(value_name = "PLACE|KEY")]
    whom: String,
    #[command(flatten)]
    site: Site,
    #[command(flatten)]
    reach: Reach,
}

impl Revoke {
    pub async fn run(self, json: bool) -> anyhow::Result<()> {
        let key_path = self.site.key_path();
        let root = root_key::read(&key_path)?;
        let ledger = Ledger::open(&key_path, root.site())?;
        let parcels = match self.site.load() {
            Ok(topology) => Parcel::all(&topology)?,
            // A stolen Pi cannot wait for a half-edited topology to be mended.
            Err(_) if !ledger.parcels.is_empty() => {
                eprintln!(
                    "warning: {} does not pass `check`: using what was last signed",
                    self.site.topology.display()
                );
                BTreeMap::new()
            }
            Err(error) => return Err(error),
        };
        let places: BTreeSet<_> =
            parcels.keys().chain(ledger.parcels.keys()).chain(&ledger.removed).map(String::as_str).collect();
        let key = self.whom.parse::<PublicKey>().ok();
        let revocation = match key {
            Some(key) => {
                ensure!(key != root.site(), "that is the site's own root key, which cannot revoke itself");
                root.revoke_key(key)
            }
            None if places.contains(self.whom.as_str()) => root.revoke_place(&self.whom, super::now_ms()),
            None => {
                let problem =
                    format!("`{}` is neither an agent's place nor a key of 64 hex digits", self.whom);
                let unknown = Diagnostic::in_file(self.site.topology.display().to_string(), problem);
                return Err(unknown.suggest(&self.whom, places).into());
            }
        };

        let mut operator = self.reach.dial(&root, &ledger, &parcels)?;
        let (mut told, mut stored) = (BTreeSet::new(), BTreeSet::new());
        let mut deadline = Instant::now() + self.reach.wait;
        while let Some((place, receipt)) =
            operator.receipt(deadline.saturating_duration_since(Instant::now())).await
        {
            if !receipt.answers_release {
                operator.send(&place, &revocation);
                continue;
            }
            // The word of the revoked machine counts for nothing, unless it is the whole site.
            let suspect = place == self.whom || key.is_some_and(|key| operator.holds(&place, key));
            match receipt.refusal {
                Some(refusal) => eprintln!("warning: {place}: {refusal}"),
                None if suspect && places.len() > 1 => {}
                None => {
                    deadline = deadline.min(Instant::now() + STRAGGLERS);
                    stored.insert(place.clone());
                }
            }
            told.insert(place);
            if !stored.is_empty()
                && operator.dialled().all(|place| told.contains(place) || place == self.whom)
            {
                break;
            }
        }
        ensure!(!stored.is_empty(), super::nobody_answered(&operator, &key_path));
        operator.close().await;
        if json {
            println!("{}", json!({ "revoked": self.whom, "stored_by": stored }));
        } else {
            println!("Revoked {}. Stored by {}.", self.whom, Vec::from_iter(stored).join(", "));
            println!("Every other agent learns it from them: at once, or when it is next connected.");
        }
        Ok(())
    }
}
