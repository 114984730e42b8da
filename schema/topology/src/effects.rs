//! What rules may do to devices, each thing with its undo: the table `effects`.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv6Addr};
use std::path::PathBuf;

use bifrost_bigraph::{Value, is_label};
use bifrost_rules::Declared;
use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use toml::de::DeValue;

use crate::boundary::word;
use crate::reader::{Item, Table};
use crate::sources::{Mqtt, path, read_mqtt};
use crate::{Ports, Template, template};

const KINDS: [&str; 4] = ["firewall", "home_assistant", "http", "mqtt"];

/// Something that a rule may do to the world. Each pair is what to do, then how to undo it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum DeviceEffect {
    /// Messages to a broker.
    Mqtt(Mqtt, [Publication; 2]),
    /// Requests to a server.
    Http(Server, [Request; 2]),
    /// Requests to Home Assistant's REST API.
    HomeAssistant(Server, [Request; 2]),
    /// A way from the room through its wall.
    Firewall(Opening),
}

/// An HTTP server.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Server {
    /// Whether it speaks TLS.
    pub tls: bool,
    /// Its name or address.
    pub host: Template,
    /// Its port.
    pub port: u16,
    /// What every path begins with.
    pub path: Template,
    /// Holds a bearer token.
    pub token_file: Option<PathBuf>,
    /// The authorities to trust, in place of the system's.
    pub ca_file: Option<PathBuf>,
}

/// An HTTP request.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Request {
    /// Its method.
    pub method: String,
    /// Its path and query.
    pub path: Template,
    /// Its headers.
    pub headers: BTreeMap<String, Template>,
    /// Its body.
    pub body: Body,
    /// How to tell that it has worked.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub confirm: Option<Confirm>,
}

/// An MQTT message.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Publication {
    /// Its topic.
    pub topic: Template,
    /// Its payload.
    pub body: Body,
    /// Whether the broker keeps it.
    pub retain: bool,
    /// How to tell that it has worked.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub confirm: Option<Confirm>,
}

/// Where a device tells its state, and what it must say there.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Confirm {
    /// A topic, or a path to GET. For Home Assistant, the `entity_id` in `says` completes the path.
    pub at: Template,
    /// The whole text, or the part of the JSON that matters.
    pub says: Body,
}

/// What a request or a message carries.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Body {
    /// Plain text.
    Text(Template),
    /// JSON.
    Json(Json),
}

/// JSON whose strings have placeholders.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Json {
    /// A string. One that is only a placeholder becomes the value itself.
    Text(Template),
    /// A number, or true or false.
    Plain(Value),
    /// An array.
    List(Vec<Json>),
    /// An object.
    Table(BTreeMap<String, Json>),
}

/// Where the room may go while a rule holds.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Opening {
    /// The networks.
    pub to: Vec<IpNet>,
    /// The ports there.
    pub ports: Vec<Ports>,
}

impl Server {
    /// Its name or address, with any placeholders empty.
    pub fn host(&self) -> String {
        self.host.sample("")
    }
}

impl DeviceEffect {
    /// The name or address of the server that it talks to, with any placeholders empty.
    pub fn host(&self) -> Option<String> {
        match self {
            Self::Mqtt(broker, _) => Some(broker.host.clone()),
            Self::Http(server, _) | Self::HomeAssistant(server, _) => Some(server.host()),
            Self::Firewall(_) => None,
        }
    }

    pub(crate) fn declared(&self, name: &str) -> Declared {
        let mut all = Vec::new();
        match self {
            Self::Mqtt(_, messages) => messages.iter().for_each(|message| {
                all.push(&message.topic);
                message.body.gather(&mut all);
                message.confirm.iter().for_each(|confirm| confirm.gather(&mut all));
            }),
            Self::Http(server, requests) | Self::HomeAssistant(server, requests) => {
                requests.iter().for_each(|request| {
                    all.extend([&server.host, &server.path, &request.path]);
                    all.extend(request.headers.values());
                    request.body.gather(&mut all);
                    request.confirm.iter().for_each(|confirm| confirm.gather(&mut all));
                });
            }
            Self::Firewall(_) => {}
        }
        let effect = match self {
            Self::Mqtt(..) => "mqtt_publish",
            Self::Http(..) => "http_call",
            Self::HomeAssistant(..) => "home_assistant",
            Self::Firewall(_) => "open_firewall",
        };
        Declared { effect, name: name.to_owned(), arguments: template::arguments(all) }
    }
}

impl Confirm {
    fn gather<'a>(&'a self, all: &mut Vec<&'a Template>) {
        all.push(&self.at);
        self.says.gather(all);
    }

    /// `at` and `plain` are what this kind of effect calls the place, and plain text.
    fn read(call: &Table, at: (&'static str, &str), plain: &'static str) -> Option<Self> {
        let item = call.get("confirm")?;
        let table = item.table(&[at.0, "json", plain]);
        if table.get("json").or(table.get(plain)).is_none() {
            item.refuse_key("`confirm` does not say what to expect", format!("add `{plain}` or `json`"));
        }
        let read = if at.0 == "topic" { topic } else { request_path };
        Some(Self { at: read(table.require(at.0, at.1)?)?, says: Body::read(&table, plain)? })
    }
}

