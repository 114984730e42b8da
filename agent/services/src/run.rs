//! One run of a service, as the agent sees it: from its launch or adoption to whatever ends it.
//!
//! Init shares its walls with the service, so nothing that it says is trusted.

use std::convert::Infallible;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use futures::StreamExt;
use tokio::io::AsyncWrite;
use tokio::net::UnixStream;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tokio_util::codec::{FramedRead, LinesCodec};

use crate::certificates::{self, Holder};
use crate::instance::{Instance, milliseconds};
use crate::launch::Launcher;
use crate::link::{self, Command, Link, Report};
use crate::{Program, outbound};

const MAX_REPORT: usize = 32 << 10;
/// A ready service is started again after this many failed checks in a row.
const MISSES: u32 = 3;
const SILENCE: Duration = Duration::from_secs(30);
const MOST_OUTWARD: usize = 128;
/// Lines of output that are logged at once. After that, it takes [`LINE_EVERY`] for each.
const BURST: u32 = 200;
const LINE_EVERY: Duration = Duration::from_millis(20);

pub async fn once(instance: &Rc<Instance>, holder: &Rc<Holder>, adopt: bool) -> Result<Infallible> {
    let (began, program, launcher) = (Instant::now(), &instance.program, &instance.launcher);
    let adopted = if adopt { control(instance, launcher, false).await.ok() } else { None };
    let control = match adopted {
        Some(control) => {
            tracing::info!(service = instance.name, "adopted");
            instance.note(|status| status.adopted = true);
            control
        }
        None => {
            if adopt {
                launcher.remove().await;
            }
            control(instance, launcher, true).await?
        }
    };
    let (reports, commands) = control.into_split();
    let reports = FramedRead::new(reports, LinesCodec::new_with_max_length(MAX_REPORT));
    tokio::select! {
        ended = listen(instance, program, reports, began) => ended,
        never = tell(instance, commands) => Ok(never),
        never = take_outward(instance, program, holder) => Ok(never),
    }
}

/// Asks for a gentle end, and waits a little for it.
pub async fn stop(link: &Link) {
    let ask = async {
        let (mut control, _) = link.open(link::CONTROL, 0).await?;
        link::say(&mut control, &Command::Stop).await?;
        tokio::io::copy(&mut control, &mut tokio::io::sink()).await
    };
    _ = timeout(link::GRACE + Duration::from_millis(500), ask).await;
}

async fn control(instance: &Instance, launcher: &Launcher, launch: bool) -> Result<UnixStream> {
    if launch { launcher.launch().await } else { launcher.find().await }?;
    let opened = timeout(SILENCE, instance.link.open(link::CONTROL, 0)).await;
    Ok(opened.context("its init is silent")?.context("its init has ended")?.0)
}

async fn listen(
    instance: &Instance,
    program: &Program,
    mut reports: FramedRead<tokio::net::unix::OwnedReadHalf, LinesCodec>,
    began: Instant,
) -> Result<Infallible> {
    let (launched, container, allowed) = (Instant::now(), milliseconds(began), program.service.limits.start);
    let (mut healthy, mut misses, mut last_line, mut logged) = (false, 0, String::new(), began);
    let mut heard = launched;
    loop {
        let line = timeout_at(heard + SILENCE, reports.next()).await.context("it has stopped answering")?;
        let line = line.and_then(Result::ok).context("it was killed, or its host is out of reach")?;
        match serde_json::from_str(&line).context("its init talks nonsense")? {
            Report::Health(Ok(())) if healthy => (misses, heard) = (0, Instant::now()),
            Report::Health(Ok(())) => {
                (healthy, heard) = (true, Instant::now());
                if instance.status().restarts == 0 {
                    let spans = (container, milliseconds(launched));
                    instance.note(|status| (status.spans.container, status.spans.program) = spans);
                }
                instance.advance(|readiness| readiness.healthy = true);
            }
            Report::Health(Err(why)) => {
                (misses, heard) = (misses + u32::from(healthy), Instant::now());
                if misses >= MISSES {
                    bail!("it is no longer healthy: {}", plain(&why));
                } else if !healthy && launched.elapsed() > allowed.unsigned_abs() {
                    bail!("it was not healthy within {allowed:#}: {}", plain(&why));
                }
            }
            Report::Output(line) => {
                last_line = plain(&line);
                logged = logged.max(Instant::now());
                if logged < Instant::now() + LINE_EVERY * BURST {
                    logged += LINE_EVERY;
                    tracing::info!(service = instance.name, "{last_line}");
                }
            }
            Report::Warning(warning) => instance.warn(plain(&warning)),
            Report::Ended(how) if last_line.is_empty() => bail!("{}", plain(&how)),
            Report::Ended(how) => bail!("{}, after it wrote: {last_line}", plain(&how)),
        }
    }
}

/// Text that cannot forge a line of the log, or steer a terminal.
fn plain(text: &str) -> String {
    text.chars().take(500).map(|c| if c.is_control() { ' ' } else { c }).collect()
}

async fn tell(instance: &Instance, mut commands: impl AsyncWrite + Unpin) -> Infallible {
    let mut contexts = instance.context.subscribe();
    loop {
        let context = contexts.borrow_and_update().clone();
        // Why it failed comes the other way.
        _ = link::say(&mut commands, &Command::Context(context)).await;
        if contexts.changed().await.is_err() {
            return std::future::pending().await;
        }
    }
}

async fn take_outward(instance: &Rc<Instance>, program: &Program, holder: &Rc<Holder>) -> Infallible {
    let mut connections = JoinSet::new();
    loop {
        while connections.try_join_next().is_some() {}
        if connections.len() >= MOST_OUTWARD {
            instance
                .warn(format!("it has had {MOST_OUTWARD} connections out at once, and then more must wait"));
            connections.join_next().await;
        }
        let (instance, holder) = (instance.clone(), holder.clone());
        match instance.link.open(link::OUTWARD, 0).await {
            Ok((stream, link::PROXY)) => drop(connections.spawn_local(async move {
                let own = instance.addresses.borrow().clone();
                _ = outbound::serve(stream, &own, &instance.shared).await;
            })),
            Ok((stream, link::CAPABILITY)) if program.service.certificate => {
                connections.spawn_local(certificates::grant(stream, instance, holder));
            }
            _ => sleep(Duration::from_millis(100)).await,
        }
    }
}
