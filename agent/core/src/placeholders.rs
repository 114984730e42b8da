//! Fills the `${…}` placeholders of a declaration. Wherever text from the graph goes, it stays text.

use anyhow::{Context, Result, ensure};
use bifrost_bigraph::{Graph, Value, is_label};
use bifrost_rules::Effect;
use bifrost_topology::effects::Json;
use bifrost_topology::{Piece, Template};
use percent_encoding::{AsciiSet, CONTROLS, NON_ALPHANUMERIC, utf8_percent_encode};

const IN_A_URL: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');
const IN_A_HEADER: &AsciiSet = &CONTROLS.add(b'%').add(b',').add(b';').add(b'"');
const IN_A_TOPIC: &AsciiSet = &CONTROLS.add(b'%').add(b'/').add(b'+').add(b'#').add(b'$');

/// The values that one effect has for placeholders.
pub struct Placeholders<'a> {
    effect: &'a Effect,
    place: Option<Value>,
}

/// Where filled text goes.
#[derive(Clone, Copy, PartialEq)]
pub enum Within {
    Text,
    Argument,
    Host,
    Path,
    Form,
    Header,
    Topic,
    /// An id of Home Assistant's, where a comma or the word `all` would name more.
    Entity,
}

impl<'a> Placeholders<'a> {
    pub fn of(effect: &'a Effect, graph: &Graph) -> Self {
        Self { effect, place: graph.find(&effect.place).map(|place| graph.name(place).into()) }
    }

    pub fn value(&self, name: &str) -> Option<&Value> {
        let given = || self.effect.action.named()?.arguments.get(name);
        if name == Template::PLACE { self.place.as_ref() } else { given() }
    }

    pub fn fill(&self, template: &Template, within: Within) -> Result<String> {
        let mut filled = String::new();
        for piece in template.pieces() {
            match piece {
                Piece::Text(text) => filled += text,
                Piece::Placeholder(name) => {
                    let value = self.value(name).with_context(|| format!("`{name}` has no value"))?;
                    let text = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
                    filled +=
                        &escape(&text, within, &filled).with_context(|| format!("`{name}` is {value}"))?;
                }
            }
        }
        Ok(filled)
    }

    /// With `ids`, text under a key such as `entity_id` is [`Within::Entity`].
    pub fn json(&self, json: &Json, within: Within, ids: bool) -> Result<serde_json::Value> {
        Ok(match json {
            Json::Text(text) => match text.pieces().collect::<Vec<_>>()[..] {
                [Piece::Placeholder(name)] if within == Within::Text => {
                    self.value(name).map(plain).unwrap_or_default()
                }
                _ => self.fill(text, within)?.into(),
            },
            Json::Plain(value) => plain(value),
            Json::List(items) => {
                items.iter().map(|item| self.json(item, within, ids)).collect::<Result<_>>()?
            }
            Json::Table(entries) => {
                let entry = |(key, item): (&String, &Json)| {
                    let within = if ids && key.ends_with("_id") { Within::Entity } else { Within::Text };
                    Ok((key.clone(), self.json(item, within, ids)?))
                };
                serde_json::Value::Object(entries.iter().map(entry).collect::<Result<_>>()?)
            }
        })
    }
}

/// A value as other programs expect it: times and the like are strings.
pub fn plain(value: &Value) -> serde_json::Value {
    match value {
        Value::List(items) => items.iter().map(plain).collect(),
        Value::Time(_) | Value::Duration(_) | Value::Geometry(_) => value.to_string().into(),
        _ => serde_json::to_value(value).unwrap_or_default(),
    }
}

fn escape(text: &str, within: Within, before: &str) -> Result<String> {
    let encoded = |set| utf8_percent_encode(text, set).to_string();
    Ok(match within {
        Within::Text => text.to_owned(),
        Within::Argument => {
            ensure!(!(before.is_empty() && text.starts_with('-')), "a program would take that for an option");
            text.to_owned()
        }
        Within::Host => {
            ensure!(is_label(text), "that is no label of a host's name");
            text.to_owned()
        }
        Within::Path => {
            ensure!(before.contains('?') || !["", ".", ".."].contains(&text), "that would name another path");
            encoded(IN_A_URL)
        }
        Within::Form => encoded(IN_A_URL),
        Within::Header => encoded(IN_A_HEADER),
        Within::Topic => encoded(IN_A_TOPIC),
        Within::Entity => {
            let fits = text.chars().all(|c| c.is_ascii_alphanumeric() || "_-.".contains(c));
            ensure!(fits && !(before.is_empty() && text.eq_ignore_ascii_case("all")), "that is not one id");
            text.replace('-', "_")
        }
    })
}
