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
}

/// One message to the outside world.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[expect(missing_docs, reason = "each variant's text covers its fields")]
pub enum Call {
    /// A message to a broker.
    Mqtt { broker: Mqtt, topic: String, payload: String, retain: bool },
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
}

impl DeviceCall {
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
        Some(
            call.and_then(|call| {
                Ok(Self { name, place: effect.place.to_string(), call, undo: undo?, hardware })
            }),
        )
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
    let payload = match &message.body {
        Body::Text(text) => values.fill(text, Within::Text)?,
        Body::Json(json) => values.json(json, Within::Text, false)?.to_string(),
    };
    let topic = values.fill(&message.topic, Within::Topic)?;
    Ok(Call::Mqtt { broker: broker.clone(), topic, payload, retain: message.retain })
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
    let path = values.fill(&server.path, Within::Path)? + &values.fill(&request.path, Within::Path)?;
    Ok(Call::Http(Http {
        method: request.method.clone(),
        url: format!("{scheme}://{host}:{}{path}", server.port),
        spatial: server.host.pieces().any(|piece| matches!(piece, Piece::Gap(_))),
        gone_is_done: !ids,
        headers,
        body,
        token_file: server.token_file.clone(),
        ca_file: server.ca_file.clone(),
    }))
}
