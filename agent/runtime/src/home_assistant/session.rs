//! The connection to the broker: keeps what it retains equal to the entities, and hears states from it.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use bifrost_core::{Heard, Input};
use parking_lot::Mutex;
use rumqttc::{LastWill, Packet, Publish, QoS};
use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout};

use super::Brief;
use super::entities::{Entity, Facts, LONGEST_STATE, UNKNOWN};
use crate::agent::Inbox;
use crate::health::Warning;
use crate::mqtt::{self, Connection, Login};
use crate::replica::Replica;

/// A source can fall silent, and a hold begin, with no news of it.
const LOOK_EVERY: Duration = Duration::from_secs(2);
/// Changes that come together are published together.
const LEAST_PAUSE: Duration = Duration::from_millis(100);
const FAREWELL: Duration = Duration::from_secs(5);
/// The most discovery messages that are taken note of between two looks.
const MOST_RETAINED: usize = 50_000;

pub struct Session {
    briefs: watch::Receiver<Option<Arc<Brief>>>,
    inbox: Inbox,
    fault: Arc<Mutex<Option<Warning>>>,
    /// The topics of this agent's discovery messages that the broker kept from before.
    retained: RefCell<BTreeSet<String>>,
    discovered: Notify,
}

impl Session {
    pub(super) fn new(
        briefs: watch::Receiver<Option<Arc<Brief>>>,
        inbox: Inbox,
        fault: Arc<Mutex<Option<Warning>>>,
    ) -> Self {
        Self { briefs, inbox, fault, retained: RefCell::default(), discovered: Notify::new() }
    }

    pub async fn keep(self) {
        let (mut briefs, mut pause) = (self.briefs.clone(), mqtt::RETRIES);
        let mut before = None;
        while briefs.has_changed().is_ok() {
            let brief = briefs.borrow_and_update().clone();
            // States outlive a new topology only if the same topics will go on correcting them.
            let topics = brief.as_ref().map(|it| (it.settings.mqtt.clone(), it.settings.statestream.clone()));
            if std::mem::replace(&mut before, topics) != before {
                self.retained.take();
                self.tell(Heard::Nothing).await;
            }
            let Some(brief) = brief else {
                self.fault.lock().take();
                drop(briefs.changed().await);
                continue;
            };
            let Err(cause) = self.connect(&brief, &mut briefs).await else { continue };
            let broker = &brief.settings.mqtt;
            let problem =
                format!("Home Assistant has no broker at {}:{}: {cause:#}", broker.host, broker.port);
            let fault =
                Warning::new(problem, "check that the broker runs, and the password and certificates");
            let before = self.fault.lock().replace(fault.clone());
            if before.as_ref() != Some(&fault) {
                tracing::warn!("{}", fault.problem);
            }
            // Only a subscription that the broker has taken clears the fault.
            if before.is_none() {
                pause.reset();
            }
            self.retained.take();
            self.tell(Heard::Nothing).await;
            tokio::time::sleep(pause.pause()).await;
        }
    }

    /// Ends well when the brief has changed.
    async fn connect(
        &self,
        brief: &Arc<Brief>,
        briefs: &mut watch::Receiver<Option<Arc<Brief>>>,
    ) -> Result<()> {
        let will = Some(LastWill::new(brief.availability_topic(), "offline", QoS::AtLeastOnce, true));
        let login = Login { identity: &format!("{} home assistant", brief.name), will, ..Login::default() };
        let connection = &Connection::open(&brief.settings.mqtt, login).await?;
        let mut outlet = Outlet { connection, brief, standing: BTreeMap::new() };
        let speak = async {
            tokio::select! {
                shown = self.show(&mut outlet) => return shown.map(|()| false),
                _ = briefs.changed() => {}
            }
            let stays = briefs.borrow().as_ref().is_some_and(|new| new.settings.mqtt == brief.settings.mqtt);
            let is_leaving = !stays && briefs.has_changed().is_ok();
            if is_leaving {
                outlet.withdraw_all().await?;
            }
            Ok(is_leaving)
        };
        let is_leaving = tokio::select! {
            ended = self.listen(connection, brief) => return ended,
            is_leaving = speak => is_leaving?,
        };
        if is_leaving {
            connection.disconnect().await?;
            // Closing first would reset the connection, and lose what the broker has yet to read.
            drop(timeout(FAREWELL, async { while connection.next().await.is_ok() {} }).await);
        }
        Ok(())
    }

    async fn listen(&self, connection: &Connection, brief: &Brief) -> Result<()> {
        loop {
            match connection.next().await? {
                Packet::SubAck(_) => drop(self.fault.lock().take()),
                Packet::Publish(message) => self.hear(message, brief).await,
                _ => {}
            }
        }
    }

