//! The addresses and names that the room's network had before, which must be taken back from its devices.
//!
//! They are kept on disk, since a topology can change while the agent is stopped (RFC 9096, 3.5).

use std::path::PathBuf;

use bifrost_host::files;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::advertise::VALID;
use super::plan::Numbering;
use crate::health::Warning;

const MAX_FORMER: usize = 4;

pub(super) struct History {
    path: PathBuf,
    /// Newest first, each with when the last device will have forgotten it. The current one has no such time.
    known: Vec<(Numbering, Option<Instant>)>,
    stored: Vec<Numbering>,
    /// A file that could not be read is left as it is.
    unreadable: Option<String>,
}

#[derive(Serialize, Deserialize)]
struct Record {
    networks: Vec<Numbering>,
}

impl History {
    pub fn open(path: PathBuf) -> Self {
        let (stored, unreadable) = match files::read_record::<Record>(&path) {
            Ok(record) => (record.map(|record| record.networks).unwrap_or_default(), None),
            Err(error) => (Vec::new(), Some(format!("{error:#}"))),
        };
        let known = stored.iter().map(|numbering| (numbering.clone(), None)).collect();
        Self { path, known, stored, unreadable }
    }

    /// Notes what the room has now, and returns what it had before.
    pub fn follow(&mut self, current: Numbering, now: Instant) -> Vec<Numbering> {
        self.known.retain_mut(|(held, until)| *held != current && now < *until.get_or_insert(now + VALID));
        self.known.truncate(MAX_FORMER);
        let former = self.known.iter().map(|(numbering, _)| numbering.clone()).collect();
        self.known.insert(0, (current, None));
        former
    }

    /// Writes only after a change. The room is served whether or not that works.
    pub async fn store(&mut self) -> Option<Warning> {
        let networks: Vec<_> = self.known.iter().map(|(numbering, _)| numbering.clone()).collect();
        let mut failure = self.unreadable.clone();
        if failure.is_none() && networks != self.stored {
            let (path, record) = (self.path.clone(), Record { networks: networks.clone() });
            match tokio::task::spawn_blocking(move || files::write_record(&path, &record, true)).await {
                Ok(Ok(())) => self.stored = networks,
                Ok(Err(error)) => failure = Some(format!("{error:#}")),
                Err(error) => failure = Some(error.to_string()),
            }
        }
        let remedy = format!("free some space, or delete {} and restart the agent", self.path.display());
        failure.map(|cause| {
            Warning::new(format!("cannot keep track of the room's former addresses: {cause}"), remedy)
        })
    }
}
