//! The HTTP client. Each request has a connection of its own, a deadline, and a limit on its answer's size.

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
pub use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper::header::{HOST, LOCATION, RETRY_AFTER, USER_AGENT};
pub use hyper::{Method, Request, Response, StatusCode, Uri, header};
use hyper_util::rt::TokioIo;
use percent_encoding::percent_decode_str;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use crate::{clock, net, tls};

/// How to make requests. The default suits a device or a server in the building.
#[derive(Clone, Debug)]
pub struct Client {
    /// For the whole request, from the name's lookup to the answer's last byte.
    pub timeout: Duration,
    /// The most bytes that an answer's body may have.
    pub max_body: usize,
    /// The authorities to trust in place of the system's.
    pub ca_file: Option<PathBuf>,
    /// The host's addresses, if the caller knows them. Otherwise its name is looked up.
    pub addresses: Vec<IpAddr>,
    /// Whether the server is on the Internet, and so is reached through the environment's `HTTPS_PROXY`.
    pub public: bool,
    /// How many redirects to follow. They take the request's headers along, so allow none with a token.
    pub redirects: u8,
}

impl Default for Client {
    fn default() -> Self {
        let (timeout, max_body) = (Duration::from_secs(10), 1 << 20);
        Self { timeout, max_body, ca_file: None, addresses: Vec::new(), public: false, redirects: 0 }
    }
}

impl Client {
    /// Sends a request whose URI is absolute. An answer of any status is a success.
    pub async fn send(&self, mut request: Request<Bytes>) -> Result<Response<Bytes>> {
        let server = server(request.uri())?.to_owned();
        let following = async {
            for _ in 0..self.redirects {
                let response = self.send_once(request.clone()).await?;
                let Some(target) = redirect(request.uri(), &response)? else { return Ok(response) };
                *request.uri_mut() = target;
            }
            self.send_once(request).await
        };
        let answer = tokio::time::timeout(self.timeout, following).await;
        answer.unwrap_or_else(|_| Err(anyhow!("no answer"))).map_err(tls::explain).context(server)
    }

    /// As [`Client::send`], for a command or a thread that has no async runtime.
    pub fn send_blocking(&self, request: Request<Bytes>) -> Result<Response<Bytes>> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let response = runtime.block_on(self.send(request));
        // A name's lookup cannot be cancelled, and must not hold the caller past the deadline.
        runtime.shutdown_background();
        response
    }

    async fn send_once(&self, mut request: Request<Bytes>) -> Result<Response<Bytes>> {
        let uri = request.uri().clone();
        let (secure, port) = match uri.scheme_str() {
            Some("https") => (true, uri.port_u16().unwrap_or(443)),
            Some("http") => (false, uri.port_u16().unwrap_or(80)),
            _ => bail!("the URL must start with http:// or https://"),
        };
        let host = uri.host().context("the URL names no host")?;
        *request.uri_mut() = uri.path_and_query().map_or("/", |path| path.as_str()).parse()?;
        let headers = request.headers_mut();
        headers.insert(HOST, server(&uri)?.parse()?);
        headers.entry(USER_AGENT).or_insert(concat!("bifrost/", env!("CARGO_PKG_VERSION")).parse()?);
        if let Some(login) = basic_login(&uri) {
            headers.entry(header::AUTHORIZATION).or_insert(login.parse()?);
        }
        let stream = match proxy_for(host).filter(|_| self.public) {
            Some(proxy) => tunnel(&proxy, host, port).await.context("the proxy")?,
            None if self.addresses.is_empty() => net::connect(host, port).await?,
            None => net::connect_any(&self.addresses, port).await?,
        };
        if !secure {
            return self.exchange(stream, request).await;
        }
        let connector = TlsConnector::from(tls::client(host, self.ca_file.as_deref(), None)?);
        let name = ServerName::try_from(host.trim_matches(['[', ']']).to_owned())?;
        self.exchange(connector.connect(name, stream).await?, request).await
    }

    async fn exchange(
        &self,
        stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
        request: Request<Bytes>,
    ) -> Result<Response<Bytes>> {
        let mut builder = hyper::client::conn::http1::Builder::new();
        // The small servers in devices often know a header only as `Content-Length`.
        builder.title_case_headers(!self.public);
        let (mut sender, connection) = builder.handshake(TokioIo::new(stream)).await?;
        let answer = async {
            let (head, body) = sender.send_request(request.map(Full::new)).await?.into_parts();
            let body = Limited::new(body, self.max_body).collect().await.map_err(|cause| {
                if cause.is::<http_body_util::LengthLimitError>() {
                    return anyhow!("its answer is longer than {} bytes", self.max_body);
                }
                anyhow::Error::from_boxed(cause)
            })?;
            Ok(Response::from_parts(head, body.to_bytes()))
        };
        // The connection only has to be driven: its failure comes out of the answer too.
        let driving = async {
            _ = connection.await;
            std::future::pending().await
        };
        tokio::select! {
            answer = answer => answer,
            never = driving => never,
        }
    }
}

