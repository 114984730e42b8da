//! A service on another host. The agent runs `bifrost service host` there by SSH, which also carries the link.

use std::cell::RefCell;
use std::path::{Path, PathBuf};
use std::process::Stdio;

use anyhow::{Context, Result, bail, ensure};
use bifrost_host::files;
use bifrost_topology::services::Host;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, BufReader};
use tokio::process::{Child, Command};

use super::{Job, PATIENCE, Unfit, launch_here, remove_here};
use crate::link;

const OPTIONS: [&str; 10] = [
    "BatchMode=yes",
    "ConnectTimeout=10",
    "ExitOnForwardFailure=yes",
    "GlobalKnownHostsFile=/dev/null",
    "HostKeyAlias=host",
    "IdentitiesOnly=yes",
    "ServerAliveInterval=5",
    "StreamLocalBindUnlink=yes",
    "StrictHostKeyChecking=yes",
    "UserKnownHostsFile=known_hosts",
];

#[derive(Serialize, Deserialize)]
struct Request {
    format: u8,
    task: Task,
    job: Job,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Task {
    Launch,
    /// Only answers, and stays until the agent goes.
    Wait,
    Remove,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Answer {
    /// With the path of the link's socket there.
    Done(String),
    Failed(String),
    Unfit(String),
}

pub struct Remote {
    host: Host,
    folder: PathBuf,
    tunnel: RefCell<Option<Child>>,
}

impl Remote {
    pub fn new(host: &Host, state: &Path, folder: &Path) -> Self {
        let host = Host { identity_file: state.join(&host.identity_file), ..host.clone() };
        Self { host, folder: folder.to_owned(), tunnel: RefCell::default() }
    }

    pub async fn launch(&self, job: &Job) -> Result<()> {
        self.tunnel(job, Task::Launch).await
    }

    pub async fn find(&self, job: &Job) -> Result<()> {
        self.tunnel(job, Task::Wait).await
    }

    pub async fn remove(&self, job: &Job) -> Result<()> {
        self.tunnel.take();
        self.ask(job, Task::Remove, None).await.map(drop)
    }

    async fn tunnel(&self, job: &Job, first: Task) -> Result<()> {
        let (socket, _) = self.ask(job, first, None).await?;
        ensure!(socket.starts_with('/') && !socket.contains(':'), "the host's folder cannot be forwarded");
        let (_, ssh) = self.ask(job, Task::Wait, Some(&socket)).await?;
        self.tunnel.replace(Some(ssh));
        Ok(())
    }

    async fn ask(&self, job: &Job, task: Task, forward: Option<&str>) -> Result<(String, Child)> {
        let Host { destination, port, key, identity_file, program } = &self.host;
        let (file, line) = (self.folder.join("known_hosts"), format!("host {key}\n"));
        if files::read_text(&file).ok().as_ref() != Some(&line) {
            files::in_turn(move || Ok(files::replace_unsynced(&file, line.as_bytes())?)).await?;
        }
        let mut command = Command::new("ssh");
        command.current_dir(&self.folder).args(["-T", "-F", "none", "-p", &port.to_string(), "-i"]);
        command.arg(identity_file).args(OPTIONS.iter().flat_map(|option| ["-o", option]));
        command.args(forward.map(|socket| format!("-L./{}:{socket}", link::SOCKET)));
        command.args(["--", destination, program, "service", "host"]).kill_on_drop(true);
        let ssh = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
        let mut ssh = ssh.context("a service on another host needs `ssh` (Debian: openssh-client)")?;

        let talk = async {
            let (input, output) = ssh.stdin.as_mut().zip(ssh.stdout.as_mut()).context("no pipes")?;
            _ = link::say(input, &Request { format: link::VERSION, task, job: job.clone() }).await;
            let mut line = String::new();
            BufReader::new(output.take(1 << 16)).read_line(&mut line).await?;
            let mut errors = ssh.stderr.take().context("no pipes")?;
            if line.is_empty() {
                errors.take(1000).read_to_string(&mut line).await?;
                bail!("{}", line.split_whitespace().collect::<Vec<_>>().join(" "));
            }
            tokio::spawn(async move { tokio::io::copy(&mut errors, &mut tokio::io::sink()).await });
            match serde_json::from_str(&line).context("its login prints something before bifrost does")? {
                Answer::Done(socket) => Ok(socket),
                Answer::Failed(cause) => bail!(cause),
                Answer::Unfit(cause) => bail!(Unfit(cause)),
            }
        };
        let socket = tokio::time::timeout(PATIENCE * 2, talk).await.context("no answer").flatten();
        Ok((socket.with_context(|| format!("on {destination}"))?, ssh))
    }
}

/// `bifrost service host`: does what an agent asks on standard input.
pub fn serve_agent() -> Result<()> {
    let mut input = std::io::stdin().lines();
    let request: serde_json::Value = serde_json::from_str(&input.next().context("nothing was asked")??)?;
    ensure!(request["format"] == link::VERSION, "the agent and this host run different releases of bifrost");
    let Request { task, mut job, .. } = serde_json::from_value(request)?;
    ensure!(!job.id.is_empty() && job.id.bytes().all(|byte| byte.is_ascii_hexdigit()), "that is no instance");
    let home = || Some(std::env::home_dir()?.join(".local/state"));
    let state = std::env::var_os("XDG_STATE_HOME").map(PathBuf::from).or_else(home);
    job.state = state.context("this user has no home folder")?.join("bifrost");
    let folder = job.state.join(&job.id);
    let done = crate::runtime()?.block_on(async {
        if task != Task::Wait {
            let removed = remove_here(&job, &folder).await;
            let folder = folder.clone();
            _ = files::in_turn(move || Ok(std::fs::remove_dir_all(folder)?)).await;
            removed?;
        }
        if task == Task::Launch { launch_here(&job, &folder).await } else { Ok(()) }
    });
    let answer = match done {
        Ok(()) => Answer::Done(folder.join(link::SOCKET).to_string_lossy().into_owned()),
        Err(cause) if cause.is::<Unfit>() => Answer::Unfit(format!("{cause:#}")),
        Err(cause) => Answer::Failed(format!("{cause:#}")),
    };
    println!("{}", serde_json::to_string(&answer)?);
    if task == Task::Wait {
        input.next();
    }
    Ok(())
}
