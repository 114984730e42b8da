//! Subscribes to a source's topics at its broker, for as long as the agent runs.

use std::convert::Infallible;

use anyhow::{Result, ensure};
use bifrost_host::Backoff;
use bifrost_ingest::location::Message;
use bifrost_topology::sources::{Kind, Mqtt};
use rumqttc::{Packet, QoS};

use super::{Arrival, Intake};
use crate::health::Warning;
use crate::mqtt;

#[derive(Clone, PartialEq)]
pub(super) struct Subscription {
    pub source: String,
    pub kind: Kind,
    /// The agent's spatial name.
    pub agent: String,
    pub broker: Mqtt,
}

pub(super) async fn subscribe(subscription: Subscription, intake: Intake) {
    let Subscription { source, broker, .. } = &subscription;
    let mut pause = mqtt::RETRIES;
    loop {
        let Err(error) = subscription.listen(&intake, &mut pause).await;
        let problem = format!("source {source} has no broker at {}:{}: {error:#}", broker.host, broker.port);
        let fault =
            Warning::new(problem, "check that the broker runs, and the source's password and certificates");
        intake.send(Arrival::Broker { source: source.clone(), fault: Some(fault) }).await;
        tokio::time::sleep(pause.pause()).await;
    }
}

impl Subscription {
    async fn listen(&self, intake: &Intake, pause: &mut Backoff) -> Result<Infallible> {
        let identity = &format!("{} {} {}", self.agent, self.source, self.broker.topic);
        // A distance has no time, and means nothing later.
        let login = mqtt::Login { identity, persistent: self.kind != Kind::Espresense, ..Default::default() };
        let connection = mqtt::Connection::open(&self.broker, login).await?;
        connection.subscribe([format!("{}/#", self.broker.topic)], QoS::AtLeastOnce).await?;
        loop {
            match connection.next().await? {
                Packet::SubAck(_) => {
                    pause.reset();
                    intake.send(Arrival::Broker { source: self.source.clone(), fault: None }).await;
                }
                Packet::Publish(publication) => {
                    let below = publication.topic.strip_prefix(&self.broker.topic).unwrap_or_default();
                    let message = Message {
                        topic: below.trim_start_matches('/').into(),
                        sender: None,
                        user: None,
                        retained: publication.retain,
                        payload: publication.payload.to_vec(),
                    };
                    ensure!(
                        intake.submit(&self.source, message).await.is_some(),
                        "its messages cannot be taken now"
                    );
                    if publication.qos != QoS::AtMostOnce {
                        connection.acknowledge(publication.pkid).await?;
                    }
                }
                _ => {}
            }
        }
    }
}
