//! The operator's record of what was last signed, kept beside the root key, from which `apply` tells what changes.

use std::{
    collections::{BTreeMap, BTreeSet},
    os::unix::fs::{MetadataExt, chown},
    path::{Path, PathBuf},
};

use bifrost_source::{Diagnostic, Source};
use bifrost_sync::PublicKey;
use serde::{Deserialize, Serialize};
use serde_json::Value;

const FORMAT: u32 = 1;

#[derive(Serialize, Deserialize)]
pub struct Ledger {
    format: u32,
    site: PublicKey,
    /// 0 until the first `apply`, while `parcels` holds what invitations carried.
    pub version: u64,
    /// When that version was signed. The first release did not record it.
    #[serde(default)]
    pub issued_ms: Option<u64>,
    /// The number and time of the version that the site had before. It has it still if the last `apply` failed.
    #[serde(default)]
    pub replaced: Option<(u64, Option<u64>)>,
    /// As plain JSON, so that parcels from an earlier release still compare.
    pub parcels: BTreeMap<String, Value>,
    /// Places that once had an agent, and so may still need revoking.
    pub removed: BTreeSet<String>,
    #[serde(skip)]
    path: PathBuf,
}

impl Ledger {
    /// The ledger of this root key, or an empty one.
    pub fn open(key: &Path, site: PublicKey) -> Result<Self, Diagnostic> {
        let path = key.with_added_extension("ledger");
        if !path.exists() {
            return Ok(Self {
                format: FORMAT,
                site,
                version: 0,
                issued_ms: None,
                replaced: None,
                parcels: BTreeMap::new(),
                removed: BTreeSet::new(),
                path,
            });
        }
        let source = Source::read(&path, 1 << 30)?;
        let wrong = |cause: String| {
            Diagnostic::in_file(source.name.clone(), cause)
                .help("restore it, or delete it: the next `bifrost apply` then asks the site what it runs")
        };
        match serde_json::from_str::<Self>(&source.text) {
            Ok(ledger) if ledger.format != FORMAT => Err(wrong("a later release of bifrost wrote it".into())),
            Ok(ledger) if ledger.site != site => Err(wrong("it belongs to another root key".into())),
            Ok(ledger) => Ok(Self { path, ..ledger }),
            Err(error) => Err(wrong(format!("it is damaged: {error}"))),
        }
    }

    /// Whether what a site runs was signed from here, or is older, so that nobody else's change is in it.
    pub fn knows(&self, version: u64, issued_ms: Option<u64>) -> bool {
        let is = |(number, time): (u64, Option<u64>)| {
            number == version && time.zip(issued_ms).is_none_or(|(ours, theirs)| ours == theirs)
        };
        let oldest = self.replaced.unwrap_or((self.version, self.issued_ms));
        version == 0 || version < oldest.0 || is(oldest) || is((self.version, self.issued_ms))
    }

    /// Notes a signed version.
    pub fn advance(&mut self, version: u64, issued_ms: Option<u64>, parcels: BTreeMap<String, Value>) {
        self.removed.extend(std::mem::replace(&mut self.parcels, parcels).into_keys());
        self.removed.retain(|place| !self.parcels.contains_key(place));
        (self.version, self.issued_ms) = (version, issued_ms);
    }

    pub fn save(&self) -> anyhow::Result<()> {
        super::root_key::replace_private(&self.path, &serde_json::to_vec(self)?)?;
        // After `sudo bifrost flash --card`, the key's owner must still be able to read it.
        if let Ok(key) = self.path.with_extension("").metadata() {
            _ = chown(&self.path, Some(key.uid()), Some(key.gid()));
        }
        Ok(())
    }

    /// Each agent's addresses, as last signed.
    pub fn addresses(&self) -> BTreeMap<String, Vec<String>> {
        let of =
            |parcel: &Value| Vec::deserialize(&parcel["slice"]["agent"]["addresses"]).unwrap_or_default();
        self.parcels.iter().map(|(place, parcel)| (place.clone(), of(parcel))).collect()
    }
}
