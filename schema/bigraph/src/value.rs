//! The values of properties, their types, and their form in JSON.

use std::{cmp::Ordering, fmt, sync::Arc};

use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser::SerializeMap};
use serde_json::Value as Json;
use smol_str::SmolStr;

use crate::Geometry;

/// The value of a property.
///
/// In JSON a time is `{"time": "2026-01-05T09:00:00Z"}`, a duration `{"duration": "5m"}` and a geometry
/// `{"wkt": "POINT(1 2)"}` or a GeoJSON object. Where a control declares the type, plain text will do for all three.
#[derive(Clone, Debug, PartialEq)]
#[allow(missing_docs, reason = "the names say it all")]
pub enum Value {
    Bool(bool),
    Int(i64),
    Float(f64),
    Text(SmolStr),
    Time(Timestamp),
    Duration(SignedDuration),
    List(Arc<[Value]>),
    Geometry(Geometry),
}

/// The type of a [`Value`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[allow(missing_docs, reason = "the names say it all")]
pub enum Type {
    Bool,
    Int,
    Float,
    Text,
    Time,
    Duration,
    List,
    Geometry,
}

impl Type {
    /// Every type, with its name in rule files.
    pub const NAMES: [(&'static str, Self); 8] = [
        ("bool", Self::Bool),
        ("int", Self::Int),
        ("float", Self::Float),
        ("text", Self::Text),
        ("time", Self::Time),
        ("duration", Self::Duration),
        ("list", Self::List),
        ("geometry", Self::Geometry),
    ];

    /// The type of this name.
    pub fn named(name: &str) -> Option<Self> {
        Self::NAMES.iter().find(|(known, _)| *known == name).map(|(_, ty)| *ty)
    }
}

impl fmt::Display for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(Self::NAMES[*self as usize].0)
    }
}

impl Value {
    /// How deep lists may nest.
    pub const MAX_NESTING: usize = 8;

    /// Its type.
    pub fn ty(&self) -> Type {
        match self {
            Self::Bool(_) => Type::Bool,
            Self::Int(_) => Type::Int,
            Self::Float(_) => Type::Float,
            Self::Text(_) => Type::Text,
            Self::Time(_) => Type::Time,
            Self::Duration(_) => Type::Duration,
            Self::List(_) => Type::List,
            Self::Geometry(_) => Type::Geometry,
        }
    }

    /// Reads what someone typed after `KEY=`: a JSON value if it is one, otherwise text.
    pub fn guess(text: &str) -> Self {
        serde_json::from_str(text).unwrap_or_else(|_| text.into())
    }

    /// The same value as a `ty`: an int as a float, or text as a time, a duration or a geometry (WKT).
    pub fn coerce(&self, ty: Type) -> Option<Self> {
        match (self, ty) {
            _ if self.ty() == ty => Some(self.clone()),
            (Self::Int(int), Type::Float) => Some(Self::Float(*int as f64)),
            (Self::Text(text), Type::Time) => text.parse().ok().map(Self::Time),
            (Self::Text(text), Type::Duration) => bifrost_source::duration(text).map(Self::Duration),
            (Self::Text(text), Type::Geometry) => text.parse().ok().map(Self::Geometry),
            _ => None,
        }
    }

    /// Orders two values of one type, or two numbers. Lists and geometries are only equal or unordered.
    pub fn compare(&self, other: &Self) -> Option<Ordering> {
        match (self, other) {
            (Self::Bool(a), Self::Bool(b)) => Some(a.cmp(b)),
            (Self::Int(a), Self::Int(b)) => Some(a.cmp(b)),
            (Self::Text(a), Self::Text(b)) => Some(a.cmp(b)),
            (Self::Time(a), Self::Time(b)) => Some(a.cmp(b)),
            (Self::Duration(a), Self::Duration(b)) => Some(a.cmp(b)),
            (Self::List(_) | Self::Geometry(_), _) => (self == other).then_some(Ordering::Equal),
            _ => self.as_f64()?.partial_cmp(&other.as_f64()?),
        }
    }

    /// The bool, if it is one.
    pub fn as_bool(&self) -> Option<bool> {
        if let Self::Bool(value) = self { Some(*value) } else { None }
    }

    /// The int, if it is one.
    pub fn as_int(&self) -> Option<i64> {
        if let Self::Int(value) = self { Some(*value) } else { None }
    }

    /// The number, if it is an int or a float.
    pub fn as_f64(&self) -> Option<f64> {
        if let Self::Float(value) = self { Some(*value) } else { self.as_int().map(|int| int as f64) }
    }

