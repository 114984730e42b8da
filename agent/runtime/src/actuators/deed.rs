//! A declared effect with its gaps filled: one call, and the call that undoes it.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use bifrost_bigraph::Graph;
use bifrost_rules::{Action, Effect};
use bifrost_topology::effects::{Body, DeviceEffect, Publication, Request, Server};
use bifrost_topology::sources::Mqtt;
use bifrost_topology::{Piece, Slice};
use serde::{Deserialize, Serialize};

use super::call::{Call, Http};
use crate::gaps::{Gaps, Within};

/// All that it takes to undo an effect, even under another topology. Secrets stay in their own files.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Deed {
    pub name: String,
    pub place: String,
    pub call: Call,
    pub undo: Call,
    /// The `mac` of the device that it calls. With other hardware there it is another deed, and so is done again.
    #[serde(default)]
    hardware: Option<String>,
}

impl Deed {
    /// None for an effect of another kind.
    pub fn of(effect: &Effect, graph: &Graph, slice: &Slice) -> Option<Result<Self>> {
        let (Action::MqttPublish(named)
        | Action::HttpCall(named)
        | Action::HomeAssistant(named)
        | Action::OpenFirewall(named)) = &effect.action
        else {
            return None;
        };
        let (name, gaps) = (named.name.to_string(), Gaps::of(effect, graph));
        let [call, undo] = match slice.effects.get(&name)? {
            DeviceEffect::Mqtt(broker, pair) => pair.each_ref().map(|it| publication(broker, it, &gaps)),
            DeviceEffect::Http(server, pair) => pair.each_ref().map(|it| request(server, it, &gaps, false)),
            DeviceEffect::HomeAssistant(server, pair) => {
                pair.each_ref().map(|it| request(server, it, &gaps, true))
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

    pub(super) fn lane(&self) -> String {
        let server = match &self.undo {
            Call::Http(http) => http.url.split('/').nth(2).unwrap_or_default(),
            Call::Mqtt { broker, .. } => &broker.host,
            Call::Wall { lan, .. } => lan,
        };
        format!("{} {server}", self.name)
    }

    pub(super) fn file(&self) -> String {
        format!("{}.json", bifrost_host::digest(&serde_json::to_string(self).unwrap_or_default()))
    }
}

/// Of the declared device whose spatial name, whole or short, is an HTTP call's host.
fn hardware(call: &Call, graph: &Graph, slice: &Slice) -> Option<String> {
    let Call::Http(http) = call else { return None };
    let (host, _) = http.url.split('/').nth(2)?.rsplit_once(':')?;
    let is_named = |node| graph.path(node).rsplit('/').zip(host.split('.')).all(|(own, label)| own == label);
    let mut bound = slice.devices.iter().filter(|device| device.mac.is_some());
    bound.find(|device| graph.find(&device.id).is_some_and(is_named))?.mac.clone()
}

fn publication(broker: &Mqtt, message: &Publication, gaps: &Gaps) -> Result<Call> {
    let payload = match &message.body {
        Body::Text(text) => gaps.fill(text, Within::Text)?,
        Body::Json(json) => gaps.json(json, Within::Text, false)?.to_string(),
    };
    let topic = gaps.fill(&message.topic, Within::Topic)?;
    Ok(Call::Mqtt { broker: broker.clone(), topic, payload, retain: message.retain })
}

fn request(server: &Server, request: &Request, gaps: &Gaps, ids: bool) -> Result<Call> {
    let headers =
        request.headers.iter().map(|(name, value)| Ok((name.clone(), gaps.fill(value, Within::Header)?)));
    let mut headers: BTreeMap<String, String> = headers.collect::<Result<_>>()?;
    let is_form = headers.get("content-type").is_some_and(|kind| kind.contains("urlencoded"));
    let (kind, body) = match &request.body {
        Body::Text(text) => {
            ("text/plain; charset=utf-8", gaps.fill(text, if is_form { Within::Form } else { Within::Text })?)
        }
        Body::Json(json) => ("application/json", gaps.json(json, Within::Text, ids)?.to_string()),
    };
    if !body.is_empty() {
        headers.entry("content-type".into()).or_insert(kind.into());
    }
    let (scheme, host) = (if server.tls { "https" } else { "http" }, gaps.fill(&server.host, Within::Host)?);
    let host = if host.contains(':') { format!("[{host}]") } else { host };
    let path = gaps.fill(&server.path, Within::Path)? + &gaps.fill(&request.path, Within::Path)?;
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
