//! Takes sources' messages as authenticated POSTs to `/NAME`.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::{HeaderMap, Method, StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};
use bifrost_console::admission::Standing;
use bifrost_console::http;
use bifrost_core::{Message, Refusal};
use bifrost_topology::sources::Kind;
use futures::StreamExt;
use serde_json::json;
use tokio::net::TcpListener;
use tokio::sync::Notify;
use tokio::time::sleep;

use super::intake::{Intake, Part, Source};
use crate::health::Warning;
use crate::secrets::Tokens;

const RETRY: Duration = Duration::from_secs(1);

/// What one address serves.
#[derive(Clone, Default, PartialEq)]
pub(super) struct Endpoint {
    /// The files of its certificate chain and its key.
    pub tls: Option<(PathBuf, PathBuf)>,
    /// Each source by its name, with its token file.
    pub sources: BTreeMap<String, (Source, PathBuf)>,
}

pub(super) async fn serve(address: SocketAddr, endpoint: Endpoint, intake: Intake) {
    loop {
        let Err(error) = listen(address, &endpoint, &intake).await;
        let remedy = "free the address, or mend the source's `http` and its files";
        let fault = Warning::new(format!("sources cannot be served at {address}: {error:#}"), remedy);
        endpoint.sources.keys().for_each(|name| intake.set_fault(name, Part::Server, Some(fault.clone())));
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
        for (name, (_, file)) in &endpoint.sources {
            intake.secret(name, Part::Tokens, Tokens::read(file));
            intake.set_fault(name, Part::Server, None);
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
    let (source, file) =
        endpoint.sources.get(name).ok_or((StatusCode::NOT_FOUND, "POST to /NAME, with a source's name"))?;
    let (user, token) = credentials(&head.headers).unwrap_or_default();
    let Some(sender) = intake.secret(name, Part::Tokens, Tokens::read(file)).ok_or(BUSY)?.holder(&token)
    else {
        *intake.troubles.lock().unauthenticated.entry(name.into()).or_default() += 1;
        return Err((StatusCode::UNAUTHORIZED, "give a token, as a bearer token or as the password"));
    };
    head.extensions.get::<Standing>().inspect(|standing| standing.authenticate());
    if head.method != Method::POST {
        return Err((StatusCode::METHOD_NOT_ALLOWED, "use POST"));
    }
    let payload = read(body).await.ok_or((StatusCode::BAD_REQUEST, "the body was cut short"))?;
    let is_too_large = payload.len() > Message::MAX_BYTES;
    let topic =
        phone(&head.headers, &head.uri).filter(|_| source.kind == Kind::OwnTracks).unwrap_or_default();
    let receipt = intake
        .submit(source, Message { topic, sender, user, payload, ..Message::default() })
        .await
        .or(Err(BUSY))?;
    receipt.stored.await.or(Err(BUSY))?;
    match receipt.outcome {
        // Any other answer, and the phone sends the same message for ever.
        _ if source.kind == Kind::OwnTracks => Ok("[]"),
        Ok(()) | Err(Refusal::Ignored(_)) => Ok("{}"),
        Err(Refusal::Malformed(cause)) if is_too_large => Err((StatusCode::PAYLOAD_TOO_LARGE, cause)),
        Err(Refusal::Malformed(cause)) => Err((StatusCode::BAD_REQUEST, cause)),
        Err(Refusal::Untrusted(cause)) => Err((StatusCode::FORBIDDEN, cause)),
        Err(Refusal::Unavailable) => Err(BUSY),
    }
}

/// A body, or enough of it for the core to see that it is too large, and so to stop counting on its sensor.
async fn read(body: Body) -> Option<Vec<u8>> {
    let (mut chunks, mut payload) = (body.into_data_stream(), Vec::new());
    while payload.len() <= Message::MAX_BYTES
        && let Some(chunk) = chunks.next().await
    {
        payload.extend(chunk.ok()?);
    }
    Some(payload)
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
