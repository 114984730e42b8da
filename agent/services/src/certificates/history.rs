//! What an ACME server has given or refused each name. It outlasts the name's instances, and the agent.
//!
//! A public authority allows a name about five certificates a week and five failed checks an hour, and a room
//! may hold ten meetings a day.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use bifrost_host::{Backoff, digest, files};
use bifrost_topology::Slice;
use bifrost_topology::effects::Server;
use serde::{Deserialize, Serialize};

use super::{Issued, now};

/// The longest window of any public authority's limits. A longer `Retry-After` is a mistake.
pub const LONGEST_WAIT: Duration = Duration::from_secs(7 * 24 * 3600);
/// These put at most five failed orders in any hour.
const AFTER_REFUSAL: Backoff = Backoff::new(Duration::from_secs(120), Duration::from_secs(3600));

pub struct Histories {
    folder: PathBuf,
    /// By the file that holds each.
    all: RefCell<BTreeMap<PathBuf, History>>,
}

/// The gateway's certificate, with its key in PEM. The service never sees the key, so it can be used again.
#[derive(Clone, Serialize, Deserialize)]
pub struct Kept {
    pub issued: Issued,
    pub key: String,
}

#[derive(Clone, Serialize, Deserialize)]
struct History {
    name: String,
    server: Server,
    kept: Option<Kept>,
    /// How many orders in a row have failed, and why the last did.
    failures: u8,
    refusal: String,
    /// No order is placed before this, in seconds since 1970.
    not_before: i64,
}

impl Histories {
    /// A record that cannot be read costs one more order, and is then replaced.
    pub fn load(folder: PathBuf) -> Self {
        let paths = std::fs::read_dir(&folder).into_iter().flatten().flatten().map(|entry| entry.path());
        let all = paths.filter_map(|path| Some((path.clone(), files::read_record(&path).ok()??))).collect();
        Self { folder, all: RefCell::new(all) }
    }

    pub fn may_order(&self, name: &str, server: &Server) -> Result<()> {
        let Some(History { not_before, refusal, .. }) = self.get(name, server) else { return Ok(()) };
        let minutes = (not_before - now() + 59) / 60;
        // A wait that is longer than any that is ever set comes from a clock that was wrong.
        let is_over = minutes <= 0 || minutes.unsigned_abs() * 60 > LONGEST_WAIT.as_secs() + 60;
        ensure!(is_over, "{refusal}; the ACME server is asked again in {minutes} min");
        Ok(())
    }

    /// `is_counted` says whether the server holds the failure against the name.
    pub fn refused(
        &self,
        name: &str,
        server: &Server,
        cause: &anyhow::Error,
        retry_after: Option<Duration>,
        is_counted: bool,
    ) {
        if retry_after.is_none() && !is_counted {
            return;
        }
        self.change(name, server, |history| {
            history.failures = history.failures.saturating_add(is_counted.into());
            let mut pauses = AFTER_REFUSAL;
            let own = (0..history.failures).map(|_| pauses.pause()).last().filter(|_| is_counted);
            history.not_before = now() + own.max(retry_after).unwrap_or_default().as_secs().cast_signed();
            history.refusal = format!("{cause:#}").chars().take(500).collect();
        });
    }

    pub fn granted(&self, name: &str, server: &Server) {
        if self.get(name, server).is_some_and(|history| history.failures > 0) {
            self.change(name, server, |history| history.failures = 0);
        }
    }

    pub fn kept(&self, name: &str, server: &Server) -> Option<Kept> {
        self.get(name, server)?.kept.filter(|kept| kept.issued.expires > now())
    }

    pub fn keep(&self, name: &str, server: &Server, kept: Option<Kept>) {
        self.change(name, server, |history| history.kept = kept);
    }

    /// Forgets what has run out, and the names of services that the topology no longer gives to that server.
    /// Returns the certificates that are then to be revoked.
    pub fn sweep(&self, slice: &Slice) -> Vec<(Issued, Server)> {
        let is_over = |history: &History| {
            let label = history.name.split('.').next().unwrap_or_default();
            let is_declared = slice.services.iter().any(|(name, service)| {
                (label == name || label.starts_with(&format!("{name}-")))
                    && service.is_certified()
                    && service.certificates.acme.as_ref().is_some_and(|it| it.url() == history.server.url())
            });
            let last_use =
                history.not_before.max(history.kept.as_ref().map_or(0, |kept| kept.issued.expires));
            !is_declared || last_use + LONGEST_WAIT.as_secs().cast_signed() < now()
        };
        let mut all = self.all.borrow_mut();
        let forget = |(path, history): (PathBuf, History)| {
            drop(files::in_turn(move || Ok(files::remove(&path)?)));
            Some((history.kept?.issued, history.server)).filter(|(issued, _)| issued.expires > now())
        };
        all.extract_if(.., |_, history| is_over(history)).filter_map(forget).collect()
    }

    fn get(&self, name: &str, server: &Server) -> Option<History> {
        self.all.borrow().get(&self.path(name, server)).cloned()
    }

    /// If the disk fails, the history still holds for as long as the agent runs.
    fn change(&self, name: &str, server: &Server, change: impl FnOnce(&mut History)) {
        let (path, refusal) = (self.path(name, server), String::new());
        let fresh = || History {
            name: name.into(),
            server: server.clone(),
            kept: None,
            failures: 0,
            refusal,
            not_before: 0,
        };
        let mut history = self.get(name, server).unwrap_or_else(fresh);
        change(&mut history);
        self.all.borrow_mut().insert(path.clone(), history.clone());
        drop(files::in_turn(move || {
            files::write_record(&path, &history, true).inspect_err(|cause| tracing::warn!("{cause:#}"))
        }));
    }

    fn path(&self, name: &str, server: &Server) -> PathBuf {
        self.folder.join(format!("{}.json", digest(&format!("{name} {}", server.url()))))
    }
}
