//! One call to the outside world: a message, a request, or a change to the wall.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use bifrost_core::{Call, DeviceCall, Http};
use bifrost_host::http::{Client, Request, header::AUTHORIZATION};
use bifrost_topology::sources::Mqtt;
use rumqttc::Packet;
use tokio::time::timeout;

use super::Shared;
use crate::{mqtt, room, secrets};

/// An opening in the wall is a lease, so that it shuts by itself if the agent dies.
pub const RENEW_EVERY: Duration = Duration::from_secs(4);
const LEASE: Duration = Duration::from_secs(12);
const PUBLISHING: Duration = Duration::from_secs(10);

pub(super) async fn make(call: &Call, shared: &Shared, undoing: bool) -> Result<()> {
    match call {
        Call::Mqtt { broker, topic, payload, retain } => {
            let published = timeout(PUBLISHING, publish(broker, topic, payload, *retain, shared)).await;
            published
                .unwrap_or(Err(anyhow!("no answer")))
                .map_err(bifrost_host::tls::explain)
                .with_context(|| format!("{}:{}", broker.host, broker.port))
        }
        Call::Http(request) => send(request, shared, undoing).await,
        Call::Wall { lan, opening, open } => room::lease_opening(lan, opening, open.then_some(LEASE)).await,
    }
}

async fn send(http: &Http, shared: &Shared, undoing: bool) -> Result<()> {
    let file = |file: &Option<PathBuf>| file.as_ref().map(|file| shared.state.join(file));
    let mut request = Request::builder().method(http.method.as_str()).uri(&http.url);
    for (name, value) in &http.headers {
        request = request.header(name, value);
    }
    if let Some(file) = file(&http.token_file) {
        request = request.header(AUTHORIZATION, format!("Bearer {}", secrets::line(&file)?));
    }
    let request = request.body(http.body.clone().into())?;
    let host = request.uri().host().unwrap_or_default().to_owned();
    let addresses = shared.names.lookup(&host).await;
    ensure!(!http.spatial || !addresses.is_empty(), "nothing here is named `{host}`");
    let client = Client { addresses, ca_file: file(&http.ca_file), ..Client::default() };
    let status = client.send(request).await?.status();
    let is_gone = undoing && http.gone_is_done && matches!(status.as_u16(), 404 | 410);
    ensure!(status.is_success() || is_gone, "{host} answers {status}");
    Ok(())
}

/// Returns once the broker has acknowledged the message.
async fn publish(broker: &Mqtt, topic: &str, payload: &str, retain: bool, shared: &Shared) -> Result<()> {
    let addresses =
        if broker.tls { Vec::new() } else { Vec::from_iter(shared.names.lookup(&broker.host).await) };
    let identity = getrandom::u64().map_err(|error| anyhow!("{error}"))?.to_string();
    let login = mqtt::Login { identity: &identity, addresses: &addresses, ..Default::default() };
    let connection = mqtt::Connection::open(&broker.rooted(&shared.state), login).await?;
    connection.publish(topic, payload, retain).await?;
    while !matches!(connection.next().await?, Packet::PubAck(_)) {}
    connection.disconnect().await
}

/// The calls of one declared effect to one server share a lane.
pub(super) fn lane(call: &DeviceCall) -> String {
    let server = match &call.undo {
        Call::Http(http) => http.url.split('/').nth(2).unwrap_or_default(),
        Call::Mqtt { broker, .. } => &broker.host,
        Call::Wall { lan, .. } => lan,
    };
    format!("{} {server}", call.name)
}

/// The name of the file that holds its undo.
pub(super) fn file(call: &DeviceCall) -> String {
    format!("{}.json", bifrost_host::digest(&serde_json::to_string(call).unwrap_or_default()))
}
