//! Init's end of the link: joins the agent's connections to the service's.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use bifrost_names::Task;
use futures::future::OptionFuture;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, copy_bidirectional_with_sizes};
use tokio::net::{TcpListener, TcpStream, UnixListener, UnixStream};
use tokio::sync::mpsc;

use super::program::CAPABILITY;
use crate::gateway::BUFFER;
use crate::link;

pub struct Relay {
    pub proxy: SocketAddr,
    _serving: Task,
}

struct Ends {
    proxy: TcpListener,
    capability: Option<UnixListener>,
    controls: mpsc::Sender<UnixStream>,
}

impl Relay {
    /// Comes with the agent's control connections.
    pub fn open(
        link: std::os::unix::net::UnixListener,
        certified: bool,
    ) -> Result<(Self, mpsc::Receiver<UnixStream>)> {
        let proxy = std::net::TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).context("it has no loopback")?;
        proxy.set_nonblocking(true)?;
        link.set_nonblocking(true)?;
        let capability = certified.then(|| UnixListener::bind(CAPABILITY)).transpose()?;
        _ = std::fs::set_permissions(CAPABILITY, std::os::unix::fs::PermissionsExt::from_mode(0o666));
        let ((controls, received), address) = (mpsc::channel(1), proxy.local_addr()?);
        let ends = Arc::new(Ends { proxy: TcpListener::from_std(proxy)?, capability, controls });
        let link = UnixListener::from_std(link)?;
        let _serving = Task::spawn(async move {
            loop {
                match link.accept().await {
                    Ok((agent, _)) => drop(tokio::spawn(ends.clone().serve(agent))),
                    Err(_) => tokio::time::sleep(Duration::from_millis(50)).await,
                }
            }
        });
        Ok((Self { proxy: address, _serving }, received))
    }
}

impl Ends {
    async fn serve(self: Arc<Self>, mut agent: UnixStream) -> io::Result<()> {
        let mut header = [0; 4];
        agent.read_exact(&mut header).await?;
        match header {
            [link::VERSION, link::CONTROL, ..] => {
                agent.write_u8(link::GRANTED).await?;
                self.controls.send(agent).await.map_err(io::Error::other)
            }
            [link::VERSION, link::INWARD, high, low] => {
                join(agent, link::GRANTED, connect(u16::from_be_bytes([high, low])).await?).await
            }
            [link::VERSION, link::OUTWARD, ..] => {
                let capability = OptionFuture::from(self.capability.as_ref().map(UnixListener::accept));
                tokio::select! {
                    biased;
                    // An agent that has gone must not take a connection with it.
                    _ = agent.read_u8() => Ok(()),
                    service = self.proxy.accept() => join(agent, link::PROXY, service?.0).await,
                    Some(service) = capability => join(agent, link::CAPABILITY, service?.0).await,
                }
            }
            _ => Ok(()),
        }
    }
}

/// A connection to one of the service's ports.
pub async fn connect(port: u16) -> io::Result<TcpStream> {
    let stream = match TcpStream::connect((Ipv4Addr::LOCALHOST, port)).await {
        Ok(stream) => stream,
        Err(cause) => TcpStream::connect((Ipv6Addr::LOCALHOST, port)).await.map_err(|_| cause)?,
    };
    // On a port that nobody has yet, the kernel can join a socket to itself.
    if stream.local_addr()? == stream.peer_addr()? {
        return Err(io::ErrorKind::ConnectionRefused.into());
    }
    stream.set_nodelay(true)?;
    Ok(stream)
}

async fn join(
    mut agent: UnixStream,
    answer: u8,
    mut service: impl AsyncRead + AsyncWrite + Unpin,
) -> io::Result<()> {
    agent.write_u8(answer).await?;
    copy_bidirectional_with_sizes(&mut agent, &mut service, BUFFER, BUFFER).await.map(drop)
}
