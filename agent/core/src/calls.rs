//! A declared effect with its placeholders filled: one call, and the call that undoes it.

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::{Context, Result};
use bifrost_bigraph::Graph;
use bifrost_rules::{Action, Effect};
use bifrost_topology::effects::{Body, DeviceEffect, Publication, Request, Server};
use bifrost_topology::sources::Mqtt;
use bifrost_topology::{Piece, Slice};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::devices;
use crate::placeholders::{Placeholders, Within};

/// All that it takes to undo an effect, even under another topology. Secrets stay in their own files.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DeviceCall {
    /// The name of the declared effect.
    pub name: String,
    /// The id of the matched place.
    pub place: String,
    /// What makes it.
    pub call: Call,
    /// What takes it back.
    pub undo: Call,
    /// The `mac` of the device that it calls. With other hardware there it is another call, and so is done again.
    #[serde(default)]
    hardware: Option<String>,
    /// Whether it may be protecting someone, and so is made even if its undo cannot be stored.
    #[serde(skip)]
    pub protects: bool,
}

/// One message to the outside world.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[expect(missing_docs, reason = "each variant's text covers its fields")]
pub enum Call {
    /// A message to a broker.
    Mqtt {
        broker: Mqtt,
        topic: String,
        payload: String,
        retain: bool,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        confirm: Option<Confirm>,
    },
    /// A request.
    Http(Http),
    /// Opens or shuts a declared way through the wall of `lan`.
    Wall { lan: String, opening: String, open: bool },
}

/// An HTTP request.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Http {
    /// Its method.
    pub method: String,
    /// Its URL, which always has a port.
    pub url: String,
    /// Whether the graph had a say in the host, which the agent's own DNS must then know.
    pub spatial: bool,
    /// Whether an undo has worked if there is nothing at the path.
    pub gone_is_done: bool,
    /// Its headers, by their names in lower case.
    pub headers: BTreeMap<String, String>,
    /// Its body.
    pub body: String,
    /// The file that holds its bearer token.
    pub token_file: Option<PathBuf>,
    /// The file that holds the authorities to trust.
    pub ca_file: Option<PathBuf>,
    /// How to tell that it has worked.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub confirm: Option<Confirm>,
}

/// What a device must say before a call counts as made.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Confirm {
    /// The topic to listen on, or the URL to GET.
    pub at: String,
    /// The whole text or, if `is_json`, the part of the JSON that matters.
    says: String,
    is_json: bool,
}

impl Http {
    /// Whether it calls a service of Home Assistant. Undos that the first release stored have no other mark of it.
    pub fn is_to_home_assistant(&self) -> bool {
        !self.gone_is_done
    }
}

impl Confirm {
    /// Whether a device that says this has done as it was asked.
    pub fn is_met(&self, said: &[u8]) -> bool {
        if !self.is_json {
            return said.trim_ascii() == self.says.trim().as_bytes();
        }
        let [said, expected] = [said, self.says.as_bytes()].map(|text| serde_json::from_slice(text).ok());
        said.zip(expected).is_some_and(|(said, expected)| contains(&said, &expected))
    }
}

/// An object may have further keys, and 1.0 is 1.
fn contains(said: &Value, expected: &Value) -> bool {
    match expected {
        Value::Object(keys) => {
            said.is_object() && keys.iter().all(|(key, expected)| contains(&said[key], expected))
        }
        Value::Number(number) => said.as_f64() == number.as_f64(),
        _ => said == expected,
    }
}

impl DeviceCall {
    pub(crate) fn protecting(self, protects: bool) -> Self {
        Self { protects, ..self }
    }

    /// None for an effect of another kind.
    pub(crate) fn of(effect: &Effect, graph: &Graph, slice: &Slice) -> Option<Result<Self>> {
        let (Action::MqttPublish(named)
        | Action::HttpCall(named)
        | Action::HomeAssistant(named)
        | Action::OpenFirewall(named)) = &effect.action
        else {
            return None;
        };
        let (name, values) = (named.name.to_string(), Placeholders::of(effect, graph));
        let [call, undo] = match slice.effects.get(&name)? {
            DeviceEffect::Mqtt(broker, pair) => pair.each_ref().map(|it| publication(broker, it, &values)),
            DeviceEffect::Http(server, pair) => pair.each_ref().map(|it| request(server, it, &values, false)),
            DeviceEffect::HomeAssistant(server, pair) => {
                pair.each_ref().map(|it| request(server, it, &values, true))
            }
            DeviceEffect::Firewall(_) => [true, false].map(|open| {
                let lan = slice.agent.lan.clone().context("this agent has no `lan`, and so no wall")?;
                Ok(Call::Wall { lan, opening: name.clone(), open })
            }),
        };
        let hardware = call.as_ref().ok().and_then(|call| hardware(call, graph, slice));
        Some(call.and_then(|call| {
            Ok(Self { name, place: effect.place.to_string(), call, undo: undo?, hardware, protects: false })
        }))
    }
}

