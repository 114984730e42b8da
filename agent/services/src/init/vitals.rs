//! Whether a service is healthy, and whether a process keeps to its limits.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bifrost_topology::services::{Limits, Service};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::{Notify, mpsc};
use tokio::time::{Instant, timeout};

use super::relay::connect;
use crate::link::{PULSE, Report};

const ANSWERING: Duration = Duration::from_secs(5);

pub async fn watch_health(service: Service, now: Arc<Notify>, reports: mpsc::Sender<Report>) {
    let (began, mut was_healthy) = (Instant::now(), false);
    loop {
        let health = timeout(ANSWERING, check(&service)).await.context("it does not answer").flatten();
        was_healthy |= health.is_ok();
        _ = reports.send(Report::Health(health.map_err(|cause| format!("{cause:#}")))).await;
        // Until then, checking adds at most a twentieth to the time that it takes to start.
        let pause = if was_healthy { PULSE } else { (began.elapsed() / 20).min(PULSE / 10) };
        _ = timeout(pause, now.notified()).await;
    }
}

async fn check(service: &Service) -> Result<()> {
    for (index, port) in service.ports.iter().enumerate() {
        let mut stream =
            connect(port.to).await.with_context(|| format!("nothing listens on port {}", port.to))?;
        let Some(path) = service.health.as_ref().filter(|_| index == 0) else { continue };
        stream
            .write_all(
                format!("GET {path} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n").as_bytes(),
            )
            .await?;
        let mut start = [0; 12];
        stream.read_exact(&mut start).await.with_context(|| format!("{path} has no answer"))?;
        let status = String::from_utf8_lossy(&start[9..]).into_owned();
        ensure!(start.starts_with(b"HTTP/") && status.starts_with(['2', '3']), "{path} answers {status}");
        // Hanging up in mid-answer would fill the service's log with errors.
        _ = timeout(PULSE / 50, tokio::io::copy(&mut stream, &mut tokio::io::sink())).await;
    }
    Ok(())
}

/// Adds up all in this process namespace but init. It needs no cgroup, and so no privilege.
pub fn check_limits(limits: &Limits) -> Result<()> {
    let (mut kilobytes, mut threads) = (0, 0);
    for entry in std::fs::read_dir("/proc")?.flatten() {
        if !entry.file_name().to_string_lossy().parse::<u32>().is_ok_and(|pid| pid > 1) {
            continue;
        }
        for line in std::fs::read_to_string(entry.path().join("status")).unwrap_or_default().lines() {
            let mut words = line.split_whitespace();
            match (words.next(), words.next().and_then(|number| number.parse::<u64>().ok())) {
                (Some("RssAnon:" | "RssShmem:" | "VmSwap:"), Some(size)) => kilobytes += size,
                (Some("Threads:"), Some(count)) => threads += count,
                _ => {}
            }
        }
    }
    ensure!(kilobytes << 10 <= limits.memory, "it passed its `memory` of {}M", limits.memory >> 20);
    ensure!(threads <= limits.pids.into(), "it passed its `pids` of {}", limits.pids);
    Ok(())
}
