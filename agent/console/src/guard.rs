//! Who is answered: only the console's own page, under a name that it knows, and for data only with the token.

use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, HeaderValue, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use subtle::ConstantTimeEq;

use crate::Server;
use crate::admission::Standing;

/// Trusted types make the browser refuse any text that a script would turn into markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; \
    trusted-types 'none'";

const HEADERS: [(&str, &str); 6] = [
    ("content-security-policy", POLICY),
    ("cache-control", "no-store"),
    ("cross-origin-opener-policy", "same-origin"),
    ("cross-origin-resource-policy", "same-origin"),
    ("referrer-policy", "same-origin"),
    ("x-content-type-options", "nosniff"),
];

/// A token of 160 random bits.
pub fn new_token() -> anyhow::Result<String> {
    let mut bytes = [0; 20];
    getrandom::fill(&mut bytes).map_err(|cause| anyhow::anyhow!("cannot make a token: {cause}"))?;
    Ok(data_encoding::HEXLOWER.encode(&bytes))
}

pub(crate) async fn screen(State(server): State<Arc<Server>>, request: Request, next: Next) -> Response {
    let mut response = match server.refusal(request.uri().path(), request.headers()) {
        Some(refusal) => refusal.into_response(),
        None => {
            let standing = request.extensions().get::<Standing>();
            standing.filter(|_| server.admits(request.headers())).inspect(|it| it.authenticate());
            next.run(request).await
        }
    };
    for (name, value) in HEADERS {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

impl Server {
    fn refusal(&self, path: &str, headers: &HeaderMap) -> Option<(StatusCode, &'static str)> {
        let header = |name| headers.get(name).map(|value| value.to_str().unwrap_or_default());
        let host = header("host").unwrap_or_default();
        if !self.is_called(host) {
            let remedy = "The console does not go by this name. Use its IP address, or add the name to `console.hosts`.";
            return Some((StatusCode::MISDIRECTED_REQUEST, remedy));
        }
        // The page's own files hold no secret, and a link from anywhere may lead to them.
        if !path.starts_with("/api/") {
            return None;
        }
        let elsewhere = |origin: &str| origin.split_once("://").is_none_or(|(_, from)| from != host);
        if header("origin").is_some_and(elsewhere)
            || header("sec-fetch-site").is_some_and(|site| !matches!(site, "same-origin" | "none"))
        {
            return Some((StatusCode::FORBIDDEN, "Only the console's own page may ask this."));
        }
        (!self.admits(headers))
            .then_some((StatusCode::UNAUTHORIZED, "The token is missing or wrong. Run `bifrost console`."))
    }

    /// A browser sends no such header by itself, as it would a cookie.
    pub(crate) fn admits(&self, headers: &HeaderMap) -> bool {
        let offered =
            headers.get("authorization").and_then(|value| value.as_bytes().strip_prefix(b"Bearer "));
        offered.is_some_and(|offered| {
            (self.token)().is_ok_and(|token| {
                !token.trim().is_empty() && bool::from(token.trim().as_bytes().ct_eq(offered))
            })
        })
    }

    /// Whoever owns a name can point it at this machine. Nobody can do so with an address.
    fn is_called(&self, host: &str) -> bool {
        let Ok(authority) = host.parse::<Authority>() else { return false };
        let name = authority.host().trim_matches(['[', ']']).to_ascii_lowercase();
        !host.contains('@')
            && (name == "localhost" || name.parse::<IpAddr>().is_ok() || self.hosts.contains(&name))
    }
}