    async fn hear(&self, Publish { topic, payload, retain: retained, .. }: Publish, brief: &Brief) {
        let settings = &brief.settings;
        let below = topic.strip_prefix(&settings.statestream).and_then(|rest| rest.strip_suffix("/state"));
        let entity = below.map(|below| below.trim_start_matches('/').replace('/', "."));
        if let Some(entity) = entity.filter(|entity| settings.entities.contains_key(entity)) {
            // Home Assistant has no such state, so the entity's is not known.
            let state = str::from_utf8(&payload).ok().filter(|state| state.chars().count() <= LONGEST_STATE);
            self.tell(Heard::State { entity, state: state.unwrap_or_default().to_owned(), retained }).await;
        } else if status_topics(brief).contains(&topic) {
            // A payload that was changed from its default is taken for the will, which is the safe reading.
            self.tell(Heard::Status { online: payload == "online", retained }).await;
        } else if retained && topic.ends_with("/config") && self.retained.borrow().len() < MOST_RETAINED {
            self.retained.borrow_mut().insert(topic);
            self.discovered.notify_one();
        }
    }

    async fn tell(&self, heard: Heard) {
        self.inbox.ask(|agent| agent.handle(Input::Heard(heard))).await;
    }

    async fn show(&self, outlet: &mut Outlet<'_>) -> Result<()> {
        const STOPPING: &str = "the agent is stopping";
        let brief = outlet.brief;
        outlet.subscribe().await?;
        let (mut replica, mut known, mut stirred) = (Replica::new(&self.inbox), None, true);
        loop {
            let asked = brief.clone();
            let facts = self.inbox.ask(move |agent| Facts::of(agent, &asked)).await.context(STOPPING)?;
            if stirred || known.as_ref() != Some(&facts) {
                let graph = replica.graph().await.context(STOPPING)?;
                for topic in self.retained.take() {
                    outlet.standing.entry(topic).or_default();
                }
                let mut wanted = brief.entities(graph, &facts);
                for (topic, old) in
                    outlet.standing.iter().filter(|(topic, _)| brief.is_out_of_sight(topic, graph))
                {
                    wanted.insert(topic.clone(), Entity { state: UNKNOWN.to_owned(), ..old.clone() });
                }
                outlet.reconcile(wanted).await?;
                stirred = false;
            }
            if known.replace(facts).is_none() {
                outlet.retain(brief.availability_topic(), "online").await?;
            }
            tokio::select! {
                () = replica.stirred() => stirred = true,
                () = self.discovered.notified() => stirred = true,
                () = sleep(LOOK_EVERY) => {}
            }
            sleep(LEAST_PAUSE).await;
        }
    }
}

/// The way to the broker, with what it retains for this agent.
struct Outlet<'a> {
    connection: &'a Connection,
    brief: &'a Arc<Brief>,
    standing: BTreeMap<String, Entity>,
}

impl Outlet<'_> {
    async fn subscribe(&self) -> Result<()> {
        let settings = &self.brief.settings;
        let state = |entity: &String| format!("{}/{}/state", settings.statestream, entity.replace('.', "/"));
        // A will that is retained must come before the states that it makes stale.
        let ours = status_topics(self.brief).into_iter().chain([self.brief.discovery_topic("+", "+")]);
        self.connection.subscribe(ours.chain(settings.entities.keys().map(state)), QoS::AtMostOnce).await
    }

    /// If it is cancelled, `standing` still has every topic that the broker may retain.
    async fn reconcile(&mut self, wanted: BTreeMap<String, Entity>) -> Result<()> {
        for topic in self.standing.keys().filter(|topic| !wanted.contains_key(*topic)) {
            self.retain(topic.clone(), "").await?;
            self.retain(self.brief.state_topic(topic), "").await?;
        }
        self.standing.retain(|topic, _| wanted.contains_key(topic));
        for (topic, new) in wanted {
            let old = self.standing.insert(topic.clone(), new.clone());
            if old.as_ref().is_none_or(|old| old.state != new.state) {
                self.retain(self.brief.state_topic(&topic), &new.state).await?;
            }
            if old.is_none_or(|old| old.config != new.config) {
                self.retain(topic, &new.config).await?;
            }
        }
        Ok(())
    }

    async fn withdraw_all(&mut self) -> Result<()> {
        self.reconcile(BTreeMap::new()).await?;
        self.retain(self.brief.availability_topic(), "").await
    }

    /// An empty payload makes the broker forget the topic.
    async fn retain(&self, topic: String, payload: &str) -> Result<()> {
        self.connection.publish(&topic, payload, true).await
    }
}

/// Where Home Assistant says whether it is online. It keeps its default when only its discovery prefix is changed.
fn status_topics(Brief { settings, .. }: &Brief) -> BTreeSet<String> {
    match &settings.status {
        Some(topic) => [topic.clone()].into(),
        None => ["homeassistant/status".to_owned(), format!("{}/status", settings.mqtt.topic)].into(),
    }
}
