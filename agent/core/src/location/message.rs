//! What arrives from a source, and the few kinds of observation that every format comes down to.

use bifrost_bigraph::geometry::{Ask, Position, Query};
use bifrost_topology::sources::{Kind, Source};
use jiff::Timestamp;
use serde_json::Value as Json;

/// One MQTT publication or HTTP request.
#[derive(Clone, Default)]
pub struct Message {
    /// The MQTT topic below the source's own; over HTTP, OwnTracks' `user/device`.
    pub topic: String,
    /// The one user or sensor that the sender's token speaks for, if it is bound to one.
    pub sender: Option<String>,
    /// The name that the sender logged in with, which counts if nothing else names a user.
    pub user: Option<String>,
    /// Whether a broker kept it from some earlier time.
    pub retained: bool,
    /// The body.
    pub payload: Vec<u8>,
    /// What the source's `passphrase_file` holds.
    pub passphrase: Option<String>,
}

impl Message {
    /// The longest payload.
    pub const MAX_BYTES: usize = 256 << 10;
}

/// Why a message changed nothing. No reason quotes the message, which may hold secrets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    /// It cannot be read.
    #[error("{0}")]
    Malformed(&'static str),
    /// It speaks of someone or somewhere that its source is not trusted for.
    #[error("{0}")]
    Untrusted(&'static str),
    /// It is sound, but tells nothing new.
    #[error("{0}")]
    Ignored(&'static str),
    /// Its source does not run now, so the sender should try again.
    #[error("the agent cannot take it now; see its status")]
    Unavailable,
}

/// A position, its accuracy and its time.
#[derive(Clone, Debug)]
pub(super) struct Fix {
    pub at: Position,
    /// None where the source does not say.
    pub accuracy: Option<f64>,
    pub level: Option<f64>,
    /// The regions that the phone says it is in.
    pub regions: Vec<String>,
    /// When it was sent, if it is an old fix that a phone repeats because it has not gone far.
    pub repeated: Option<Timestamp>,
}

/// Names and ids are in lower case.
#[derive(Clone, Debug)]
pub(super) enum Observation {
    Fix {
        id: String,
        fix: Fix,
        time: Option<Timestamp>,
    },
    /// Someone passed a reader, or the edge of a region. `certain` is false if only a fix says so.
    Crossing {
        id: String,
        sensor: String,
        entered: bool,
        certain: bool,
        fix: Option<Fix>,
        time: Option<Timestamp>,
    },
    Range {
        id: String,
        sensor: String,
        metres: f64,
    },
    Count {
        sensor: String,
        heads: u32,
        time: Option<Timestamp>,
    },
    /// A sensor says whether it works. With none named, the source does.
    Status {
        sensor: Option<String>,
        online: bool,
    },
}

impl Observation {
    /// When its sender last held it true, if it says.
    pub fn sent(&self) -> Option<Timestamp> {
        match self {
            Self::Fix { fix, time, .. } => fix.repeated.or(*time),
            Self::Crossing { time, .. } | Self::Count { time, .. } => *time,
            Self::Range { .. } | Self::Status { .. } => None,
        }
    }
}

impl Message {
    pub(super) fn espresense(&self) -> Result<Observation, Refusal> {
        let topic = self.topic.to_lowercase();
        match topic.split('/').collect::<Vec<_>>()[..] {
            ["rooms", room, "status"] => Ok(Observation::Status {
                sensor: Some(room.into()),
                online: self.payload.trim_ascii() == b"online",
            }),
            ["devices", id, room] if !self.retained => {
                let json = object(&self.payload)?;
                // The firmware's own model, with its default absorption.
                let by_signal =
                    || Some(10_f64.powf((number(&json["rssi@1m"])? - number(&json["rssi"])?) / 35.0));
                let metres =
                    number(&json["distance"]).or_else(by_signal).filter(|metres| (0.0..1e6).contains(metres));
                let metres = metres.ok_or(Refusal::Ignored("the report has no distance"))?;
                Ok(Observation::Range { id: id.into(), sensor: room.into(), metres })
            }
            _ => Err(Refusal::Ignored("it is not a live report of a device")),
        }
    }

    /// Bifröst's own format, for badges, head counts and positions.
    pub(super) fn own(&self, source: &Source) -> Result<Observation, Refusal> {
        let json = object(if self.payload.trim_ascii().is_empty() { b"{}" } else { &self.payload })?;
        let keys: &[_] = match source.kind {
            Kind::Badges => &["id", "event"],
            Kind::HeadCount => &["count"],
            _ => &["id", "lon", "lat", "frame", "x", "y", "level", "accuracy"],
        };
        // A misspelt key must not pass for a heartbeat.
        let given = || json.as_object().into_iter().flatten().map(|(key, _)| key.as_str());
        if given().any(|key| !keys.contains(&key) && key != "sensor" && key != "time") {
            return Err(Refusal::Malformed("the message has a key that this kind of source does not"));
        }
        let time = json
            .get("time")
            .map(|time| timestamp(time).ok_or(Refusal::Malformed("`time` is not a time")))
            .transpose()?;
        let id = || name(&json["id"]).ok_or(Refusal::Malformed("`id` is missing"));
        let is_heartbeat = !given().any(|key| keys.contains(&key));
        if source.kind == Kind::Positions {
            if is_heartbeat {
                return Ok(Observation::Status { sensor: None, online: true });
            }
            return Ok(Observation::Fix {
                id: self.vouched(Some(id()?))?.unwrap_or_default(),
                fix: position(&json)?,
                time,
            });
        }
        self.vouched(self.named_sensor(&json))?;
        let sensor = self.sensor_in(&json, source).ok_or(Refusal::Malformed("`sensor` is missing"))?;
        if is_heartbeat {
            return Ok(Observation::Status { sensor: Some(sensor), online: true });
        }
        if source.kind == Kind::HeadCount {
            let heads =
                number(&json["count"]).filter(|heads| heads.fract() == 0.0 && (0.0..=1e6).contains(heads));
            let heads = heads.ok_or(Refusal::Malformed("`count` is not a whole number of people"))? as u32;
            return Ok(Observation::Count { sensor, heads, time });
        }
        let entered = json.get("event").map_or(Ok(true), entered)?;
        Ok(Observation::Crossing { id: id()?, sensor, entered, certain: true, fix: None, time })
    }

    /// The sensor that sent a message in Bifröst's own format, as far as that can be told of a broken one.
    pub(super) fn sensor(&self, source: &Source) -> Option<String> {
        let json =
            Some(&self.payload).filter(|it| it.len() <= Self::MAX_BYTES).and_then(|it| object(it).ok());
        self.sensor_in(&json.unwrap_or_default(), source)
    }

    fn sensor_in(&self, json: &Json, source: &Source) -> Option<String> {
        let only = || source.sensors.keys().next().filter(|_| source.sensors.len() == 1).cloned();
        self.sender.as_deref().map(str::to_lowercase).or_else(|| self.named_sensor(json)).or_else(only)
    }

    fn named_sensor(&self, json: &Json) -> Option<String> {
        name(&json["sensor"]).or_else(|| (!self.topic.is_empty()).then(|| self.topic.to_lowercase()))
    }

    /// The name that the message gives, or else its sender's, unless the two differ.
    pub(super) fn vouched(&self, named: Option<String>) -> Result<Option<String>, Refusal> {
        match (named, self.sender.as_deref().map(str::to_lowercase)) {
            (Some(named), Some(sender)) if named != sender => {
                Err(Refusal::Untrusted("the token is for another name"))
            }
            (named, sender) => Ok(named.or(sender)),
        }
    }
}

fn position(json: &Json) -> Result<Fix, Refusal> {
    let optional = |key| {
        json.get(key).map(|value| number(value).ok_or(Refusal::Malformed("a number is not one"))).transpose()
    };
    let at = match (
        json["frame"].as_str(),
        optional("x")?.zip(optional("y")?),
        optional("lon")?.zip(optional("lat")?),
    ) {
        (Some(frame), Some((x, y)), None) => Position::Frame { frame: frame.into(), x, y },
        (None, None, Some((lon, lat))) => Position::Earth { lon, lat },
        _ => return Err(Refusal::Malformed("give `lon` and `lat`, or `frame`, `x` and `y`")),
    };
    Fix::new(at, optional("accuracy")?, optional("level")?)
}

impl Fix {
    /// Senders write 0 or -1 for an accuracy that they do not know.
    pub fn new(at: Position, accuracy: Option<f64>, level: Option<f64>) -> Result<Self, Refusal> {
        let query = Query { ask: Ask::Contains, at, level, z: None, control: None };
        query.check().map_err(|_| Refusal::Malformed("the position is impossible"))?;
        Ok(Self {
            at: query.at,
            accuracy: accuracy.filter(|metres| *metres > 0.0),
            level,
            regions: Vec::new(),
            repeated: None,
        })
    }
}

pub(super) fn object(bytes: &[u8]) -> Result<Json, Refusal> {
    let json = serde_json::from_slice(bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(bytes));
    json.ok().filter(Json::is_object).ok_or(Refusal::Malformed("the message is not a JSON object"))
}

/// Numbers may come as text.
pub(super) fn number(json: &Json) -> Option<f64> {
    json.as_f64().or_else(|| json.as_str()?.trim().parse().ok()).filter(|number| number.is_finite())
}

pub(super) fn name(json: &Json) -> Option<String> {
    let name =
        json.as_str().map(|text| text.trim().to_lowercase()).or_else(|| Some(json.as_u64()?.to_string()));
    name.filter(|name| (1..=256).contains(&name.len()))
}

/// Seconds since 1970, or RFC 3339.
pub(super) fn timestamp(json: &Json) -> Option<Timestamp> {
    match number(json) {
        Some(seconds) => Timestamp::from_millisecond((seconds * 1e3).round() as i64).ok(),
        None => json.as_str()?.parse().ok(),
    }
}

pub(super) fn entered(event: &Json) -> Result<bool, Refusal> {
    match event.as_str() {
        Some("enter") => Ok(true),
        Some("leave") => Ok(false),
        _ => Err(Refusal::Malformed("`event` is neither \"enter\" nor \"leave\"")),
    }
}
