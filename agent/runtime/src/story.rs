//! A test's stand-in for the clock and for sensors: a file that `bifrost test --testnet` rewrites as a story goes on.
//!
//! Only the core is given this time. Leases, handshakes and certificates go on by the machine's own clocks.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use bifrost_bigraph::Edit;
use bifrost_core::Input;
use jiff::Timestamp;
use serde::Deserialize;

pub struct Story {
    path: PathBuf,
    pub moment: Moment,
}

#[derive(Deserialize)]
pub struct Moment {
    format: u32,
    pub time: Timestamp,
    /// The time to put on an operator's sighting. Steps share an instant, and hand-over must still order them.
    pub sighted: Timestamp,
    pub trusted: bool,
    /// Every reading so far. Those from before the agent started are lost, as a sensor's would be.
    readings: Vec<Edit>,
}

impl Story {
    /// The story in the file that `BIFROST_STORY` names, if there is such a file.
    pub fn from_env() -> Result<Option<Self>> {
        let Some(path) = std::env::var_os("BIFROST_STORY").map(PathBuf::from).filter(|path| path.exists())
        else {
            return Ok(None);
        };
        tracing::warn!(file = %path.display(), "the rules go by a test's clock, and not by the real one");
        Ok(Some(Self { moment: read(&path)?, path }))
    }

    /// Reads the file again, and gives the inputs that its changes stand for. A clock that is lost is not trusted.
    pub fn follow(&mut self) -> Vec<Input> {
        let Ok(next) = read(&self.path) else {
            self.moment.trusted = false;
            return vec![Input::Clock { trusted: false }];
        };
        let before = std::mem::replace(&mut self.moment, next);
        let Moment { trusted, readings, .. } = &self.moment;
        let readings = readings.iter().skip(before.readings.len()).cloned().filter_map(|edit| match edit {
            Edit::Set { id, key, value } => Some(Input::Sensed { id, key, value }),
            _ => None,
        });
        (before.trusted != *trusted)
            .then_some(Input::Clock { trusted: *trusted })
            .into_iter()
            .chain(readings)
            .collect()
    }
}

fn read(path: &std::path::Path) -> Result<Moment> {
    let moment =
        std::fs::read(path).map_err(anyhow::Error::from).and_then(|json| Ok(serde_json::from_slice(&json)?));
    let moment: Moment = moment.with_context(|| format!("cannot read BIFROST_STORY, {}", path.display()))?;
    ensure!(moment.format == 1, "{} is from another release of Bifröst", path.display());
    Ok(moment)
}