/// How long a server asks to be left alone, which it gives in seconds or as a date (RFC 9110, 10.2.3).
pub fn retry_after<Body>(response: &Response<Body>) -> Option<Duration> {
    let text = response.headers().get(RETRY_AFTER)?.to_str().ok()?.trim();
    let until_date = || {
        let date = jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(text).ok()?;
        Some(clock::now().duration_until(date).try_into().unwrap_or_default())
    };
    text.parse().ok().map(Duration::from_secs).or_else(until_date)
}

/// The host and port, without any password.
fn server(uri: &Uri) -> Result<&str> {
    uri.authority().and_then(|it| it.as_str().rsplit('@').next()).context("the URL names no host")
}

fn basic_login(uri: &Uri) -> Option<String> {
    let (login, _) = uri.authority()?.as_str().rsplit_once('@')?;
    Some(format!("Basic {}", data_encoding::BASE64.encode(&percent_decode_str(login).collect::<Vec<_>>())))
}

fn redirect(from: &Uri, response: &Response<Bytes>) -> Result<Option<Uri>> {
    let location = response.headers().get(LOCATION).filter(|_| response.status().is_redirection());
    let Some(location) = location else { return Ok(None) };
    let mut target = location.to_str()?.parse::<Uri>()?.into_parts();
    target.scheme = target.scheme.or_else(|| from.scheme().cloned());
    target.authority = target.authority.or_else(|| from.authority().cloned());
    let target = Uri::from_parts(target)?;
    ensure!(from.scheme() == target.scheme() || from.scheme_str() == Some("http"), "it redirects out of TLS");
    Ok(Some(target))
}

fn proxy_for(host: &str) -> Option<Uri> {
    let variable = |name: &str| {
        [name.to_owned(), name.to_lowercase()].iter().flat_map(std::env::var).find(|it| !it.is_empty())
    };
    let is_exempt = |entry: &str| {
        let entry = entry.trim().trim_start_matches(['*', '.']);
        host == entry || host.ends_with(&format!(".{entry}"))
    };
    if variable("NO_PROXY").is_some_and(|list| list == "*" || list.split(',').any(is_exempt)) {
        return None;
    }
    ["ALL_PROXY", "HTTPS_PROXY", "HTTP_PROXY"].into_iter().find_map(variable)?.parse().ok()
}

/// A connection to `host` through a proxy's `CONNECT`.
async fn tunnel(proxy: &Uri, host: &str, port: u16) -> Result<TcpStream> {
    let mut stream = net::connect(proxy.host().unwrap_or_default(), proxy.port_u16().unwrap_or(80)).await?;
    let login = basic_login(proxy).map(|it| format!("Proxy-Authorization: {it}\r\n")).unwrap_or_default();
    let request = format!("CONNECT {host}:{port} HTTP/1.1\r\nHost: {host}:{port}\r\n{login}\r\n");
    stream.write_all(request.as_bytes()).await?;
    // It is read a byte at a time, since what follows the head belongs to the server.
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") && head.len() < 8192 {
        head.push(stream.read_u8().await?);
    }
    let head = String::from_utf8_lossy(&head);
    let status = head.split(' ').nth(1).unwrap_or_default();
    ensure!(status == "200", "it answers {status:.3}");
    Ok(stream)
}
