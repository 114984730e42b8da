//! Between the structs of `api.capnp` and the agent's own types.

use std::collections::BTreeMap;

use bifrost_bigraph::geometry::{Ask, Position, Query};
use bifrost_bigraph::{Edit, NodeSpec, Value};
use bifrost_core::{Error, Seen};
use bifrost_rules::Effect;
use bifrost_wire::api_capnp::{edit, effect, grant, limits, node, property, query, value};
use capnp::{Result, struct_list, text, text_list};
use jiff::{SignedDuration, Timestamp};

use super::host::failed;
use crate::report::{Capability, Limits};

pub fn write_nodes(mut out: struct_list::Builder<'_, node::Owned>, nodes: &[Seen]) {
    (0..).zip(nodes).for_each(|(at, node)| write_node(out.reborrow().get(at), node));
}

pub fn write_node(mut out: node::Builder<'_>, Seen { spec, path, kinds, ports }: &Seen) {
    out.set_id(&spec.id);
    out.set_control(&spec.control);
    out.set_parent(spec.parent.as_deref().unwrap_or_default());
    out.set_name(spec.name.as_deref().unwrap_or_default());
    out.set_path(path);
    write_texts(out.reborrow().init_kinds(kinds.len() as u32), kinds);
    write_props(out.reborrow().init_props(spec.props.len() as u32), &spec.props);
    let mut list = out.init_ports(ports.len() as u32);
    for (at, [name, link, outer]) in (0..).zip(ports) {
        let mut port = list.reborrow().get(at);
        port.set_name(name);
        port.set_link(link);
        port.set_outer(outer);
    }
}

pub fn write_texts(mut out: text_list::Builder<'_>, texts: &[String]) {
    (0..).zip(texts).for_each(|(at, text)| out.set(at, text));
}

pub fn write_effect(mut out: effect::Builder<'_>, effect: &Effect) {
    out.set_kind(effect.action.name());
    out.set_name(effect.action.subject());
    out.set_place(effect.place.as_str());
    out.set_text(effect.to_string());
    if let Some(named) = effect.action.named() {
        write_props(out.init_arguments(named.arguments.len() as u32), &named.arguments);
    }
}

pub fn write_grant(mut out: grant::Builder<'_>, Capability { name, limits, rules }: &Capability) {
    out.set_name(name);
    write_texts(out.reborrow().init_rules(rules.len() as u32), rules);
    let mut out = out.init_limits();
    out.set_place(&limits.place);
    out.set_write(limits.write);
    out.set_until(limits.until.map_or(0, Timestamp::as_microsecond));
    write_texts(out.reborrow().init_effects(limits.effects.len() as u32), &limits.effects);
    write_texts(out.init_outers(limits.outers.len() as u32), &limits.outers);
}

fn write_props(mut out: struct_list::Builder<'_, property::Owned>, props: &BTreeMap<impl AsRef<str>, Value>) {
    for (at, (key, value)) in (0..).zip(props) {
        out.reborrow().get(at).set_key(key.as_ref());
        write_value(out.reborrow().get(at).init_value(), value);
    }
}

fn write_value(mut out: value::Builder<'_>, value: &Value) {
    match value {
        Value::Bool(value) => out.set_bool(*value),
        Value::Int(value) => out.set_int(*value),
        Value::Float(value) => out.set_float(*value),
        Value::Text(value) => out.set_text(value.as_str()),
        Value::Time(value) => out.set_time(value.as_microsecond()),
        Value::Duration(value) => {
            out.set_duration(value.as_micros().clamp(i64::MIN.into(), i64::MAX.into()) as i64)
        }
        Value::Geometry(value) => out.set_geometry(value.to_string()),
        Value::List(items) => {
            let mut list = out.init_list(items.len() as u32);
            (0..).zip(items.iter()).for_each(|(at, item)| write_value(list.reborrow().get(at), item));
        }
    }
}

pub fn read_text(text: Result<text::Reader<'_>>) -> Result<String> {
    text?.to_string().map_err(invalid)
}

fn read_optional(text: Result<text::Reader<'_>>) -> Result<Option<String>> {
    Ok(Some(read_text(text)?).filter(|text| !text.is_empty()))
}

