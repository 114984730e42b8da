//! HTTP with limits on its connections, which axum's own server has none of.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use axum::{Extension, Router};
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;

use crate::admission;

/// For a handshake, and for a request.
pub const PATIENCE: Duration = Duration::from_secs(10);

/// Serves until the future is dropped, which ends every connection. Each lasts for `lifetime` at most.
///
/// `tls` is asked for each connection. With None it is plain HTTP, and with an error it is refused. Each
/// request has its connection's [`admission::Standing`] as an extension.
pub async fn serve(
    listener: TcpListener,
    router: Router,
    lifetime: Duration,
    tls: impl Fn() -> Option<Result<Arc<ServerConfig>>>,
) {
    admission::accept(&listener, |stream, standing| {
        let connection = connection(stream, tls(), router.clone().layer(Extension(standing)));
        tokio::spawn(timeout(lifetime, connection)).abort_handle()
    })
    .await;
}

async fn connection(stream: TcpStream, tls: Option<Result<Arc<ServerConfig>>>, router: Router) -> Result<()> {
    stream.set_nodelay(true)?;
    let Some(tls) = tls else { return answer(stream, router).await };
    answer(timeout(PATIENCE, TlsAcceptor::from(tls?).accept(stream)).await??, router).await
}

/// A connection carries one request, so that none can be held open without a token.
async fn answer(stream: impl AsyncRead + AsyncWrite + Unpin, router: Router) -> Result<()> {
    let mut http = http1::Builder::new();
    http.keep_alive(false).max_buf_size(32 << 10).timer(TokioTimer::new()).header_read_timeout(PATIENCE);
    Ok(http.serve_connection(TokioIo::new(stream), TowerToHyperService::new(router)).await?)
}
