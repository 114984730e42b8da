//! What is written down before an instance starts, so that the agent finds it after a crash.

use std::path::{Path, PathBuf};

use anyhow::Result;
use bifrost_host::files;
use serde::{Deserialize, Serialize};

use crate::Program;

const FILE: &str = "instance.json";

#[derive(Clone, Serialize, Deserialize)]
pub struct Record {
    pub name: String,
    pub program: Program,
}

impl Record {
    /// Nothing that it describes outlasts a loss of power, so the disk is not waited for.
    pub async fn write(self, folder: &Path) -> Result<()> {
        let path = folder.join(FILE);
        files::in_turn(move || files::write_record(&path, &self, false)).await
    }

    /// The instances that an earlier run of the agent left in `home`.
    pub fn leftovers(home: &Path) -> Vec<Self> {
        let folders = std::fs::read_dir(home).into_iter().flatten().flatten().map(|entry| entry.path());
        let read = |folder: PathBuf| {
            let record = files::read_record::<Self>(&folder.join(FILE));
            let record = record.inspect_err(|cause| tracing::warn!("{cause:#}")).ok().flatten();
            let record = record.filter(|record| folder.ends_with(id(home, &record.name)));
            if record.is_none() {
                // If its init still runs, that ends it.
                _ = std::fs::remove_dir_all(&folder);
            }
            record
        };
        folders.filter(|path| path.is_dir()).filter_map(read).collect()
    }
}

/// Names an instance's folder and container. Agents that share an engine differ in it.
pub fn id(home: &Path, name: &str) -> String {
    bifrost_host::digest(&format!("{} {name}", home.display()))
}
