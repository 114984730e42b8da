//! The file in which visitors and head counts outlast a restart.

use std::path::{Path, PathBuf};
use std::{fs, io};

use bifrost_ingest::location::{View, Views};
use serde::{Deserialize, Serialize};

use crate::health::Warning;

const FORMAT: u32 = 1;

#[derive(PartialEq, Serialize, Deserialize)]
struct Stored {
    format: u32,
    /// What the sources that run here have seen.
    seen: Views,
    /// What this agent's graph has been told.
    told: Views,
}

pub(super) struct Memory {
    path: PathBuf,
    stored: Stored,
    fault: Option<Warning>,
}

impl Memory {
    /// Losing the file fails shut: the graph keeps its visitors, and no source can then remove them.
    pub fn load(state: &Path) -> Self {
        let path = state.join("location.json");
        let stored = fs::read(&path).ok().and_then(|bytes| {
            let stored =
                serde_json::from_slice::<Stored>(&bytes).ok().filter(|stored| stored.format == FORMAT);
            if stored.is_none() {
                tracing::warn!(
                    "{} cannot be read; clear stale visitors with `bifrost leave`",
                    path.display()
                );
            }
            stored
        });
        let stored = stored.unwrap_or(Stored { format: FORMAT, seen: Views::new(), told: Views::new() });
        Self { path, stored, fault: None }
    }

    pub fn seen(&self) -> &Views {
        &self.stored.seen
    }

    pub fn told(&self) -> &Views {
        &self.stored.told
    }

    /// Why the last write failed, if it did.
    pub fn fault(&self) -> Option<&Warning> {
        self.fault.as_ref()
    }

    /// Writes only what differs, so an idle agent leaves its disk alone.
    pub fn store(&mut self, mut seen: Views, mut told: Views) {
        for views in [&mut seen, &mut told] {
            views.retain(|_, view| *view != View::default());
        }
        let stored = Stored { format: FORMAT, seen, told };
        if stored != self.stored || self.fault.is_some() {
            self.stored = stored;
            let warn = |error| {
                Warning::new(format!("cannot write {}: {error}", self.path.display()), "free some disk space")
            };
            self.fault = self.write().err().map(warn);
        }
    }

    fn write(&self) -> io::Result<()> {
        bifrost_host::files::replace(&self.path, &serde_json::to_vec(&self.stored)?)
    }
}
