//! One call to the outside world: a message, a request, or a change to the wall.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use bifrost_host::http::{Client, Request, header::AUTHORIZATION};
use bifrost_topology::sources::Mqtt;
use rumqttc::Packet;
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use super::Shared;
use crate::{mqtt, room, secrets};

/// An opening in the wall is a lease, so that it shuts by itself if the agent dies.
pub const RENEW_EVERY: Duration = Duration::from_secs(4);
const LEASE: Duration = Duration::from_secs(12);
const PUBLISHING: Duration = Duration::from_secs(10);

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Call {
    Mqtt { broker: Mqtt, topic: String, payload: String, retain: bool },
    Http(Http),
    Wall { lan: String, opening: String, open: bool },
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Http {
    pub method: String,
    pub url: String,
    /// Whether the graph had a say in the host, which the agent's own DNS must then know.
    pub spatial: bool,
    /// Whether an undo has worked if there is nothing at the path.
    pub gone_is_done: bool,
    pub headers: BTreeMap<String, String>,
    pub body: String,
    pub token_file: Option<PathBuf>,
    pub ca_file: Option<PathBuf>,
}

impl Call {
    pub(super) async fn make(&self, shared: &Shared, undoing: bool) -> Result<()> {
        match self {
            Self::Mqtt { broker, topic, payload, retain } => {
                let published = timeout(PUBLISHING, publish(broker, topic, payload, *retain, shared)).await;
                published
                    .unwrap_or(Err(anyhow!("no answer")))
                    .map_err(bifrost_host::tls::explain)
                    .with_context(|| format!("{}:{}", broker.host, broker.port))
            }
            Self::Http(request) => request.send(shared, undoing).await,
            Self::Wall { lan, opening, open } => {
                room::lease_opening(lan, opening, open.then_some(LEASE)).await
            }
        }
    }
}

impl Http {
    async fn send(&self, shared: &Shared, undoing: bool) -> Result<()> {
        let file = |file: &Option<PathBuf>| file.as_ref().map(|file| shared.state.join(file));
        let mut request = Request::builder().method(self.method.as_str()).uri(&self.url);
        for (name, value) in &self.headers {
            request = request.header(name, value);
        }
        if let Some(file) = file(&self.token_file) {
            request = request.header(AUTHORIZATION, format!("Bearer {}", secrets::line(&file)?));
        }
        let request = request.body(self.body.clone().into())?;
        let host = request.uri().host().unwrap_or_default().to_owned();
        let addresses = shared.names.lookup(&host).await;
        ensure!(!self.spatial || !addresses.is_empty(), "nothing here is named `{host}`");
        let client = Client { addresses, ca_file: file(&self.ca_file), ..Client::default() };
        let status = client.send(request).await?.status();
        let is_gone = undoing && self.gone_is_done && matches!(status.as_u16(), 404 | 410);
        ensure!(status.is_success() || is_gone, "{host} answers {status}");
        Ok(())
    }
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
