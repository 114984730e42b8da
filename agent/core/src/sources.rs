//! What the core makes of its sources of location.

use bifrost_bigraph::NodeId;
use bifrost_ingest::location::Event;
use bifrost_rules::Doubt;

use crate::doubt::Cause;
use crate::presence::Sighting;
use crate::state::Core;

impl Core {
    pub(crate) fn on_location(&mut self, event: Event) {
        match event {
            Event::Seen { person, place, source, time, coarse } => {
                // Someone in a place that the graph lacks is still somewhere in the agent's own.
                let graph = self.facts.graph();
                let Some(node) = self.facts.surviving(&place).or(graph.find(&self.slice.node)) else {
                    return;
                };
                let sighting = Sighting::new(graph.id(node), Some(source), time);
                if self.is_news(&person, &sighting, coarse.then_some(node))
                    && let Err(cause) = self.sight(&person, sighting)
                {
                    self.fail(format!("a sighting could not be recorded: {cause}"));
                }
            }
            Event::Gone { person, source } => {
                if self.people().get(&person).is_some_and(|held| held.source == Some(source)) {
                    self.depart([&person]);
                }
            }
            Event::HeadCount { place, count, source } => self.count_heads(&place, &source, count),
            Event::Source { name, alive } => {
                for (place, _) in
                    self.slice.clone().requires.iter().filter(|(_, sources)| sources.contains(&name))
                {
                    self.doubt(Doubt::Place(place.into()), Cause::Silent(name.clone()), !alive);
                }
                _ = if alive { self.watching.insert(name) } else { self.watching.remove(&name) };
                self.recount_all();
            }
        }
    }

    /// Sources have settled their own differences. This settles those with the operator and other agents.
    /// `coarse` is the sighting's place, if the person may be anywhere inside it.
    fn is_news(&self, person: &str, sighting: &Sighting, coarse: Option<NodeId>) -> bool {
        let Some(held) = self.people().get(person) else {
            let is_deeper = coarse.is_some() && self.handover.is_below(&self.slice, person);
            return !is_deeper
                && (self.is_undated(person)
                    || !self.handover.is_superseded(&self.slice, person, sighting.time));
        };
        let agrees = coarse.is_some_and(|place| self.facts.is_within(&held.place, place));
        held.source.is_some() || (!agrees && held.time < sighting.time)
    }
}
