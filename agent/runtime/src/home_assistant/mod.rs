//! Home Assistant, through an MQTT broker: a thread that exists only in an agent whose topology asks for it.

mod entities;
mod session;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bifrost_topology::{HomeAssistant as Settings, Show, Slice};
use parking_lot::Mutex;
use tokio::sync::watch;

use self::session::Session;
use crate::agent::{Frontend, Inbox};
use crate::health::Warning;

/// The handle on the thread, which ends when this is dropped.
pub struct HomeAssistant {
    state: PathBuf,
    inbox: Inbox,
    brief: Option<watch::Sender<Option<Arc<Brief>>>>,
    fault: Arc<Mutex<Option<Warning>>>,
}

/// What the thread needs of a slice.
#[derive(PartialEq)]
struct Brief {
    settings: Settings,
    /// The agent's spatial name, and the id of its place.
    name: String,
    node: String,
    /// What the topology calls each node, by id. A label that a rule sets is not Home Assistant's to see.
    labels: BTreeMap<String, String>,
    children: Vec<Child>,
}

#[derive(PartialEq)]
struct Child {
    place: String,
    name: String,
    /// What it shows to this agent.
    shows: Vec<Show>,
}

impl Frontend for HomeAssistant {
    fn configure(&mut self, slice: &Slice) {
        let brief = Brief::of(slice, &self.state).map(Arc::new);
        match &self.brief {
            Some(sender) => _ = sender.send_if_modified(|old| std::mem::replace(old, brief.clone()) != brief),
            None if brief.is_none() => {}
            None => match self.spawn(brief) {
                Ok(sender) => self.brief = Some(sender),
                Err(cause) => {
                    let problem = format!("Home Assistant's thread does not start: {cause}");
                    *self.fault.lock() = Some(Warning::new(problem, "restart the agent"));
                }
            },
        }
    }

    fn warning(&self) -> Option<Warning> {
        self.fault.lock().clone()
    }
}

impl HomeAssistant {
    pub fn start(slice: &Slice, state: &Path, inbox: &Inbox) -> Self {
        let mut this =
            Self { state: state.to_owned(), inbox: inbox.clone(), brief: None, fault: Arc::default() };
        this.configure(slice);
        this
    }

    fn spawn(&self, brief: Option<Arc<Brief>>) -> std::io::Result<watch::Sender<Option<Arc<Brief>>>> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let (sender, briefs) = watch::channel(brief);
        let session = Session::new(briefs, self.inbox.clone(), self.fault.clone());
        std::thread::Builder::new()
            .name("home-assistant".into())
            .spawn(move || runtime.block_on(session.keep()))?;
        Ok(sender)
    }
}

impl Brief {
    fn of(slice: &Slice, state: &Path) -> Option<Self> {
        let settings = slice.agent.home_assistant.as_ref()?;
        let label = |node: &bifrost_bigraph::NodeSpec| {
            let label = node.props.get("label").and_then(|label| label.as_str()).or(node.name.as_deref())?;
            Some((node.id.clone(), label.to_owned()))
        };
        let child = |child: &bifrost_topology::Member| Child {
            place: child.place.clone(),
            name: child.name.clone(),
            shows: slice
                .outer(&format!("tie:{}", child.place))
                .map(|tie| tie.shows.clone())
                .unwrap_or_default(),
        };
        Some(Self {
            settings: Settings { mqtt: settings.mqtt.rooted(state), ..settings.clone() },
            name: slice.name.clone(),
            node: slice.node.clone(),
            labels: slice.graph.nodes.iter().filter_map(label).collect(),
            children: slice.children.iter().map(child).collect(),
        })
    }
}
