//! Subscribes to a source's topics at its broker, for as long as the agent runs.

use std::convert::Infallible;

use anyhow::{Result, ensure};
use bifrost_host::{Backoff, tls};
use bifrost_ingest::location::Message;
use bifrost_topology::sources::{Kind, Mqtt};
use rumqttc::{AsyncClient, Event, MqttOptions, Packet, QoS, SubscribeReasonCode};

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
        let Err(error) = subscription.listen(&intake, &mut pause).await.map_err(tls::explain);
        let problem = format!("source {source} has no broker at {}:{}: {error}", broker.host, broker.port);
        let fault =
            Warning::new(problem, "check that the broker runs, and the source's password and certificates");
        intake.send(Arrival::Broker { source: source.clone(), fault: Some(fault) }).await;
        tokio::time::sleep(pause.pause()).await;
    }
}

impl Subscription {
    async fn listen(&self, intake: &Intake, pause: &mut Backoff) -> Result<Infallible> {
        let (client, mut connection) = AsyncClient::new(self.options().await?, 256);
        client.try_subscribe(format!("{}/#", self.broker.topic), QoS::AtLeastOnce)?;
        loop {
            match connection.poll().await? {
                Event::Incoming(Packet::SubAck(answer)) => {
                    ensure!(
                        !answer.return_codes.contains(&SubscribeReasonCode::Failure),
                        "it refuses the subscription"
                    );
                    pause.reset();
                    intake.send(Arrival::Broker { source: self.source.clone(), fault: None }).await;
                }
                Event::Incoming(Packet::Publish(publication)) => {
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
                    client.try_ack(&publication)?;
                }
                _ => {}
            }
        }
    }

    async fn options(&self) -> Result<MqttOptions> {
        // To the same client, the broker gives what it has missed.
        let identity = format!("{} {} {}", self.agent, self.source, self.broker.topic);
        let mut options = mqtt::options(&self.broker, &identity).await?;
        // A distance has no time, and means nothing later.
        options.set_manual_acks(true).set_clean_session(self.kind == Kind::Espresense);
        Ok(options)
    }
}
