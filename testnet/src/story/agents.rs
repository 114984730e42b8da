//! A test's hold on real agents: it sets their clocks, gives them readings, and hears their alarms.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Seek};
use std::path::PathBuf;
use std::process::{Child, Stdio};

use anyhow::{Context, Result};
use bifrost_bigraph::Edit;
use bifrost_rules::Alarm;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::wait::{self, PATIENCE};
use crate::{Testnet, exec};

/// What an agent takes from the file that `BIFROST_STORY` names, in place of a clock and sensors.
#[derive(Serialize)]
pub(super) struct StoryFile {
    #[serde(skip)]
    path: PathBuf,
    format: u32,
    pub time: Timestamp,
    /// The time to put on a sighting. Steps share an instant, and hand-over must still tell which came last.
    pub sighted: Timestamp,
    pub trusted: bool,
    pub readings: Vec<Edit>,
}

impl StoryFile {
    pub fn new(net: &Testnet, place: &str, time: Timestamp) -> Result<Self> {
        let path = exec::story_file(&net.host(place)?.state.context("an agent has no state folder")?);
        Ok(Self { path, format: 1, time, sighted: time, trusted: true, readings: Vec::new() })
    }

    /// The agent may read it at any moment, so it is replaced whole.
    pub fn save(&self) -> Result<()> {
        let draft = self.path.with_extension("new");
        fs::write(&draft, serde_json::to_vec(self)?)?;
        Ok(fs::rename(draft, &self.path)?)
    }
}

/// A `bifrost watch` on one agent. An alarm that lasts for a moment is in no `status`.
pub(super) struct Watch {
    child: Child,
    lines: BufReader<File>,
}

#[derive(Deserialize)]
struct Line {
    event: String,
    alarm: Option<Alarm>,
}

impl Watch {
    pub fn start(net: &Testnet, place: &str) -> Result<Self> {
        let output = tempfile::NamedTempFile::new()?;
        let mut command = net.command(place, &["bifrost", "watch", "--json"]);
        command.stdin(Stdio::null()).stdout(output.reopen()?).stderr(Stdio::null());
        let watch = Self { lines: BufReader::new(output.reopen()?), child: command.spawn()? };
        wait::until(&format!("{place} is watched"), PATIENCE, || Ok(output.as_file().metadata()?.len() > 0))?;
        Ok(watch)
    }

    /// The alarms since the last call.
    pub fn alarms(&mut self) -> Result<Vec<Alarm>> {
        let mut alarms = Vec::new();
        loop {
            let mut text = String::new();
            let length = self.lines.read_line(&mut text)?;
            if !text.ends_with('\n') {
                self.lines.seek(std::io::SeekFrom::Current(-i64::try_from(length)?))?;
                return Ok(alarms);
            }
            let line: Line = serde_json::from_str(&text)?;
            anyhow::ensure!(
                line.event != "skipped",
                "an agent had too much news, so an alarm may have been missed"
            );
            alarms.extend(line.alarm);
        }
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        // It has ended already if its agent has.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
