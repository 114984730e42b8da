//! What a service of Home Assistant should leave its entities as.
//!
//! Its answer alone proves nothing: it is 200 even for an entity that is unavailable, or does not exist.

use anyhow::{Context, Result, bail, ensure};
use bifrost_core::Http;
use bifrost_host::http::{Bytes, Response, StatusCode};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;

const NOT_IN_AN_ID: &AsciiSet = &NON_ALPHANUMERIC.remove(b'.').remove(b'_');

/// The only entity that a call names does not exist, so the call did nothing.
#[derive(Debug, thiserror::Error)]
#[error("Home Assistant has no entity `{0}`")]
pub struct NoSuchEntity(String);

/// What a device says, if that is not yet what it was asked for.
pub struct NotYet {
    pub says: String,
    pub is_travelling: bool,
}

/// An entity that a call names.
pub struct Target {
    id: String,
    /// Where its state is read.
    pub url: String,
    is_only: bool,
    goal: Goal,
}

enum Goal {
    /// The service leaves no state that is known here, as a script does not. The entity need only be available.
    Available,
    OneOf(Vec<String>),
    NotOff,
    Muted(Value),
}

/// The entities of a call that its `answer`, a list of changed states, does not show to have arrived.
/// There are none if the call is not to Home Assistant.
pub fn unconfirmed(call: &Http, answer: &[u8]) -> Result<Vec<Target>> {
    let service = call.url.rsplit_once("/api/services/").filter(|_| call.is_to_home_assistant());
    let Some((server, service)) = service else { return Ok(Vec::new()) };
    let changed: Vec<Value> = serde_json::from_slice(answer)
        .ok()
        .with_context(|| format!("{server} does not answer as Home Assistant does; is it a login page?"))?;
    let data: Value = serde_json::from_str(&call.body).unwrap_or_default();
    let listed = data["entity_id"].as_array().map_or(std::slice::from_ref(&data["entity_id"]), Vec::as_slice);
    let ids = listed.iter().filter_map(Value::as_str).flat_map(|list| list.split(','));
    let ids: Vec<String> = ids.map(|id| id.trim().to_lowercase()).filter(|id| id.contains('.')).collect();
    let has_others = ["area_id", "device_id", "floor_id", "label_id"].iter().any(|key| !data[key].is_null());
    let target = |id: &String| Target {
        url: format!("{server}/api/states/{}", utf8_percent_encode(id, NOT_IN_AN_ID)),
        is_only: ids.len() == 1 && !has_others,
        goal: goal(
            id.split('.').next().unwrap_or_default(),
            service.rsplit('/').next().unwrap_or_default(),
            &data,
        ),
        id: id.clone(),
    };
    let has_arrived =
        |it: &Target| changed.iter().any(|state| state["entity_id"] == *it.id && it.is_met(state));
    Ok(ids.iter().map(target).filter(|it| !has_arrived(it)).collect())
}

/// The states are those that each domain's integration defines.
fn goal(domain: &str, service: &str, data: &Value) -> Goal {
    let one_of = |states: &[&str]| Goal::OneOf(states.iter().map(|it| it.to_string()).collect());
    let as_given = |key: &str| data[key].as_str().map_or(Goal::Available, |state| one_of(&[state]));
    // With these, `turn_on` may rightly end with the entity off.
    let may_end_off =
        ["brightness", "brightness_pct", "percentage"].iter().any(|key| data[key] == 0 || data[key] == "0")
            || ["flash", "duration", "brightness_step", "brightness_step_pct"]
                .iter()
                .any(|key| !data[key].is_null());
    match (domain, service) {
        ("lock", "lock") => one_of(&["locked"]),
        ("lock", "unlock" | "open") => one_of(&["unlocked", "opening", "open"]),
        ("cover", "open_cover") | ("valve", "open_valve") => one_of(&["open"]),
        ("cover", "close_cover") | ("valve", "close_valve") => one_of(&["closed"]),
        ("alarm_control_panel", "alarm_disarm") => one_of(&["disarmed"]),
        ("alarm_control_panel", _) if let Some(mode) = service.strip_prefix("alarm_arm_") => {
            one_of(&[&format!("armed_{mode}")])
        }
        ("media_player", "volume_mute") if data["is_volume_muted"].is_boolean() => {
            Goal::Muted(data["is_volume_muted"].clone())
        }
        ("select" | "input_select", "select_option") => as_given("option"),
        ("climate", "set_hvac_mode") => as_given("hvac_mode"),
        ("media_player", "turn_off") => one_of(&["off", "standby", "idle"]),
        ("media_player" | "climate" | "water_heater", "turn_on") => Goal::NotOff,
        ("climate" | "water_heater", "turn_off") => one_of(&["off"]),
        (
            "automation" | "fan" | "humidifier" | "input_boolean" | "light" | "remote" | "siren" | "switch",
            _,
        ) => match service {
            "turn_off" => one_of(&["off"]),
            "turn_on" if !may_end_off => one_of(&["on"]),
            _ => Goal::Available,
        },
        _ => Goal::Available,
    }
}

impl Target {
    /// Reads the answer from [`Target::url`]. An error means that waiting will not help.
    pub fn judge(&self, answer: &Response<Bytes>) -> Result<Option<NotYet>> {
        let id = &self.id;
        match answer.status() {
            StatusCode::NOT_FOUND if self.is_only => bail!(NoSuchEntity(id.clone())),
            StatusCode::NOT_FOUND => bail!("{}", NoSuchEntity(id.clone())),
            status => ensure!(status.is_success(), "Home Assistant answers {status} about {id}"),
        }
        let entity: Value = serde_json::from_slice(answer.body()).unwrap_or_default();
        let state =
            entity["state"].as_str().with_context(|| format!("Home Assistant gives {id} no state"))?;
        ensure!(state != "unavailable", "Home Assistant says that {id} is unavailable");
        Ok((!self.is_met(&entity)).then(|| NotYet {
            says: format!(
                "Home Assistant says that {id} is still {:?}",
                state.chars().take(50).collect::<String>()
            ),
            is_travelling: ["opening", "closing", "arming"].contains(&state),
        }))
    }

    fn is_met(&self, entity: &Value) -> bool {
        let Some(state) = entity["state"].as_str().filter(|state| *state != "unavailable") else {
            return false;
        };
        match &self.goal {
            Goal::Available => true,
            Goal::OneOf(states) => states.iter().any(|it| it == state),
            Goal::NotOff => !["off", "unknown"].contains(&state),
            Goal::Muted(muted) => entity["attributes"]["is_volume_muted"] == *muted || state == "off",
        }
    }
}
