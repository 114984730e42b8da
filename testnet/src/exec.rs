//! Running one of the machine's programs on a host.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use nix::sched::{CloneFlags, setns};
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::Signal::{self, SIGCHLD, SIGHUP, SIGINT, SIGKILL, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2};
use nix::sys::signal::{SigSet, kill};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::unistd::Pid;

use crate::folder::Folder;
use crate::tools;

/// What a host adds to the environment. Only an agent's host has a `state`.
pub(crate) fn environment(folder: &Folder, state: Option<&Path>) -> Vec<(&'static str, OsString)> {
    let Some(state) = state else { return vec![("PATH", tools::search_path())] };
    let mut path = folder.file("bin").into_os_string();
    path.extend([":".into(), tools::search_path()]);
    vec![
        ("PATH", path),
        ("BIFROST_STATE", state.into()),
        ("BIFROST_SOCKET", state.join("agent.sock").into()),
        ("BIFROST_STORY", story_file(state).into()),
    ]
}

/// The file that gives an agent a story's time and readings. An agent that starts without it has the real time.
pub(crate) fn story_file(state: &Path) -> PathBuf {
    state.with_file_name("story.json")
}

/// Moves this process, which must have one thread, into `namespaces`, and stands in for `command` there.
pub(crate) fn enter_and_run(namespaces: Vec<OwnedFd>, command: &mut Command) -> Result<u8> {
    let here = std::env::current_dir();
    let own_user = fs::metadata("/proc/self/ns/user")?.ino();
    for namespace in namespaces.into_iter().map(File::from) {
        if namespace.metadata()?.ino() != own_user {
            setns(&namespace, CloneFlags::empty()).context("cannot enter the host")?;
        }
    }
    if let Ok(here) = here {
        // A folder that is gone or closed to us leaves the command in `/`.
        let _ = std::env::set_current_dir(here);
    }
    stand_in(command)
}

/// Only a child joins the testnet's process namespace, so this process passes on signals and the exit status.
#[allow(unsafe_code, reason = "std has no safe way to set a child's signals")]
fn stand_in(command: &mut Command) -> Result<u8> {
    let signals = SigSet::from_iter([SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2]);
    signals.thread_block()?;
    let signals = SignalFd::with_flags(&signals, SfdFlags::SFD_CLOEXEC)?;
    // SAFETY: the closure makes two system calls, and neither allocates nor locks.
    unsafe {
        command.pre_exec(|| {
            set_pdeathsig(SIGKILL)?;
            Ok(SigSet::empty().thread_set_mask()?)
        });
    }
    let mut child = match command.spawn() {
        Ok(child) => child,
        Err(error) => {
            eprintln!("error: cannot run `{}`: {error}", command.get_program().display());
            return Ok(if error.kind() == ErrorKind::NotFound { 127 } else { 126 });
        }
    };
    loop {
        if let Some(status) = child.try_wait()? {
            return Ok(status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(1) as u8);
        }
        let Some(received) = signals.read_signal()? else { continue };
        let signal = Signal::try_from(received.ssi_signo as i32)?;
        // What the terminal sends has reached the child already.
        if signal != SIGCHLD && received.ssi_code != nix::libc::SI_KERNEL {
            kill(Pid::from_raw(child.id().try_into()?), signal)?;
        }
    }
}