impl Body {
    fn gather<'a>(&'a self, all: &mut Vec<&'a Template>) {
        match self {
            Self::Text(text) => all.push(text),
            Self::Json(json) => json.gather(all),
        }
    }

    fn read(table: &Table, plain: &str) -> Option<Self> {
        match (table.get(plain), table.get("json")) {
            (Some(text), Some(_)) => text.refuse(format!("there is both `{plain}` and `json`"), "remove one"),
            (None, Some(json)) => Json::read(json).map(Self::Json),
            (None, None) => Some(Self::Text(Template::default())),
            (Some(item), None) => {
                let text = Template::read(item)?;
                if text.placeholders().count() > 0
                    && text.sample("x").trim_start().starts_with(['{', '[', '<'])
                {
                    let remedy = "write `json = { key = \"${name}\" }`";
                    return item.refuse("text from the graph could change the structure of this", remedy);
                }
                Some(Self::Text(text))
            }
        }
    }
}

impl Json {
    fn gather<'a>(&'a self, all: &mut Vec<&'a Template>) {
        match self {
            Self::Text(text) => all.push(text),
            Self::Plain(_) => {}
            Self::List(items) => items.iter().for_each(|item| item.gather(all)),
            Self::Table(entries) => entries.values().for_each(|item| item.gather(all)),
        }
    }

    fn read(item: &Item) -> Option<Self> {
        Self::read_within(item, 16)
    }

    fn read_within(item: &Item, depth: usize) -> Option<Self> {
        let Some(depth) = depth.checked_sub(1) else {
            return item.refuse("this is nested too deeply", "keep to 16 levels");
        };
        let read = |item: &Item| Self::read_within(item, depth);
        let entry = |item: &Item| Some((item.key.to_owned(), read(item)?));
        Some(match item.value.get_ref() {
            DeValue::String(_) => Self::Text(Template::read(item)?),
            DeValue::Array(_) => Self::List(item.list().iter().filter_map(read).collect()),
            DeValue::Table(_) => Self::Table(item.entries().iter().filter_map(entry).collect()),
            _ => Self::Plain(item.property()?),
        })
    }
}

impl Server {
    /// Its URL, if that has no placeholders.
    pub fn url(&self) -> String {
        let (scheme, host) = (if self.tls { "https" } else { "http" }, self.host.sample(""));
        let host = if host.contains(':') { format!("[{host}]") } else { host };
        let port = if self.tls && self.port == 443 { String::new() } else { format!(":{}", self.port) };
        format!("{scheme}://{host}{port}{}", self.path.sample(""))
    }

    pub(crate) fn read(table: &Table) -> Option<Self> {
        let example = r#""https://host:8443""#;
        let url = table.require("url", example)?;
        Template::read(url)?;
        let server = url.read("an HTTP URL", example, |text| {
            let (scheme, rest) =
                text.split_once("://").filter(|(scheme, _)| ["http", "https"].contains(scheme))?;
            let (authority, start) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
            let (host, port) = match authority.rsplit_once(':').filter(|_| !authority.ends_with(']')) {
                Some((host, port)) => (host, port.parse().ok().filter(|port| *port > 0)?),
                None => (authority, if scheme == "https" { 443 } else { 80 }),
            };
            let host = match host.strip_prefix('[') {
                Some(address) => {
                    Template::new(&address.strip_suffix(']')?.parse::<Ipv6Addr>().ok()?.to_string())
                }
                None => Some(Template::new(host))
                    .filter(|host| host.sample("x").to_ascii_lowercase().split('.').all(is_label))?,
            };
            Some(Self {
                tls: scheme == "https",
                host,
                port,
                path: Some(Template::new(start.trim_end_matches('/'))).filter(is_path)?,
                token_file: path(table, "token_file"),
                ca_file: path(table, "ca_file"),
            })
        })?;
        if let Some(ca_file) = table.get("ca_file").filter(|_| !server.tls) {
            ca_file.refuse::<()>("a plain connection checks no certificate", "begin the URL with https://");
        }
        Some(server)
    }
}

fn is_path(path: &Template) -> bool {
    path.sample("x").bytes().all(|byte| byte.is_ascii_graphic() && !b"#\"<>`".contains(&byte))
}

pub(crate) fn read(root: &Table) -> BTreeMap<String, DeviceEffect> {
    let named = |item: &Item| item.name("an effect").zip(effect(item));
    root.entries("effects").iter().filter_map(named).collect()
}

