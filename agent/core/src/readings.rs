//! The states of Home Assistant's entities, as observed properties.

use std::collections::BTreeMap;

use bifrost_bigraph::{Edit, Graph, Type, Value};
use bifrost_topology::Slice;

use crate::report::Warning;

#[derive(Clone, Default)]
pub struct Readings {
    /// By entity.
    states: BTreeMap<String, String>,
    /// What they have set, by node and property.
    values: BTreeMap<(String, String), Value>,
    pub misfits: Vec<Warning>,
}

impl Readings {
    /// Takes every state that is known. A property whose entity has none goes back to what is `declared`.
    pub fn take(
        &mut self,
        graph: &Graph,
        declared: &Graph,
        slice: &Slice,
        states: BTreeMap<String, String>,
    ) -> Vec<Edit> {
        self.states = states;
        let before = std::mem::take(&mut self.values);
        let mut edits = self.populate(graph, slice);
        edits.retain(|edit| {
            !matches!(edit, Edit::Set { id, key, value } if before.get(&(id.clone(), key.clone())) == value.as_ref())
        });
        let lapsed = before.into_keys().filter(|target| !self.values.contains_key(target));
        edits.extend(lapsed.filter(|(id, _)| graph.find(id).is_some()).map(|(id, key)| {
            let cell = declared.find(&id).zip(declared.controls().key(&key));
            Edit::Set { value: cell.and_then(|(node, key)| declared.own(node, key)).cloned(), id, key }
        }));
        edits
    }

    /// The edits that put every reading into a graph that has none.
    pub fn populate(&mut self, graph: &Graph, slice: &Slice) -> Vec<Edit> {
        self.values.clear();
        self.misfits.clear();
        let tie = slice.agent.home_assistant.as_ref();
        self.states.retain(|entity, _| tie.is_some_and(|tie| tie.entities.contains_key(entity)));
        for (entity, (id, key)) in tie.into_iter().flat_map(|tie| &tie.entities) {
            let (Some(state), Some(node)) = (self.states.get(entity), graph.find(id)) else { continue };
            let declared = graph.controls().key(key);
            let declared = declared.and_then(|key| graph.controls().property(graph.control(node), key));
            match read(state, declared.map(|property| property.ty)) {
                Ok(value) => drop(self.values.insert((id.clone(), key.clone()), value)),
                Err(ty) => self.misfits.push(Warning::new(
                    format!("Home Assistant's {entity} is {state:?}, and `{key}` of {id} has the type {ty}"),
                    "read it into a property of its own type",
                )),
            }
        }
        self.values.iter().map(|((id, key), value)| Edit::set(id, key, value.clone())).collect()
    }
}

/// The value that a state stands for, or else the type that it does not fit.
fn read(state: &str, wanted: Option<Type>) -> Result<Value, Type> {
    let number = || {
        let fraction = || state.parse().ok().filter(|number: &f64| number.is_finite()).map(Value::Float);
        state.parse().ok().map(Value::Int).or_else(fraction)
    };
    match (wanted, state) {
        (None | Some(Type::Bool), "on") => Ok(true.into()),
        (None | Some(Type::Bool), "off") => Ok(false.into()),
        (None, _) => Ok(number().unwrap_or_else(|| state.into())),
        (Some(Type::Bool), "true" | "open" | "home" | "locked") => Ok(true.into()),
        (Some(Type::Bool), "false" | "closed" | "not_home" | "unlocked") => Ok(false.into()),
        // A helper's whole number comes as `3.0`.
        (Some(Type::Int), _) => {
            state.strip_suffix(".0").unwrap_or(state).parse().map(Value::Int).or(Err(Type::Int))
        }
        (Some(Type::Float), _) => number().and_then(|number| number.coerce(Type::Float)).ok_or(Type::Float),
        (Some(ty), _) => Value::from(state).coerce(ty).ok_or(ty),
    }
}
