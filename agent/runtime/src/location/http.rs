//! Takes sources' messages as authenticated POSTs to `/NAME`.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use axum::body::to_bytes;
use axum::extract::{Request, State};
use axum::http::{HeaderMap, Method, StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};
use bifrost_console::admission::Standing;
use bifrost_console::http;
use bifrost_ingest::location::{Message, Refusal};
use bifrost_topology::sources::Kind;
use serde_json::json;
use tokio::net::TcpListener;
use tokio::sync::Notify;
use tokio::time::sleep;

use super::{Arrival, Intake};
use crate::health::Warning;
use crate::secrets::{self, Tokens};

const RETRY: Duration = Duration::from_secs(1);

/// What one address serves.
#[derive(Clone, Default, PartialEq)]
pub(super) struct Endpoint {
    /// The files of its certificate chain and its key.
    pub tls: Option<(PathBuf, PathBuf)>,
    /// The kind and the token file of each source.
    pub sources: BTreeMap<String, (Kind, PathBuf)>,
}

pub(super) async fn serve(address: SocketAddr, endpoint: Endpoint, intake: Intake) {
    loop {
        let Err(error) = listen(address, &endpoint, &intake).await;
        let remedy = "free the address, or mend the source's `http` and its files";
        let fault = Warning::new(format!("sources cannot be served at {address}: {error:#}"), remedy);
        intake.send(Arrival::Fault { of: address.to_string(), fault: Some(fault) }).await;
        sleep(RETRY).await;
    }
}

/// Serves until the certificate can no longer be read.
async fn listen(address: SocketAddr, endpoint: &Endpoint, intake: &Intake) -> Result<Infallible> {
    let certificate = || endpoint.tls.as_ref().map(|(chain, key)| bifrost_host::tls::server(chain, key));
    let router =
        axum::Router::new().fallback(answer).with_state(Arc::new((endpoint.clone(), intake.clone())));
    loop {
        certificate().transpose()?;
        let listener = TcpListener::bind(address).await?;
        intake.send(Arrival::Fault { of: address.to_string(), fault: None }).await;
        for (name, (_, file)) in &endpoint.sources {
            tokens(name, file, intake).await;
        }
        let unreadable = Notify::new();
        let tls = || certificate().map(|read| read.inspect_err(|_| unreadable.notify_one()));
        tokio::select! {
            () = http::serve(listener, router.clone(), http::PATIENCE, tls) => {}
            () = unreadable.notified() => {}
        }
    }
}

async fn answer(State(served): State<Arc<(Endpoint, Intake)>>, request: Request) -> Response {
    let (status, body) = match take(&served.0, &served.1, request).await {
        Ok(body) => (StatusCode::OK, body.to_owned()),
        Err((status, cause)) => (status, json!({ "error": cause }).to_string()),
    };
    let challenge = (status == StatusCode::UNAUTHORIZED)
        .then_some([(header::WWW_AUTHENTICATE, "Basic realm=\"bifrost\"")]);
    (status, [(header::CONTENT_TYPE, "application/json"), (header::CONNECTION, "close")], challenge, body)
        .into_response()
}

async fn take(
    endpoint: &Endpoint,
    intake: &Intake,
    request: Request,
) -> Result<&'static str, (StatusCode, &'static str)> {
    const BUSY: (StatusCode, &str) =
        (StatusCode::SERVICE_UNAVAILABLE, "the agent cannot take it now; see its status");
    let (head, body) = request.into_parts();
    let name = head.uri.path().trim_matches('/');
    let (kind, file) =
        endpoint.sources.get(name).ok_or((StatusCode::NOT_FOUND, "POST to /NAME, with a source's name"))?;
    let (user, token) = credentials(&head.headers).unwrap_or_default();
    let Some(sender) = tokens(name, file, intake).await.ok_or(BUSY)?.holder(&token) else {
        intake.send(Arrival::Unauthenticated { source: name.into() }).await;
        return Err((StatusCode::UNAUTHORIZED, "give a token, as a bearer token or as the password"));
    };
    head.extensions.get::<Standing>().inspect(|standing| standing.authenticate());
    if head.method != Method::POST {
        return Err((StatusCode::METHOD_NOT_ALLOWED, "use POST"));
    }
    let payload = to_bytes(body, Message::MAX_BYTES).await.map(Vec::from);
    if *kind == Kind::OwnTracks {
        let topic = phone(&head.headers, &head.uri).unwrap_or_default();
        // Any other answer, and the phone sends the same message for ever.
        let Ok(payload) = payload else { return Ok("[]") };
        let message = Message { topic, sender, user, retained: false, payload };
        return intake.submit(name, message).await.map(|_| "[]").ok_or(BUSY);
    }
    let payload = payload.map_err(|_| (StatusCode::PAYLOAD_TOO_LARGE, "the message is too large"))?;
    match intake.submit(name, Message { sender, payload, ..Message::default() }).await.ok_or(BUSY)? {
        Ok(()) | Err(Refusal::Ignored(_)) => Ok("{}"),
        Err(Refusal::Malformed(cause)) => Err((StatusCode::BAD_REQUEST, cause)),
        Err(Refusal::Untrusted(cause)) => Err((StatusCode::FORBIDDEN, cause)),
    }
}

async fn tokens(name: &str, file: &std::path::Path, intake: &Intake) -> Option<Tokens> {
    let tokens = Tokens::read(file);
    let fault =
        tokens.as_ref().err().map(|error| Warning::new(format!("source {name}: {error:#}"), secrets::REMEDY));
    intake.send(Arrival::Fault { of: format!("tokens {name}"), fault }).await;
    tokens.ok()
}

/// The user, if there is one, and the token.
fn credentials(headers: &HeaderMap) -> Option<(Option<String>, String)> {
    let (scheme, value) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    if scheme.eq_ignore_ascii_case("bearer") {
        return Some((None, value.trim().into()));
    }
    let pair = data_encoding::BASE64
        .decode(value.trim().as_bytes())
        .ok()
        .filter(|_| scheme.eq_ignore_ascii_case("basic"))?;
    let (user, token) = str::from_utf8(&pair).ok()?.split_once(':')?;
    Some((Some(user.into()), token.into()))
}

/// `user/device`, from OwnTracks' headers or from the query.
fn phone(headers: &HeaderMap, uri: &Uri) -> Option<String> {
    let part = |header: &str, key: &str| {
        let queried = || uri.query()?.split('&').find_map(|pair| pair.strip_prefix(key)).map(unescape);
        headers
            .get(header)
            .map(|value| String::from_utf8_lossy(value.as_bytes()).into_owned())
            .or_else(queried)
    };
    Some(format!("{}/{}", part("x-limit-u", "u=")?, part("x-limit-d", "d=").unwrap_or_default()))
}

fn unescape(text: &str) -> String {
    let text = text.replace('+', " ");
    let mut pieces = text.as_bytes().split(|byte| *byte == b'%');
    let mut bytes = pieces.next().unwrap_or_default().to_vec();
    for (code, rest) in pieces.filter_map(|piece| piece.split_at_checked(2)) {
        bytes.extend(data_encoding::HEXLOWER_PERMISSIVE.decode(code).unwrap_or_default());
        bytes.extend(rest);
    }
    String::from_utf8_lossy(&bytes).into_owned()
}
