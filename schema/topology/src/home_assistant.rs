//! An agent's `home_assistant` table: what Home Assistant is shown, and which of its entities are read.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::boundary::word;
use crate::check::Mentions;
use crate::reader::{Item, Table};
use crate::sources::{Mqtt, read_mqtt};
use crate::{Show, Topology};

const KEYS: &[&str] = &["apertures", "entities", "holds", "mqtt", "shows", "statestream", "status"];

/// One agent's tie to Home Assistant. Whatever it does not name stays inside.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct HomeAssistant {
    /// Their common broker. Its topic is the prefix of discovery.
    pub mqtt: Mqtt,
    /// The nodes, properties and counts that appear.
    pub shows: Vec<Show>,
    /// The outer names whose apertures appear.
    pub apertures: Vec<String>,
    /// The `hold` rules that appear.
    pub holds: Vec<String>,
    /// The topic under which Home Assistant publishes its entities' states.
    pub statestream: String,
    /// The topic of its birth and its last will, if that is not the default.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub status: Option<String>,
    /// For an entity's id, the id of a node and the property that its state becomes.
    pub entities: BTreeMap<String, (String, String)>,
}

impl Topology {
    /// Needs the places and the peerings to have been read.
    pub(crate) fn read_home_assistants<'a>(&mut self, mentions: &mut Mentions<'a>) {
        for (post, item) in std::mem::take(&mut mentions.home_assistants) {
            let read = self.read_home_assistant(post, &item.table(KEYS), mentions);
            self.posts.entry(post).and_modify(|post| post.agent.home_assistant = read);
        }
    }

    fn read_home_assistant<'a>(
        &self,
        post: usize,
        table: &Table<'a>,
        mentions: &mut Mentions<'a>,
    ) -> Option<HomeAssistant> {
        let own = &self.posts.get(&post)?.member;
        let joined = self.peerings.iter().filter(|peering| peering.members.contains(own));
        let joined: Vec<&str> = joined.map(|peering| peering.name.as_str()).collect();
        let aperture = |item: &Item| {
            let name = item.text()?;
            if !joined.contains(&name) {
                item.unknown("peering of this agent called", name, joined.iter().copied());
            }
            Some(name.to_owned())
        };
        let topic = |text: &str| {
            let topic = text.trim_end_matches('/');
            (!topic.is_empty() && !topic.contains(['+', '#', '\0'])).then(|| topic.to_owned())
        };
        let [statestream, status] =
            [("statestream", r#""statestream""#), ("status", r#""homeassistant/status""#)]
                .map(|(key, example)| table.get(key)?.read("a topic with no wildcard", example, topic));
        let holds = table.list("holds");
        mentions.holds.extend(holds.iter().map(|item| (post, item.clone())));
        let mqtt = table.require("mqtt", r#"{ url = "mqtt://homeassistant.local" }"#);
        Some(HomeAssistant {
            shows: mentions.read_shows(table, vec![post]),
            apertures: table.list("apertures").iter().filter_map(aperture).collect(),
            holds: holds.iter().filter_map(Item::text).map(String::from).collect(),
            statestream: statestream.unwrap_or_else(|| "statestream".to_owned()),
            status,
            entities: self.read_entities(post, &table.entries("entities")),
            mqtt: read_mqtt(mqtt?, "homeassistant")?,
        })
    }

    fn read_entities(&self, post: usize, items: &[Item]) -> BTreeMap<String, (String, String)> {
        let mut entities = BTreeMap::new();
        for item in items {
            let Some(target) = self.read_entity(post, item) else { continue };
            if let Some((other, _)) = entities.iter().find(|(_, taken)| **taken == target) {
                item.refuse_key(format!("`{other}` sets this property too"), "give each entity its own");
            }
            entities.insert(item.key.to_owned(), target);
        }
        entities
    }

    fn read_entity(&self, post: usize, item: &Item) -> Option<(String, String)> {
        let fits = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'_';
        let plain = |part: &str| !part.is_empty() && part.bytes().all(fits);
        if !item.key.split_once('.').is_some_and(|(domain, object)| plain(domain) && plain(object)) {
            let remedy = r#"write it in quotes, like "sensor.office_temperature""#;
            item.refuse_key(format!("`{}` is not an entity's id", item.key), remedy);
            return None;
        }
        let table = item.table(&["path", "property"]);
        let property = table.require("property", r#""temperature""#);
        let property = property.and_then(|item| item.read("a property's name", r#""temperature""#, word));
        let node = table.get("path").map_or(Some(post), |path| {
            let node = self.read_path(path)?;
            match self.owner(node) == Some(post) {
                true => Some(node),
                false => path.refuse("this agent does not own it", "read the entity in the agent that does"),
            }
        })?;
        Some((self.tree.nodes[node].spec.id.clone(), property?))
    }

    /// The properties that entities set.
    pub(crate) fn entity_properties(&self) -> impl Iterator<Item = &String> {
        let ties = self.posts.values().filter_map(|post| post.agent.home_assistant.as_ref());
        ties.flat_map(|tie| tie.entities.values()).map(|(_, property)| property)
    }
}
