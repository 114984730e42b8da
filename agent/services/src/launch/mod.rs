//! Starts and removes what an instance runs in: a container or a process, here or on another host.

mod container;
mod process;
mod remote;

use std::fs::{self, Permissions};
use std::io::IoSlice;
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use bifrost_host::files;
use nix::sys::socket::{ControlMessage, MsgFlags, sendmsg};
use serde::{Deserialize, Serialize};
use tokio::io::AsyncWriteExt;
use tokio::net::UnixListener;

use self::remote::Remote;
pub use self::remote::serve_agent;
use crate::{Program, link};

/// The one folder of the instance that its init sees, read-only, and the socket in it.
const DOOR: &str = "door";
pub const DOOR_SOCKET: &str = "door.sock";
const PATIENCE: Duration = Duration::from_secs(60);

/// A failure that trying again will not mend.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Unfit(String);

/// All that init is told.
#[derive(Clone, Serialize, Deserialize)]
pub struct Job {
    pub id: String,
    pub program: Program,
    /// The state folder, which a process must not see.
    pub state: PathBuf,
    /// What the container engine warned of. Init repeats it to whichever run of the agent connects.
    #[serde(default)]
    pub warnings: Vec<String>,
}

pub struct Launcher {
    job: Job,
    name: String,
    folder: PathBuf,
    remote: Option<Remote>,
}

impl Launcher {
    pub fn new(id: String, name: &str, program: &Program, state: &Path, folder: &Path) -> Self {
        let remote = program.service.host.as_ref().map(|host| Remote::new(host, state, folder));
        let job = Job { id, program: program.clone(), state: state.to_owned(), warnings: Vec::new() };
        Self { job, name: name.to_owned(), folder: folder.to_owned(), remote }
    }

    pub fn container(&self) -> Option<String> {
        self.job.program.contained.then(|| container::name(&self.job))
    }

    /// Once it returns, the instance's link leads to a new init.
    pub async fn launch(&self) -> Result<()> {
        match &self.remote {
            Some(remote) => remote.launch(&self.job).await,
            None => launch_here(&self.job, &self.folder).await,
        }
    }

    /// Makes the link lead to an init that was started earlier, if that still runs.
    pub async fn find(&self) -> Result<()> {
        match &self.remote {
            Some(remote) => remote.find(&self.job).await,
            None => Ok(()),
        }
    }

    pub async fn remove(&self) {
        let removed = match &self.remote {
            Some(remote) => remote.remove(&self.job).await,
            None => remove_here(&self.job, &self.folder).await,
        };
        if let Err(cause) = removed {
            tracing::warn!(
                service = self.name,
                "cannot remove it, so it is left to end by itself: {cause:#}"
            );
        }
    }
}

/// The link's socket is made out here and handed in, so that a service can never swap it for another.
async fn launch_here(job: &Job, folder: &Path) -> Result<()> {
    let (door, own) = (folder.join(DOOR), folder.to_owned());
    let (link, knocks) = files::in_turn(move || make_sockets(&own)).await?;
    let knocks = UnixListener::from_std(knocks)?;

    let mut job = job.clone();
    let handing = async {
        let started = match job.program.contained {
            true => container::start(&mut job, &door).await?,
            false => process::start(folder, &door).await?,
        };
        let (mut init, _) = tokio::select! {
            biased;
            knock = knocks.accept() => knock?,
            cause = started => bail!("its init ended at once: {cause}"),
        };
        let (version, rights) = ([link::VERSION], [link.as_raw_fd()]);
        let rights = [ControlMessage::ScmRights(&rights)];
        sendmsg::<()>(init.as_raw_fd(), &[IoSlice::new(&version)], &rights, MsgFlags::MSG_NOSIGNAL, None)?;
        Ok(init.write_all(&serde_json::to_vec(&job)?).await?)
    };
    tokio::time::timeout(PATIENCE, handing).await.context("it did not start within a minute")?
}

fn make_sockets(folder: &Path) -> Result<(net::UnixListener, net::UnixListener)> {
    let door = folder.join(DOOR);
    files::make_folder(&door)?;
    let bind = |folder: &Path, name| {
        let (path, _folder) = link::short_path(folder, name)?;
        _ = fs::remove_file(&path);
        net::UnixListener::bind(path)
    };
    let (link, knocks) = (bind(folder, link::SOCKET)?, bind(&door, DOOR_SOCKET)?);
    knocks.set_nonblocking(true)?;
    // A container may run as any user. The folder above keeps the host's own out.
    fs::set_permissions(&door, Permissions::from_mode(0o755))?;
    fs::set_permissions(door.join(DOOR_SOCKET), Permissions::from_mode(0o666))?;
    Ok((link, knocks))
}

async fn remove_here(job: &Job, folder: &Path) -> Result<()> {
    // Without this socket init ends itself, in case it cannot be reached in the ways below.
    let socket = folder.join(DOOR).join(DOOR_SOCKET);
    drop(files::in_turn(move || Ok(fs::remove_file(socket)?)));
    if job.program.contained { container::remove(job).await } else { process::remove(folder).await }
}
