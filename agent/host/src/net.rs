//! Finds a host by its name, and connects to it.

use std::net::{IpAddr, SocketAddr};
use std::pin::pin;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use tokio::net::{TcpStream, lookup_host};
use tokio::time::timeout;

use crate::mdns;
pub use crate::mdns::{is_mdns_name, never_ask_on};

/// Long enough for `/etc/hosts` and a nearby DNS server, whose word counts for more than a neighbour's.
const HEAD_START: Duration = Duration::from_millis(300);
const CONNECTING: Duration = Duration::from_secs(3);

/// A host's addresses. `NAME.local` is also asked for by mDNS, which a static build's C library cannot do.
pub async fn resolve(host: &str) -> Result<Vec<IpAddr>> {
    let host = host.trim_matches(['[', ']']);
    let mut system = pin!(async {
        let found = lookup_host((host, 0)).await.context("there is no such name")?;
        anyhow::Ok(found.map(|address| address.ip()).collect())
    });
    if !is_mdns_name(host) {
        return system.await;
    }
    match timeout(HEAD_START, &mut system).await {
        Ok(Ok(found)) => Ok(found),
        Ok(Err(_)) => mdns::ask(host).await,
        Err(_) => tokio::select! {
            Ok(found) = system => Ok(found),
            heard = mdns::ask(host) => heard,
        },
    }
}

/// Connects to a host by its name or address.
pub async fn connect(host: &str, port: u16) -> Result<TcpStream> {
    connect_any(&resolve(host).await?, port).await
}

/// Connects to the first of a host's addresses that answers.
pub async fn connect_any(addresses: &[IpAddr], port: u16) -> Result<TcpStream> {
    let mut failure = anyhow!("it has no address");
    for address in addresses {
        match timeout(CONNECTING, TcpStream::connect(SocketAddr::new(*address, port))).await {
            Ok(Ok(stream)) => return Ok(stream),
            Ok(Err(cause)) => failure = cause.into(),
            Err(_) => failure = anyhow!("no answer"),
        }
    }
    Err(failure)
}
