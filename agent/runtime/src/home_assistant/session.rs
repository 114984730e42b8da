//! The connection to the broker: keeps what it retains equal to the entities, and hears states from it.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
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
    heard: RefCell<Heard>,
    states_changed: Notify,
    discovered: Notify,
}

#[derive(Default)]
struct Heard {
    /// By entity.
    states: BTreeMap<String, String>,
    /// Whether Home Assistant has said that it is offline, which leaves its retained states behind.
    offline: bool,
    /// The topics of this agent's discovery messages that the broker kept from before.
    retained: BTreeSet<String>,
    /// Whether the broker has taken the subscriptions.
    subscribed: bool,
}

impl Session {
    pub(super) fn new(
        briefs: watch::Receiver<Option<Arc<Brief>>>,
        inbox: Inbox,
        fault: Arc<Mutex<Option<Warning>>>,
    ) -> Self {
        let (states_changed, discovered) = (Notify::new(), Notify::new());
        Self { briefs, inbox, fault, heard: RefCell::default(), states_changed, discovered }
    }

    pub async fn keep(self) {
        let (mut briefs, mut pause) = (self.briefs.clone(), mqtt::RETRIES);
        let mut before = None;
        while briefs.has_changed().is_ok() {
            let brief = briefs.borrow_and_update().clone();
            // States outlive a new topology only if the same topics will go on correcting them.
            let topics = brief.as_ref().map(|it| (it.settings.mqtt.clone(), it.settings.statestream.clone()));
            if std::mem::replace(&mut before, topics) != before {
                self.heard.take();
                self.states_changed.notify_one();
            }
            let Some(brief) = brief else {
                self.fault.lock().take();
                drop(briefs.changed().await);
                continue;
            };
            self.heard.borrow_mut().states.retain(|entity, _| brief.settings.entities.contains_key(entity));
            let Err(cause) = self.connect(&brief, &mut briefs).await else { continue };
            let broker = &brief.settings.mqtt;
            let problem =
                format!("Home Assistant has no broker at {}:{}: {cause:#}", broker.host, broker.port);
            let fault =
                Warning::new(problem, "check that the broker runs, and the password and certificates");
            if self.fault.lock().replace(fault.clone()).as_ref() != Some(&fault) {
                tracing::warn!("{}", fault.problem);
            }
            if self.heard.take().subscribed {
                pause.reset();
            }
            self.inbox.ask(|agent| agent.handle(bifrost_core::Input::Readings(BTreeMap::new()))).await;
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
            () = self.pass_on_states() => false,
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
                Packet::SubAck(_) => {
                    self.heard.borrow_mut().subscribed = true;
                    self.fault.lock().take();
                }
                Packet::Publish(message) => self.hear(message, brief),
                _ => {}
            }
        }
    }

    fn hear(&self, Publish { topic, payload, retain, .. }: Publish, brief: &Brief) {
        let (mut heard, settings) = (self.heard.borrow_mut(), &brief.settings);
        let below = topic.strip_prefix(&settings.statestream).and_then(|rest| rest.strip_suffix("/state"));
        let entity = below.map(|below| below.trim_start_matches('/').replace('/', "."));
        if let Some(entity) = entity.filter(|entity| settings.entities.contains_key(entity)) {
            let state = str::from_utf8(&payload).ok().filter(|state| state.chars().count() <= LONGEST_STATE);
            match state.filter(|state| !matches!(*state, "" | "unknown" | "unavailable")) {
                Some(state) => heard.states.insert(entity, state.to_owned()),
                None => heard.states.remove(&entity),
            };
            self.states_changed.notify_one();
        } else if topic == birth_topic(brief) {
            heard.offline = payload == "offline";
            self.states_changed.notify_one();
        } else if retain && topic.ends_with("/config") && heard.retained.len() < MOST_RETAINED {
            heard.retained.insert(topic);
            self.discovered.notify_one();
        }
    }

    async fn pass_on_states(&self) {
        loop {
            self.states_changed.notified().await;
            let states = {
                let heard = self.heard.borrow();
                if heard.offline { BTreeMap::new() } else { heard.states.clone() }
            };
            self.inbox.ask(|agent| agent.handle(bifrost_core::Input::Readings(states))).await;
        }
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
                let retained = std::mem::take(&mut self.heard.borrow_mut().retained);
                for topic in retained {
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
        let ours = [self.brief.discovery_topic("+", "+"), birth_topic(self.brief)];
        self.connection
            .subscribe(ours.into_iter().chain(settings.entities.keys().map(state)), QoS::AtMostOnce)
            .await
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

/// Where Home Assistant says whether it is online.
fn birth_topic(brief: &Brief) -> String {
    format!("{}/status", brief.settings.mqtt.topic)
}
