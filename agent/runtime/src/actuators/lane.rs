//! The calls of one declared effect to one server. They are made one at a time, so they arrive in order.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::Duration;

use anyhow::Result;
use bifrost_core::Call;
use bifrost_host::Backoff;
use bifrost_rules::Effect;
use tokio::sync::watch;
use tokio::time::timeout;

use super::call::{self, RENEW_EVERY};
use super::{Deed, Event, Shared, Wanted};
use crate::health::Warning;

const RETRIES: Backoff = Backoff::new(Duration::from_millis(200), Duration::from_secs(5));
/// An effect has failed once this many calls in a row have.
const TRIES: u32 = 3;

pub struct Lane {
    shared: Rc<Shared>,
    /// By the file that holds each one's undo.
    standing: BTreeMap<PathBuf, Standing>,
    /// Those that have failed since the last pause.
    tried: BTreeSet<PathBuf>,
}

struct Standing {
    deed: Deed,
    stored: bool,
    done: bool,
    failures: u32,
}

impl Lane {
    pub fn new(shared: Rc<Shared>, left: impl Iterator<Item = (PathBuf, Deed)>) -> Self {
        let left = left.map(|(file, deed)| (file, Standing { deed, stored: true, done: false, failures: 0 }));
        Self { shared, standing: left.collect(), tried: BTreeSet::new() }
    }

    pub async fn run(mut self, name: String, mut wishes: watch::Receiver<Wanted>) {
        let mut retries = RETRIES;
        loop {
            let wanted = wishes.borrow_and_update().clone();
            let wanted = wanted
                .into_iter()
                .map(|(effect, deed)| (self.shared.folder.join(call::file(&deed)), (effect, deed)));
            if self.step(&wanted.collect()).await {
                continue;
            }
            if self.standing.is_empty() {
                self.shared.lanes.borrow_mut().remove(&name);
                return;
            }
            let has_failed = !std::mem::take(&mut self.tried).is_empty();
            let wait = if has_failed { retries.pause() } else { RENEW_EVERY };
            if !has_failed {
                retries.reset();
            }
            _ = timeout(wait, wishes.changed()).await;
            self.standing.values_mut().for_each(|it| it.done &= !matches!(it.deed.call, Call::Wall { .. }));
        }
    }

    /// Makes one call, undos first. False if there is none to make now.
    async fn step(&mut self, wanted: &BTreeMap<PathBuf, (Effect, Deed)>) -> bool {
        let ended = || self.standing.iter().filter(|(file, _)| !wanted.contains_key(*file));
        if let Some(file) = ended().map(|(file, _)| file).find(|file| !self.tried.contains(*file)).cloned() {
            self.undo(&file, wanted).await;
            return true;
        }
        // An undo that came late would take back what followed it.
        let is_due = |file: &PathBuf, deed: &Deed| {
            !self.tried.contains(file)
                && self.standing.get(file).is_none_or(|standing| !standing.done)
                && ended().all(|(_, old)| old.deed.place != deed.place && old.deed.undo != deed.undo)
        };
        let Some((file, (effect, deed))) = wanted.iter().find(|(file, (_, deed))| is_due(file, deed)) else {
            return false;
        };
        let fresh = || Standing { deed: deed.clone(), stored: false, done: false, failures: 0 };
        let standing = self.standing.entry(file.clone()).or_insert_with(fresh);
        let made = standing.make(file, &self.shared).await;
        let failure = made.err().map(|cause| format!("{cause:#}"));
        let failures = std::mem::take(&mut standing.failures);
        if let Some(cause) = &failure {
            tracing::warn!(%effect, "{cause}");
            self.tried.insert(file.clone());
            standing.failures = failures.saturating_add(1);
        }
        self.shared.warnings.lock().remove(file);
        if standing.failures.max(failures) >= TRIES {
            (self.shared.on_event)(Event { effect: effect.clone(), failure });
        }
        true
    }

    async fn undo(&mut self, file: &PathBuf, wanted: &BTreeMap<PathBuf, (Effect, Deed)>) {
        let Standing { deed, stored, .. } = &self.standing[file];
        // With two guests at one door, it locks when the last has gone.
        let is_shared = wanted
            .keys()
            .filter_map(|file| self.standing.get(file))
            .any(|it| it.stored && it.deed.undo == deed.undo);
        if *stored
            && !is_shared
            && let Err(cause) = call::make(&deed.undo, &self.shared, true).await
        {
            let problem =
                format!("the effect `{}` at {} is not undone yet: {cause:#}", deed.name, deed.place);
            let remedy =
                format!("mend the device; to give up, delete {} and restart the agent", file.display());
            if self.shared.warnings.lock().insert(file.clone(), Warning::new(&problem, remedy)).is_none() {
                tracing::warn!("{problem}");
            }
            self.tried.insert(file.clone());
            // It may have arrived all the same, so the deed is done again if it is wanted again.
            self.standing.entry(file.clone()).and_modify(|standing| standing.done = false);
            return;
        }
        _ = std::fs::remove_file(file);
        self.shared.warnings.lock().remove(file);
        self.standing.remove(file);
    }
}

impl Standing {
    async fn make(&mut self, file: &Path, shared: &Shared) -> Result<()> {
        if !self.stored {
            let (file, deed) = (file.to_owned(), self.deed.clone());
            tokio::task::spawn_blocking(move || bifrost_host::files::write_record(&file, &deed, true))
                .await??;
            self.stored = true;
        }
        call::make(&self.deed.call, shared, false).await?;
        self.done = true;
        Ok(())
    }
}
