//! What the threads that keep resources tell the agent's own.

use std::sync::Arc;

use bifrost_core::{Key, State};
use bifrost_services::Status;

use crate::apertures;
use crate::health::Warning;

/// News of a resource.
pub enum Event {
    /// A tunnel has opened or closed.
    Aperture(apertures::Event),
    /// A wanted resource works, or has failed.
    State(Key, State),
    /// The status of the instance with this name, or None once it is gone.
    Service(String, Option<Box<Status>>),
    /// The warning about one subject begins, changes or ends.
    Warning(String, Option<Warning>),
}

#[derive(Clone)]
pub struct Reports(pub Arc<dyn Fn(Event) + Send + Sync>);

impl Reports {
    pub fn state(&self, key: Key, state: State) {
        self.0(Event::State(key, state));
    }

    pub fn warning(&self, subject: &str, warning: Option<Warning>) {
        self.0(Event::Warning(subject.to_owned(), warning));
    }
}
