//! The states of Home Assistant's entities, as observed properties.
//!
//! Home Assistant publishes a state only when it changes, and a broker retains the last. So whatever was heard
//! before it restarted is stale: the entity may have changed meanwhile, and nothing would say so.

use std::collections::BTreeMap;

use bifrost_bigraph::{Graph, Type, Value};
use bifrost_topology::Slice;

use crate::records::{Batch, Records, read_under};
use crate::report::Warning;

const STALE: &str = "stale/";

/// What comes from Home Assistant's broker.
#[derive(Clone, Debug)]
#[expect(missing_docs, reason = "each variant's text covers its fields")]
pub enum Heard {
    /// An entity's state, `retained` if the broker kept it from some earlier time.
    State { entity: String, state: String, retained: bool },
    /// Home Assistant's birth, or its last will.
    Status { online: bool, retained: bool },
    /// The broker is lost.
    Nothing,
}

#[derive(Clone, Default)]
pub struct Readings {
    /// The states that are believed, by entity.
    states: BTreeMap<String, String>,
    /// What the broker retains of each entity from before Home Assistant last stopped.
    stale: BTreeMap<String, String>,
    is_offline: bool,
}

/// What one entity says of a property.
pub struct Reading<'a> {
    /// The id of the node, and the property.
    pub id: &'a str,
    pub key: &'a str,
    /// None if it is not known.
    pub value: Option<Value>,
    warning: Option<Warning>,
}

impl Readings {
    pub fn load(records: &Records) -> anyhow::Result<Self> {
        Ok(Self { stale: read_under(records, STALE)?, ..Self::default() })
    }

    /// Forgets the entities that a new topology no longer reads.
    pub fn configure(&mut self, slice: &Slice, batch: &mut Batch) {
        self.states.retain(|entity, _| target(slice, entity).is_some());
        let unread = self.stale.extract_if(.., |entity, _| target(slice, entity).is_none());
        unread.for_each(|(entity, _)| batch.remove(format!("{STALE}{entity}")));
    }

    /// Gives the entities whose readings may have changed.
    pub fn hear(&mut self, slice: &Slice, heard: Heard, batch: &mut Batch) -> Vec<String> {
        match heard {
            Heard::State { entity, .. } if target(slice, &entity).is_none() => Vec::new(),
            Heard::State { entity, state, retained } => {
                if retained && (self.is_offline || self.stale.get(&entity) == Some(&state)) {
                    self.outdate(entity.clone(), state, batch);
                } else {
                    self.stale.remove(&entity).inspect(|_| batch.remove(format!("{STALE}{entity}")));
                    self.states.insert(entity.clone(), state);
                }
                vec![entity]
            }
            // Its birth comes some seconds after its first states, which are good if its will was heard before them.
            Heard::Status { online: true, retained } if retained || self.is_offline => {
                self.is_offline = false;
                Vec::new()
            }
            Heard::Status { online, .. } => {
                self.is_offline = !online;
                let states = std::mem::take(&mut self.states);
                states.iter().for_each(|(entity, state)| self.outdate(entity.clone(), state.clone(), batch));
                states.into_keys().collect()
            }
            Heard::Nothing => {
                self.is_offline = false;
                std::mem::take(&mut self.states).into_keys().collect()
            }
        }
    }

    fn outdate(&mut self, entity: String, state: String, batch: &mut Batch) {
        self.states.remove(&entity);
        if self.stale.get(&entity) != Some(&state) {
            batch.put(format!("{STALE}{entity}"), &state);
            self.stale.insert(entity, state);
        }
    }

