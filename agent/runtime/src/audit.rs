//! The audit log: a line of JSON for each thing that crosses a boundary, and each that a program does.

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
pub use bifrost_core::Crossing;

/// At this size the log becomes `audit.log.1`, in place of the one before.
const MAX_BYTES: u64 = 8 << 20;

pub struct AuditLog {
    path: PathBuf,
    lost: u64,
}

impl AuditLog {
    pub fn new(state: &Path) -> Self {
        Self { path: state.join("audit.log"), lost: 0 }
    }

    /// Appends lines. Those that cannot be written, and `lost` others, are counted in a later one.
    pub fn append(&mut self, lines: &[String], lost: u64) -> Result<()> {
        self.lost += lost;
        if lines.is_empty() && self.lost == 0 {
            return Ok(());
        }
        let gap =
            (self.lost > 0).then(|| Crossing::Lost { lines: self.lost }.line(bifrost_host::clock::now()));
        let text: String = gap.iter().chain(lines).flat_map(|line| [line, "\n"]).collect();
        let written = self.write(&text).with_context(|| format!("cannot write {}", self.path.display()));
        self.lost = if written.is_ok() { 0 } else { self.lost + lines.len() as u64 };
        written
    }

    fn write(&self, text: &str) -> std::io::Result<()> {
        let mut file = OpenOptions::new().create(true).append(true).mode(0o600).open(&self.path)?;
        let before = file.metadata()?.len();
        // Half a line would spoil the next one too.
        file.write_all(text.as_bytes()).inspect_err(|_| drop(file.set_len(before)))?;
        if before + text.len() as u64 >= MAX_BYTES {
            fs::rename(&self.path, self.path.with_extension("log.1"))?;
        }
        Ok(())
    }
}
