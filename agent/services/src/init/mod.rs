//! The first process inside a service's walls. It starts the program, and ends when that does.

mod cgroup;
mod confine;
mod kernel;
mod program;
mod relay;
mod vitals;

use std::fs::File;
use std::io::{IoSliceMut, Read};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::net;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use futures::StreamExt;
use nix::fcntl::AtFlags;
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg};
use tokio::net::UnixStream;
use tokio::net::unix::OwnedWriteHalf;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;
use tokio::time::{Instant, interval, timeout};
use tokio_util::codec::{FramedRead, LinesCodec};

pub use self::confine::confine;
use self::program::Running;
use self::relay::Relay;
use crate::launch::{DOOR_SOCKET, Job};
use crate::link::{self, Command, Report};

/// A folder in memory that only this service sees.
pub(crate) const RUN: &str = "/run/bifrost";
/// A service ends by itself once its agent has been away for this long.
const ORPHANED: Duration = Duration::from_secs(120);

struct Init {
    job: Job,
    /// Whether init itself must hold the service to its limits, since no cgroup does.
    counts: bool,
    relay: Relay,
    /// The agent, while it is there.
    agent: Option<OwnedWriteHalf>,
    running: Option<Running>,
    reports: mpsc::Sender<Report>,
}

/// `bifrost service init`. `door` is the folder through which it gets its job.
pub fn run(door: &Path) -> Result<()> {
    let (path, door) = crate::link::short_path(door, DOOR_SOCKET)?;
    let (link, mut job) = knock(&path)?;
    let lapses = if job.program.contained { cgroup::lapses(&job.program.service.limits) } else { Vec::new() };
    let counts = !job.program.contained || !lapses.is_empty();
    job.warnings.extend(lapses);
    let confined = if job.program.contained { Ok(()) } else { confine::settle_in(&job) };
    // The service may be the same user, and must not get at the folder that is held open here.
    nix::sys::prctl::set_dumpable(false)?;
    crate::runtime()?.block_on(async {
        let (relay, controls) = Relay::open(link, job.program.service.certificate)?;
        let (reports, pending) = mpsc::channel(64);
        let mut init = Init { job, counts, relay, agent: None, running: None, reports };
        let Err(end) = init.serve(controls, pending, &door, confined).await;
        init.report(&Report::Ended(format!("{end:#}"))).await;
        Ok(())
    })
}

fn knock(socket: &Path) -> Result<(net::UnixListener, Job)> {
    let mut launcher = net::UnixStream::connect(socket).context("nobody is at the door")?;
    let (mut version, mut space) = ([0], nix::cmsg_space!(RawFd));
    let mut parts = [IoSliceMut::new(&mut version)];
    let message =
        recvmsg::<()>(launcher.as_raw_fd(), &mut parts, Some(&mut space), MsgFlags::MSG_CMSG_CLOEXEC)?;
    let Some(ControlMessageOwned::ScmRights(rights)) = message.cmsgs()?.next() else { bail!("no link came") };
    let link = kernel::own_received(*rights.first().context("no link came")?);
    ensure!(version == [link::VERSION], "the agent is of another release: restart it");
    let mut job = Vec::new();
    launcher.read_to_end(&mut job)?;
    Ok((link.into(), serde_json::from_slice(&job)?))
}

impl Init {
    async fn serve(
        &mut self,
        mut controls: mpsc::Receiver<UnixStream>,
        mut pending: mpsc::Receiver<Report>,
        door: &File,
        confined: Result<()>,
    ) -> Result<std::convert::Infallible> {
        let (mut ended, mut terminate) = (signal(SignalKind::child())?, signal(SignalKind::terminate())?);
        let (mut pulse, mut attended) = (interval(Duration::from_millis(250)), Instant::now());
        let (mut commands, mut confined) = (futures::stream::pending().boxed(), Some(confined));
        loop {
            tokio::select! {
                Some(control) = controls.recv() => {
                    let (reader, writer) = control.into_split();
                    (commands, self.agent) = (FramedRead::new(reader, LinesCodec::new()).boxed(), Some(writer));
                    self.running.iter().for_each(Running::check_now);
                    for warning in self.job.warnings.clone() {
                        self.report(&Report::Warning(warning)).await;
                    }
                }
                command = commands.next() => match command.and_then(|line| serde_json::from_str(&line.ok()?).ok()) {
                    Some(Command::Context(context)) => {
                        confined.take().transpose().context("it cannot be confined")?;
                        self.take_context(&context)?;
                    }
                    Some(Command::Stop) => self.stop(),
                    None => (commands, self.agent) = (futures::stream::pending().boxed(), None),
                },
                Some(report) = pending.recv() => self.report(&report).await,
                _ = terminate.recv() => self.stop(),
                _ = ended.recv() => {
                    let Some(how) = self.running.as_ref().and_then(Running::reap) else { continue };
                    // Its last words are still in the pipe.
                    let last_words = async {
                        while let Ok(Some(report)) = timeout(Duration::from_millis(20), pending.recv()).await {
                            if matches!(report, Report::Output(_)) {
                                self.report(&report).await;
                            }
                        }
                    };
                    _ = timeout(Duration::from_millis(200), last_words).await;
                    bail!(how);
                }
                _ = pulse.tick() => {
                    attended = if self.agent.is_some() { Instant::now() } else { attended };
                    ensure!(attended.elapsed() < ORPHANED, "its agent is gone");
                    nix::sys::stat::fstatat(door, DOOR_SOCKET, AtFlags::empty()).context("its folder is gone")?;
                    if self.counts {
                        vitals::check_limits(&self.job.program.service.limits)?;
                    }
                }
            }
        }
    }

    fn take_context(&mut self, context: &str) -> Result<()> {
        program::write_context(context).context("cannot write its context")?;
        if self.running.is_none() {
            self.running = Some(Running::start(&self.job.program, self.relay.proxy, &self.reports)?);
        }
        Ok(())
    }

    fn stop(&self) {
        self.running.as_ref().map_or_else(|| std::process::exit(0), Running::terminate);
        tokio::spawn(async {
            tokio::time::sleep(link::GRACE).await;
            std::process::exit(0)
        });
    }

    async fn report(&mut self, report: &Report) {
        let Some(agent) = &mut self.agent else { return };
        if !matches!(timeout(ORPHANED, link::say(agent, report)).await, Ok(Ok(()))) {
            self.agent = None;
        }
    }
}
