//! Makes one call to the outside world, and asks the other side whether it has worked.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use bifrost_core::{Call, Confirm, Http};
use bifrost_host::Backoff;
use bifrost_host::http::{Bytes, Client, Request, Response, header};
use bifrost_names::NameService;
use bifrost_topology::sources::Mqtt;
use rumqttc::{Packet, QoS};
use tokio::time::{Instant, sleep, timeout};

use super::home_assistant::{self, NotYet};
use crate::mqtt::{Connection, Login};
use crate::{room, secrets};

/// An opening in the wall is a lease, so that it shuts by itself if the agent dies.
pub const RENEW_EVERY: Duration = Duration::from_secs(4);
const LEASE: Duration = Duration::from_secs(12);
/// How long a device has to show the state that it was asked for. A motor takes seconds to throw a bolt.
const CONFIRMING: Duration = Duration::from_secs(10);
/// The same, while it says that it is on its way, as a blind or a gate does.
const TRAVELLING: Duration = Duration::from_secs(60);
const ASKING: Backoff = Backoff::new(Duration::from_millis(50), Duration::from_secs(1));

pub struct Sender {
    pub state: PathBuf,
    pub names: NameService,
}

impl Sender {
    /// `turn` is dropped once the call itself is answered, so that the next need not wait for the device.
    pub async fn make(&self, call: &Call, undoing: bool, turn: impl Sized) -> Result<()> {
        match call {
            Call::Http(request) => self.request(request, undoing, turn).await,
            Call::Wall { lan, opening, open } => {
                room::lease_opening(lan, opening, open.then_some(LEASE)).await
            }
            Call::Mqtt { broker, topic, payload, retain, confirm } => {
                let published = self.publish(broker, (topic, payload, *retain), confirm.as_ref(), turn).await;
                published.with_context(|| format!("{}:{}", broker.host, broker.port))
            }
        }
    }

    async fn request(&self, call: &Http, undoing: bool, turn: impl Sized) -> Result<()> {
        let answer = self.exchange(call, None).await?;
        drop(turn);
        let (status, host) = (answer.status(), call.url.split('/').nth(2).unwrap_or_default());
        let is_gone = undoing && call.gone_is_done && matches!(status.as_u16(), 404 | 410);
        ensure!(status.is_success() || is_gone, "{host} answers {status}");
        if let Some(confirm) = &call.confirm {
            return until(async || {
                let state = self.exchange(call, Some(&confirm.at)).await?;
                ensure!(state.status().is_success(), "{} answers {}", confirm.at, state.status());
                let says = || NotYet { says: quote(&confirm.at, state.body()), is_travelling: false };
                Ok((!confirm.is_met(state.body())).then(says))
            })
            .await;
        }
        for target in home_assistant::unconfirmed(call, answer.body())? {
            until(async || target.judge(&self.exchange(call, Some(&target.url)).await?)).await?;
        }
        Ok(())
    }

    /// Sends `call`, or else a GET of `url` with the same login.
    async fn exchange(&self, call: &Http, url: Option<&str>) -> Result<Response<Bytes>> {
        let file = |file: &Option<PathBuf>| file.as_ref().map(|file| self.state.join(file));
        let (mut request, body) = match url {
            Some(url) => (Request::get(url), String::new()),
            None => (Request::builder().method(call.method.as_str()).uri(&call.url), call.body.clone()),
        };
        for (name, value) in call.headers.iter().filter(|(name, _)| url.is_none() || *name != "content-type")
        {
            request = request.header(name, value);
        }
        if let Some(file) = file(&call.token_file) {
            request = request.header(header::AUTHORIZATION, format!("Bearer {}", secrets::line(&file)?));
        }
        let request = request.body(body.into())?;
        let host = request.uri().host().unwrap_or_default();
        let addresses = self.addresses(host).await;
        ensure!(!call.spatial || !addresses.is_empty(), "nothing here is named `{host}`");
        Client { addresses, ca_file: file(&call.ca_file), ..Client::default() }.send(request).await
    }

    /// Where the room's own DNS has a host. It is not asked for `.local`, where a silent upstream would delay mDNS.
    async fn addresses(&self, host: &str) -> Vec<std::net::IpAddr> {
        if bifrost_host::net::is_mdns_name(host) { Vec::new() } else { self.names.lookup(host).await }
    }

    /// Returns once the broker has acknowledged the message, and the device has said what `confirm` expects.
    async fn publish(
        &self,
        broker: &Mqtt,
        (topic, payload, retain): (&str, &str, bool),
        confirm: Option<&Confirm>,
        turn: impl Sized,
    ) -> Result<()> {
        let identity = &getrandom::u64().map_err(|error| anyhow!("{error}"))?.to_string();
        let login = Login { identity, addresses: &self.addresses(&broker.host).await, ..Login::default() };
        let connection = Connection::open(&broker.rooted(&self.state), login).await?;
        let (mut turn, mut missing) = (Some(turn), confirm.map(|it| format!("nothing is said on {}", it.at)));
        let talk = async {
            // A broker takes packets in order, so no answer can come before the subscription stands.
            if let Some(confirm) = confirm {
                connection.subscribe([confirm.at.clone()], QoS::AtMostOnce).await?;
            }
            connection.publish(topic, payload, retain).await?;
            while turn.is_some() || missing.is_some() {
                match (connection.next().await?, confirm) {
                    (Packet::PubAck(_), _) => turn = None,
                    (Packet::Publish(state), Some(confirm)) => {
                        missing =
                            (!confirm.is_met(&state.payload)).then(|| quote(&confirm.at, &state.payload));
                    }
                    _ => {}
                }
            }
            anyhow::Ok(())
        };
        let talked = timeout(CONFIRMING, talk).await;
        _ = connection.disconnect().await;
        talked
            .map_err(|_| anyhow!(missing.unwrap_or_else(|| "it does not acknowledge the message".into())))?
    }
}

/// Asks until the device has arrived, or its time is up.
async fn until(ask: impl AsyncFn() -> Result<Option<NotYet>>) -> Result<()> {
    let (began, mut pauses) = (Instant::now(), ASKING);
    while let Some(NotYet { says, is_travelling }) = ask().await? {
        ensure!(began.elapsed() < if is_travelling { TRAVELLING } else { CONFIRMING }, says);
        sleep(pauses.pause()).await;
    }
    Ok(())
}

fn quote(at: &str, said: &[u8]) -> String {
    format!("{at} says {:?}", String::from_utf8_lossy(&said[..said.len().min(100)]))
}
