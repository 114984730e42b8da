//! Subscribes to a source's topics at its broker, for as long as the agent runs.

use std::convert::Infallible;
use std::time::Duration;

use anyhow::Result;
use bifrost_core::Message;
use bifrost_host::Backoff;
use bifrost_topology::sources::{Kind, Mqtt};
use futures::stream::FuturesOrdered;
use futures::{FutureExt, StreamExt};
use rumqttc::{Packet, QoS};
use tokio::time::{Instant, sleep, timeout};

use super::intake::{Intake, Part, Source};
use crate::health::Warning;
use crate::mqtt::{self, Connection, Login};

/// A broker sends only so many messages ahead of their acknowledgements: Mosquitto, twenty. So after this long
/// a message is acknowledged without the disk, lest the next visitor go unheard, and the source counts as silent.
const DISK_PATIENCE: Duration = Duration::from_secs(5);
/// A broker that pauses for this long has sent all that it kept.
const CAUGHT_UP: Duration = Duration::from_millis(250);
/// A busy source may never pause.
const LONGEST_BACKLOG: Duration = Duration::from_secs(30);
/// With this many waiting for the disk, no more are read.
const MOST_UNSTORED: usize = 4096;

#[derive(Clone, PartialEq)]
pub(super) struct Subscription {
    pub source: Source,
    /// The agent's spatial name.
    pub agent: String,
    pub broker: Mqtt,
}

impl Subscription {
    pub async fn keep(self, intake: Intake) {
        let (name, Mqtt { host, port, .. }, mut pause) = (&self.source.name, &self.broker, mqtt::RETRIES);
        loop {
            let Err(error) = self.listen(&intake, &mut pause).await;
            let problem = format!("source {name} has no broker at {host}:{port}: {error:#}");
            let remedy = "check that the broker runs, and the source's password and certificates";
            intake.set_fault(name, Part::Broker, Some(Warning::new(problem, remedy)));
            sleep(pause.pause()).await;
        }
    }

    async fn listen(&self, intake: &Intake, pause: &mut Backoff) -> Result<Infallible> {
        let Self { source, agent, broker } = self;
        let identity = &format!("{agent} {} {}", source.name, broker.topic);
        // A distance has no time, and means nothing later.
        let login = Login { identity, persistent: source.kind != Kind::Espresense, ..Login::default() };
        let connection = Connection::open(broker, login).await?;
        connection.subscribe([format!("{}/#", broker.topic)], QoS::AtLeastOnce).await?;
        // The next message is read at once. Only the acknowledgements wait for the disk, in their order.
        let mut unstored = FuturesOrdered::new();
        // A broker may hold a visitor's badge behind old heartbeats, so the source is silent until those are read.
        let mut behind: Option<Instant> = None;
        loop {
            if behind
                .take_if(|since| source.kind == Kind::Espresense || since.elapsed() > LONGEST_BACKLOG)
                .is_some()
            {
                intake.set_fault(&source.name, Part::Broker, None);
            }
            tokio::select! {
                packet = connection.next(), if unstored.len() < MOST_UNSTORED => match packet? {
                    Packet::SubAck(_) => {
                        pause.reset();
                        behind = Some(Instant::now());
                    }
                    Packet::Publish(it) => {
                        let topic = it.topic.strip_prefix(&broker.topic).unwrap_or_default().trim_start_matches('/');
                        let (topic, payload) = (topic.to_owned(), it.payload.to_vec());
                        let message = Message { topic, retained: it.retain, payload, ..Message::default() };
                        let stored = timeout(DISK_PATIENCE, intake.submit(source, message).await?.stored);
                        let id = (it.qos != QoS::AtMostOnce).then_some(it.pkid);
                        unstored.push_back(stored.map(move |stored| (id, matches!(stored, Ok(Ok(()))))));
                    }
                    _ => {}
                },
                () = sleep(CAUGHT_UP), if behind.is_some() && unstored.is_empty() => {
                    behind = None;
                    intake.set_fault(&source.name, Part::Broker, None);
                }
                Some((id, is_stored)) = unstored.next() => {
                    let problem = || format!("source {} counts as silent: its messages are not stored", source.name);
                    let fault = (!is_stored).then(|| Warning::new(problem(), "see to this agent's disk"));
                    intake.set_fault(&source.name, Part::Disk, fault);
                    if let Some(id) = id {
                        connection.acknowledge(id).await?;
                    }
                }
            }
        }
    }
}
