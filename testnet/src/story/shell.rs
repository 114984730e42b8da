//! A scenario's shell commands. They run on the machine, in the testnet's copy of the scenario's folder.

use std::fs;
use std::io::{Read, Seek, SeekFrom};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;

use crate::{Testnet, sites, tools, wait};

/// Long enough to build an image.
const LIMIT: Duration = Duration::from_secs(30 * 60);
const SHOWN_BYTES: u64 = 2000;
const PRELUDE: &str = r#"on() { on_host=$1; shift; "$BIFROST" testnet exec "$on_host" -- "$@"; }
if [ -f scenario.sh ]; then . ./scenario.sh; fi
"#;

pub(super) struct Shell<'a> {
    pub net: &'a Testnet,
    pub folder: &'a Path,
}

impl Shell<'_> {
    pub fn copy(&self) -> Result<PathBuf> {
        sites::working_copy(&self.net.folder, self.folder)
    }

    /// Fails with the end of their output. Nothing that they start outlives them.
    pub fn run(&self, commands: &str) -> Result<()> {
        let mut output = tempfile::tempfile()?;
        let mut command = tools::command("sh");
        command.args(["-ec", &format!("{PRELUDE}{commands}")]).current_dir(self.copy()?).process_group(0);
        // By its real path, which every host has under either driver.
        command.env("BIFROST", fs::canonicalize(self.net.folder.binary())?);
        command.env("BIFROST_TESTNET", &self.net.name).env("FOLDER", fs::canonicalize(self.folder)?);
        command.stdin(Stdio::null()).stdout(output.try_clone()?).stderr(output.try_clone()?);
        let mut child = command.spawn().context("cannot run `sh`")?;
        let ended = wait::until("the commands end", LIMIT, || Ok(child.try_wait()?.is_some()));
        // This fails if none is left.
        let _ = killpg(Pid::from_raw(child.id().try_into()?), Signal::SIGKILL);
        let status = child.wait()?;
        ended?;
        let mut said = Vec::new();
        let length = output.metadata()?.len();
        output.seek(SeekFrom::Start(length.saturating_sub(SHOWN_BYTES)))?;
        output.read_to_end(&mut said)?;
        let said = String::from_utf8_lossy(&said);
        ensure!(status.success(), "the commands failed ({status})\n{}", said.trim());
        Ok(())
    }
}