    /// None if the entity is not read, or `graph` lacks its node.
    pub fn get<'a>(&self, graph: &Graph, slice: &'a Slice, entity: &str) -> Option<Reading<'a>> {
        let (id, key) = target(slice, entity)?;
        let control = graph.control(graph.find(id)?);
        let wanted =
            graph.controls().key(key).and_then(|key| graph.controls().property(control, key)).map(|it| it.ty);
        let state =
            self.states.get(entity).filter(|state| !matches!(state.as_str(), "" | "unknown" | "unavailable"));
        let domain = entity.split_once('.').map_or("", |(domain, _)| domain);
        let value = state.map(|state| read(domain, state, key, wanted));
        let warning = match (state, &value) {
            (Some(state), Some(Err(ty))) => Some(Warning::new(
                format!("Home Assistant's {entity} is {state:?}, and `{key}` of {id} has the type {ty}"),
                "read it into a property of its own type",
            )),
            (Some(state), _) if domain == "lock" && state == "jammed" => {
                Some(Warning::new(format!("Home Assistant's {entity} is jammed"), "see to the lock"))
            }
            _ => None,
        };
        Some(Reading { id, key, value: value.and_then(Result::ok), warning })
    }

    pub fn warnings(&self, graph: &Graph, slice: &Slice) -> Vec<Warning> {
        self.states.keys().filter_map(|entity| self.get(graph, slice, entity)?.warning).collect()
    }
}

fn target<'a>(slice: &'a Slice, entity: &str) -> Option<&'a (String, String)> {
    slice.agent.home_assistant.as_ref()?.entities.get(entity)
}

/// The value that a state stands for, or else the type that it does not fit.
fn read(domain: &str, state: &str, key: &str, wanted: Option<Type>) -> Result<Value, Type> {
    let number = || {
        let fraction = || state.parse().ok().filter(|number: &f64| number.is_finite()).map(Value::Float);
        state.parse().ok().map(Value::Int).or_else(fraction)
    };
    match (wanted, state) {
        (None, "on" | "off") => Ok((state == "on").into()),
        (None, _) => Ok(number().unwrap_or_else(|| state.into())),
        (Some(Type::Bool), _) => truth(domain, state, key).map(Value::from).ok_or(Type::Bool),
        // A helper's whole number comes as `3.0`.
        (Some(Type::Int), _) => {
            state.strip_suffix(".0").unwrap_or(state).parse().map(Value::Int).or(Err(Type::Int))
        }
        (Some(Type::Float), _) => number().and_then(|number| number.coerce(Type::Float)).ok_or(Type::Float),
        (Some(ty), _) => Value::from(state).coerce(ty).ok_or(ty),
    }
}

/// Whether an entity is locked, open, armed, home or active: whichever its domain is about.
///
/// The states are those of each domain's `const.py` in Home Assistant 2026.12.
fn truth(domain: &str, state: &str, key: &str) -> Option<bool> {
    let (yes, no) = match domain {
        "lock" => ("locked", "unlocked locking unlocking open opening jammed"),
        // It says whether it is open, which must not pass for locked.
        "cover" | "valve" if key == "locked" => return None,
        "cover" | "valve" => ("open opening closing", "closed"),
        "alarm_control_panel" => (
            "armed_home armed_away armed_night armed_vacation armed_custom_bypass pending triggered",
            "disarmed arming disarming",
        ),
        // Any other state is the name of a zone.
        "person" | "device_tracker" => return Some(state == "home"),
        "media_player" => ("on idle playing paused buffering", "off standby"),
        "climate" => ("heat cool heat_cool auto dry fan_only", "off"),
        "water_heater" => ("on eco electric performance high_demand heat_pump gas", "off"),
        "vacuum" | "lawn_mower" => ("cleaning mowing returning", "docked idle paused"),
        "camera" => ("recording streaming", "idle"),
        "assist_satellite" => ("listening processing responding", "idle"),
        "timer" => ("active", "idle paused"),
        "sun" => ("above_horizon", "below_horizon"),
        // A group or a sensor may be passing on a lock's state, where `open` is the opposite of `locked`.
        _ if key == "locked" => {
            ("on true locked", "off false unlocked locking unlocking open opening jammed")
        }
        _ => ("on true open home locked", "off false closed not_home unlocked"),
    };
    let has = |states: &str| states.split(' ').any(|it| it == state);
    (has(yes) || has(no)).then(|| has(yes))
}
