//! A service as a plain program, under an init that confines it.

use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bifrost_host::files;
use futures::FutureExt;
use futures::future::LocalBoxFuture;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde::{Deserialize, Serialize};
use tokio::process::Command;

const FILE: &str = "process.json";

/// A number is used again, but never with the same time of birth in the same boot.
#[derive(PartialEq, Serialize, Deserialize)]
struct Process {
    pid: i32,
    born: String,
}

/// The future ends when init does, with what it said.
pub async fn start(folder: &Path, door: &Path) -> Result<LocalBoxFuture<'static, String>> {
    let mut command = Command::new("/proc/self/exe");
    command.arg0("bifrost").args(["service", "confine"]).arg(door).current_dir("/").process_group(0);
    command.env_clear().envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
    let child = command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::piped()).spawn();
    let child = child.context("cannot start its init")?;
    if let Some(process) = child.id().and_then(|pid| Process::living(pid.cast_signed())) {
        let file = folder.join(FILE);
        files::in_turn(move || files::write_record(&file, &process, false)).await?;
    }
    let said = child.wait_with_output().map(|output| match output {
        Ok(output) => String::from_utf8_lossy(&output.stderr).trim().trim_start_matches("error: ").to_owned(),
        Err(cause) => cause.to_string(),
    });
    Ok(said.boxed_local())
}

/// The kernel ends all else in init's namespace with it.
pub async fn remove(folder: &Path) -> Result<()> {
    // An init whose record is not written yet has no job, and ends when its door is shut.
    let Some(process) = files::read_record::<Process>(&folder.join(FILE))? else { return Ok(()) };
    let mut tries = 0..1000;
    while Process::living(process.pid).as_ref() == Some(&process) {
        ensure!(tries.next().is_some(), "process {} does not end", process.pid);
        _ = kill(Pid::from_raw(process.pid), Signal::SIGKILL);
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    Ok(())
}

impl Process {
    fn living(pid: i32) -> Option<Self> {
        let stat = std::fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
        let fields: Vec<&str> = stat.rsplit_once(") ")?.1.split(' ').collect();
        let boot = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
        let born = format!("{} {}", boot.trim(), fields.get(19)?);
        (pid > 1 && fields[0] != "Z").then_some(Self { pid, born })
    }
}
