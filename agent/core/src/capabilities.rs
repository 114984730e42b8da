//! Programs' authority: the capabilities that stand, and the rules that they have submitted.

use std::collections::BTreeMap;
use std::sync::Arc;

use bifrost_rules::Bounds;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::records::{Records, read_under};

pub const GRANT: &str = "grant/";
pub const RULES: &str = "submitted/";

#[derive(Clone, Default)]
pub struct Capabilities {
    /// That of the agent's certificate, which each token pins.
    pub fingerprint: String,
    /// By name. That of a narrowed one is its parent's, a dot, and its own.
    pub grants: BTreeMap<String, Grant>,
    /// The text of each set of rules, by `CAPABILITY/SET`.
    pub rules: BTreeMap<String, String>,
    /// When the next capability runs out.
    pub due: Option<Timestamp>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Grant {
    /// The SHA-256 of its token's secret.
    pub digest: String,
    pub bounds: Arc<Bounds>,
    pub until: Option<Timestamp>,
}

/// Proof that a connection showed a token. It is no good for a later capability of the same name.
#[derive(Clone)]
pub struct Holder {
    pub(crate) name: String,
    pub(crate) digest: String,
}

impl Capabilities {
    pub fn load(records: &Records, fingerprint: String) -> anyhow::Result<Self> {
        let grants: BTreeMap<String, Grant> = read_under(records, GRANT)?;
        let due = grants.values().filter_map(|grant| grant.until).min();
        Ok(Self { fingerprint, grants, rules: read_under(records, RULES)?, due })
    }
}