/// Of the declared device whose spatial name, whole or short, is an HTTP call's host.
fn hardware(call: &Call, graph: &Graph, slice: &Slice) -> Option<String> {
    let Call::Http(http) = call else { return None };
    let (host, _) = http.url.split('/').nth(2)?.rsplit_once(':')?;
    let is_named = |node| graph.path(node).rsplit('/').zip(host.split('.')).all(|(own, label)| own == label);
    let namesakes = graph.named(host.split('.').next()?).iter().filter(|node| is_named(**node));
    let bound = namesakes.filter_map(|node| devices::declared(slice, graph.id(*node)));
    bound.filter(|device| device.mac.is_some()).min_by_key(|device| &device.id)?.mac.clone()
}

fn publication(broker: &Mqtt, message: &Publication, values: &Placeholders) -> Result<Call> {
    let (payload, topic) = (text(&message.body, values, false)?, values.fill(&message.topic, Within::Topic)?);
    let confirm = message
        .confirm
        .as_ref()
        .map(|it| confirm(values.fill(&it.at, Within::Topic)?, &it.says, values, false));
    Ok(Call::Mqtt {
        broker: broker.clone(),
        topic,
        payload,
        retain: message.retain,
        confirm: confirm.transpose()?,
    })
}

fn text(body: &Body, values: &Placeholders, ids: bool) -> Result<String> {
    match body {
        Body::Text(text) => values.fill(text, Within::Text),
        Body::Json(json) => Ok(values.json(json, Within::Text, ids)?.to_string()),
    }
}

/// With `ids`, this is for Home Assistant, where the entity completes the URL.
fn confirm(mut at: String, expected: &Body, values: &Placeholders, ids: bool) -> Result<Confirm> {
    let says = text(expected, values, ids)?;
    if ids {
        at += serde_json::from_str::<Value>(&says)?["entity_id"]
            .as_str()
            .context("`confirm` names no entity")?;
    }
    Ok(Confirm { at, says, is_json: matches!(expected, Body::Json(_)) })
}

fn request(server: &Server, request: &Request, values: &Placeholders, ids: bool) -> Result<Call> {
    let headers =
        request.headers.iter().map(|(name, value)| Ok((name.clone(), values.fill(value, Within::Header)?)));
    let mut headers: BTreeMap<String, String> = headers.collect::<Result<_>>()?;
    let is_form = headers.get("content-type").is_some_and(|kind| kind.contains("urlencoded"));
    let (kind, body) = match &request.body {
        Body::Text(text) => (
            "text/plain; charset=utf-8",
            values.fill(text, if is_form { Within::Form } else { Within::Text })?,
        ),
        Body::Json(json) => ("application/json", values.json(json, Within::Text, ids)?.to_string()),
    };
    if !body.is_empty() {
        headers.entry("content-type".into()).or_insert(kind.into());
    }
    let (scheme, host) =
        (if server.tls { "https" } else { "http" }, values.fill(&server.host, Within::Host)?);
    let host = if host.contains(':') { format!("[{host}]") } else { host };
    let base = format!("{scheme}://{host}:{}{}", server.port, values.fill(&server.path, Within::Path)?);
    let url = |path| anyhow::Ok(base.clone() + &values.fill(path, Within::Path)?);
    Ok(Call::Http(Http {
        method: request.method.clone(),
        url: url(&request.path)?,
        spatial: server.host.pieces().any(|piece| matches!(piece, Piece::Placeholder(_))),
        gone_is_done: !ids,
        headers,
        body,
        token_file: server.token_file.clone(),
        ca_file: server.ca_file.clone(),
        confirm: request
            .confirm
            .as_ref()
            .map(|it| confirm(url(&it.at)?, &it.says, values, ids))
            .transpose()?,
    }))
}
