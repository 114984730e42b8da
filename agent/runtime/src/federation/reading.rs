//! A member's last view, live or forwarded, with the signatures that prove its place and author.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use bifrost_bigraph::NodeSpec;
use bifrost_sync::{Proven, PublicKey};
use data_encoding::BASE64;
use serde::{Deserialize, Serialize};

const FORMAT: u32 = 1;

/// What a member last showed. Every other field follows from `proof`.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Reading {
    /// The version of this format.
    pub format: u32,
    /// The root key that the signatures lead to.
    pub site: PublicKey,
    /// The author's place.
    pub place: String,
    /// The author's key.
    pub key: PublicKey,
    /// Where it was shown.
    pub outer: String,
    /// The nodes that it showed.
    pub nodes: Vec<NodeSpec>,
    /// What it counted, by control.
    pub counts: BTreeMap<String, u32>,
    /// The author's credential and signed deltas, in base64.
    pub proof: String,
}

impl Reading {
    pub(super) fn of(proof: &[u8], site: PublicKey) -> Result<Self> {
        let Proven { outer, member, key, entries } = Proven::verify(proof, site)?;
        let view = bifrost_core::decode_view(&entries);
        let (nodes, proof) = (view.nodes.into_values().collect(), BASE64.encode(proof));
        Ok(Self { format: FORMAT, site, place: member.place, key, outer, nodes, counts: view.counts, proof })
    }

    /// Checks that an agent of `site` signed exactly this. It knows of no revocations.
    pub fn verify(&self, site: PublicKey) -> Result<()> {
        ensure!(self.format == FORMAT, "it has format {}. Upgrade Bifröst to read it", self.format);
        let proof = BASE64.decode(self.proof.as_bytes()).context("its proof is not base64")?;
        let signed = serde_json::to_value(Self::of(&proof, site)?)?;
        ensure!(signed == serde_json::to_value(self)?, "it differs from what its author signed");
        Ok(())
    }
}