    /// The text, if it is text.
    pub fn as_str(&self) -> Option<&str> {
        if let Self::Text(value) = self { Some(value) } else { None }
    }

    /// The items, if it is a list.
    pub fn as_list(&self) -> Option<&[Self]> {
        if let Self::List(items) = self { Some(items) } else { None }
    }

    /// The geometry, if it is one.
    pub fn as_geometry(&self) -> Option<&Geometry> {
        if let Self::Geometry(value) = self { Some(value) } else { None }
    }

    /// Refuses what could be stored but never read back.
    pub(crate) fn check(&self, nesting: usize) -> Result<(), String> {
        match self {
            Self::Float(float) if !float.is_finite() => Err("a number must be finite".into()),
            Self::List(_) if nesting == Self::MAX_NESTING => {
                Err(format!("lists may nest at most {} deep", Self::MAX_NESTING))
            }
            Self::List(items) => items.iter().try_for_each(|item| item.check(nesting + 1)),
            _ => Ok(()),
        }
    }

    pub(crate) fn from_json(json: Json) -> Result<Self, String> {
        Ok(match json {
            Json::Null => return Err("a property needs a value; leave it out instead".into()),
            Json::Bool(value) => Self::Bool(value),
            Json::Number(number) => match (number.as_i64(), number.as_f64()) {
                (Some(int), _) => Self::Int(int),
                (_, Some(float)) if number.is_f64() => Self::Float(float),
                _ => return Err(format!("{number} is too large for an int; put it in quotes")),
            },
            Json::String(text) => text.into(),
            Json::Array(items) => {
                Self::List(items.into_iter().map(Self::from_json).collect::<Result<_, _>>()?)
            }
            Json::Object(_) if json.get("type").is_some() => Self::Geometry(Geometry::from_geojson(&json)?),
            Json::Object(fields) => match fields.iter().next().filter(|_| fields.len() == 1) {
                Some((key, Json::String(text))) if key == "time" || key == TOML_DATE => {
                    Self::Time(text.parse().map_err(|error| format!("{text:?} is not a time: {error}"))?)
                }
                Some((key, Json::String(text))) if key == "duration" => Self::Duration(
                    bifrost_source::duration(text)
                        .ok_or_else(|| format!("{text:?} is not a duration, such as 90s or 1h30m"))?,
                ),
                Some((key, Json::String(text))) if key == "wkt" => Self::Geometry(text.parse()?),
                _ => {
                    return Err(
                        r#"an object must be {"time": …}, {"duration": …}, {"wkt": …} or GeoJSON"#.into()
                    );
                }
            },
        })
    }
}

/// The key under which the `toml` crate hands over a date.
const TOML_DATE: &str = "$__toml_private_datetime";

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Bool(value) => write!(f, "{value}"),
            Self::Int(value) => write!(f, "{value}"),
            Self::Float(value) => write!(f, "{value:?}"),
            Self::Text(value) => write!(f, "{:?}", value.as_str()),
            Self::Time(value) => write!(f, "{value}"),
            Self::Duration(value) => write!(f, "{value:#}"),
            Self::Geometry(value) => write!(f, "{value}"),
            Self::List(items) => {
                let items: Vec<_> = items.iter().map(Self::to_string).collect();
                write!(f, "[{}]", items.join(", "))
            }
        }
    }
}

impl Serialize for Value {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let (tag, text) = match self {
            Self::Bool(value) => return serializer.serialize_bool(*value),
            Self::Int(value) => return serializer.serialize_i64(*value),
            Self::Float(value) => return serializer.serialize_f64(*value),
            Self::Text(value) => return serializer.serialize_str(value),
            Self::List(items) => return serializer.collect_seq(items.iter()),
            Self::Geometry(_) => ("wkt", self.to_string()),
            Self::Time(_) => ("time", self.to_string()),
            Self::Duration(_) => ("duration", self.to_string()),
        };
        let mut map = serializer.serialize_map(Some(1))?;
        map.serialize_entry(tag, &text)?;
        map.end()
    }
}

impl<'de> Deserialize<'de> for Value {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::from_json(Json::deserialize(deserializer)?).map_err(de::Error::custom)
    }
}

macro_rules! value_from {
    ($($from:ty => $variant:ident),*) => {$(
        impl From<$from> for Value {
            fn from(value: $from) -> Self {
                Self::$variant(value.into())
            }
        }
    )*};
}

value_from!(
    bool => Bool, i64 => Int, i32 => Int, f64 => Float, &str => Text, String => Text, Timestamp => Time,
    SignedDuration => Duration, Vec<Value> => List, Geometry => Geometry
);