fn read_time(microseconds: i64) -> Result<Timestamp> {
    Timestamp::from_microsecond(microseconds).map_err(invalid)
}

pub fn read_limits(limits: limits::Reader<'_>) -> Result<Limits> {
    Ok(Limits {
        place: read_text(limits.get_place())?,
        write: limits.get_write(),
        effects: limits.get_effects()?.iter().map(read_text).collect::<Result<_>>()?,
        outers: limits.get_outers()?.iter().map(read_text).collect::<Result<_>>()?,
        until: Some(limits.get_until()).filter(|until| *until != 0).map(read_time).transpose()?,
    })
}

/// An edit whose nodes are as the program named them.
pub fn read_edit(edit: edit::Reader<'_>) -> Result<Edit> {
    let id = read_text(edit.get_node())?;
    Ok(match edit.which().map_err(invalid)? {
        edit::Remove(()) => Edit::Remove { id },
        edit::Move(parent) => Edit::Move { id, parent: Some(read_text(parent)?) },
        edit::Set(property) => {
            let property = property?;
            Edit::Set { id, key: read_text(property.get_key())?, value: read_value(property.get_value()?)? }
        }
        edit::Add(node) => {
            let node = node?;
            let parent = read_text(node.get_parent())?;
            let mut spec =
                NodeSpec::new(read_text(node.get_id())?, read_text(node.get_control())?, Some(&parent));
            spec.name = read_optional(node.get_name())?;
            for property in node.get_props()? {
                let key = read_text(property.get_key())?;
                spec.props.extend(read_value(property.get_value()?)?.map(|value| (key, value)));
            }
            Edit::Add(spec)
        }
        edit::Link(port) => {
            let port = port?;
            let (link, outer) = (read_optional(port.get_link())?, read_optional(port.get_outer())?);
            let port = read_text(port.get_name())?;
            match outer.as_ref().map(|outer| format!("outer:{outer}")).or(link) {
                Some(link) => Edit::Link { id, port, link, outer },
                None => Edit::Unlink { id, port },
            }
        }
    })
}

/// The reader's limit on nesting bounds the recursion.
fn read_value(value: value::Reader<'_>) -> Result<Option<Value>> {
    Ok(Some(match value.which().map_err(invalid)? {
        value::None(()) => return Ok(None),
        value::Bool(value) => value.into(),
        value::Int(value) => value.into(),
        value::Float(value) if value.is_finite() => value.into(),
        value::Float(_) => return Err(invalid("a number must be finite")),
        value::Text(value) => read_text(value)?.into(),
        value::Time(value) => read_time(value)?.into(),
        value::Duration(value) => SignedDuration::from_micros(value).into(),
        value::Geometry(value) => Value::Geometry(read_text(value)?.parse().map_err(invalid::<String>)?),
        value::List(items) => {
            let item = |item| read_value(item)?.ok_or_else(|| invalid("a list cannot hold none"));
            Value::List(items?.iter().map(item).collect::<Result<_>>()?)
        }
    }))
}

pub fn read_query(query: query::Reader<'_>) -> Result<Query> {
    let (range, heading, pitch, wide) =
        (query.get_range(), query.get_heading(), query.get_pitch(), query.get_wide());
    let (x, y) = (query.get_x(), query.get_y());
    let given = |number: f64| Some(number).filter(|number| !number.is_nan());
    Ok(Query {
        ask: match query.get_ask().map_err(invalid)? {
            query::Ask::Contains => Ask::Contains,
            query::Ask::Near => Ask::Near { radius: range },
            query::Ask::Ray => Ask::Ray { heading, pitch },
            query::Ask::Cone => Ask::Cone { heading, pitch, angle: wide, range },
            query::Ask::Frustum => Ask::Frustum { heading, pitch, wide, tall: query.get_tall(), range },
        },
        at: match read_optional(query.get_frame())? {
            Some(frame) => Position::Frame { frame, x, y },
            None => Position::Earth { lon: x, lat: y },
        },
        level: given(query.get_level()),
        z: given(query.get_z()),
        control: read_optional(query.get_control())?,
    })
}

fn invalid<E: std::fmt::Display>(cause: E) -> capnp::Error {
    failed(Error::invalid(cause))
}