fn effect(item: &Item) -> Option<DeviceEffect> {
    let table = item.table(&[&KINDS[..], &["do", "undo"]].concat());
    let [kind] = KINDS.iter().filter_map(|kind| table.get(kind)).collect::<Vec<_>>()[..] else {
        item.refuse_key("an effect is of exactly one kind", format!("give it one of {}", KINDS.join(", ")));
        return None;
    };
    let server = || Server::read(&kind.table(&["ca_file", "token_file", "url"]));
    match kind.key {
        "firewall" => opening(&item.table(&["firewall"]).get("firewall")?.table(&["ports", "to"])),
        "mqtt" => {
            let broker = read_mqtt(kind, item.key);
            if let Some(topic) = kind.value.get_ref().get("topic") {
                let fault = kind.reader.error(&topic.span(), "an effect's broker has no `topic`");
                kind.reader.report(fault.help("put it in `do` and `undo`"));
            }
            pair(&table, publication).zip(broker).map(|(pair, broker)| DeviceEffect::Mqtt(broker, pair))
        }
        "http" => pair(&table, request).zip(server()).map(|(pair, server)| DeviceEffect::Http(server, pair)),
        _ => pair(&table, service_call).zip(server()).map(|(pair, to)| DeviceEffect::HomeAssistant(to, pair)),
    }
}

fn pair<T>(table: &Table, read: fn(&Item) -> Option<T>) -> Option<[T; 2]> {
    let [call, undo] = ["do", "undo"].map(|key| table.require(key, "{ … }").and_then(read));
    Some([call?, undo?])
}

fn topic(item: &Item) -> Option<Template> {
    let topic = Template::read(item)?;
    if topic.sample("x").is_empty() || topic.sample("x").contains(['+', '#']) {
        return item.refuse("a message needs a topic with no wildcard", "remove + and #");
    }
    Some(topic)
}

fn request_path(item: &Item) -> Option<Template> {
    let path = Template::read(item)?;
    let fits = |text: &str| (text.starts_with('/') && is_path(&path)).then_some(path.clone());
    item.read("a path", r#""/profile/${who}", with %20 for a space"#, fits)
}

fn publication(item: &Item) -> Option<Publication> {
    let table = item.table(&["confirm", "json", "payload", "retain", "topic"]);
    let topic = topic(table.require("topic", r#""doors/${door}/set""#)?)?;
    let retain = table.get("retain").and_then(Item::flag).unwrap_or(false);
    let confirm = Confirm::read(&table, ("topic", r#""doors/${door}""#), "payload");
    Some(Publication { topic, body: Body::read(&table, "payload")?, retain, confirm })
}

fn request(item: &Item) -> Option<Request> {
    let table = item.table(&["body", "confirm", "headers", "json", "method", "path"]);
    let methods = ["GET", "POST", "PUT", "PATCH", "DELETE"].map(|method| (method, method));
    let method = table.get("method").and_then(|item| item.choice(&methods)).unwrap_or("POST");
    let path = table.get("path").map_or(Some(Template::default()), request_path);
    let confirm = Confirm::read(&table, ("path", r#""/state""#), "body");
    let header = |item: &Item| {
        let name = item.key.to_ascii_lowercase();
        let ours = ["host", "content-length", "transfer-encoding"].contains(&name.as_str());
        if ours
            || name.is_empty()
            || !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
        {
            item.refuse_key(format!("`{}` is not a header that can be set", item.key), "remove it");
        }
        Some((name, Template::read(item)?))
    };
    let headers = table.entries("headers").iter().filter_map(header).collect();
    Some(Request {
        method: method.to_owned(),
        headers,
        body: Body::read(&table, "body")?,
        path: path?,
        confirm,
    })
}

fn service_call(item: &Item) -> Option<Request> {
    let table = item.table(&["confirm", "data", "service"]);
    let example = r#""light.turn_on""#;
    let path = table.require("service", example)?.read("a service of Home Assistant", example, |text| {
        let (domain, service) = text.split_once('.').filter(|_| text.is_ascii())?;
        Some(Template::new(&format!("/api/services/{}/{}", word(domain)?, word(service)?)))
    })?;
    let data = table.get("data").map_or(Some(Json::Table(BTreeMap::new())), Json::read)?;
    let confirm = table.get("confirm").and_then(|item| {
        let entity = item.table(&["attributes", "entity_id", "state"]);
        entity.require("entity_id", r#""lock.front""#)?.text()?;
        entity.require("state", r#""locked""#)?.text()?;
        Some(Confirm { at: Template::new("/api/states/"), says: Body::Json(Json::read(item)?) })
    });
    Some(Request {
        method: "POST".to_owned(),
        path,
        headers: BTreeMap::new(),
        body: Body::Json(data),
        confirm,
    })
}

fn opening(table: &Table) -> Option<DeviceEffect> {
    let example = r#""192.0.2.7" or "192.0.2.0/24""#;
    let network = |text: &str| {
        text.parse::<IpNet>()
            .ok()
            .or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from))
            .map(|it| it.trunc())
    };
    let (to, ports) = (table.require("to", r#""192.0.2.7""#), table.require("ports", r#"["tcp/631"]"#));
    Some(DeviceEffect::Firewall(Opening {
        to: to?
            .list()
            .iter()
            .filter_map(|item| item.read("an address or a network", example, network))
            .collect(),
        ports: ports?.list().iter().filter_map(Ports::read).collect(),
    }))
}
