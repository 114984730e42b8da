//! The way from a program's connection to the core.

use std::sync::Arc;

use bifrost_core::{Error, Holder, Scope};
use tokio::sync::Semaphore;
use tokio::task;

use crate::agent::{Agent, Inbox};

pub const MOST_CONNECTIONS: usize = 128;
pub const MOST_SUBSCRIPTIONS: usize = 64;

/// A call's failure, as it crosses the wire: the kind is the first word.
pub fn failed(error: Error) -> capnp::Error {
    capnp::Error::failed(format!("{}: {error}", error.kind()))
}

/// What all connections share.
pub struct Host {
    inbox: Inbox,
    turn: Semaphore,
    searching: Arc<Semaphore>,
    pub connections: Arc<Semaphore>,
    pub subscriptions: Semaphore,
}

impl Host {
    pub fn new(inbox: Inbox) -> Self {
        Self {
            inbox,
            turn: Semaphore::new(1),
            searching: Arc::new(Semaphore::new(1)),
            connections: Arc::new(Semaphore::new(MOST_CONNECTIONS)),
            subscriptions: Semaphore::new(MOST_SUBSCRIPTIONS),
        }
    }

    /// Runs `call` on the core. Programs take turns, so that a sighting never queues behind many of them.
    pub async fn core<T: Send + 'static>(
        &self,
        call: impl FnOnce(&mut Agent) -> Result<T, Error> + Send + 'static,
    ) -> capnp::Result<T> {
        let _turn = self.turn.acquire().await;
        self.inbox
            .ask(call)
            .await
            .unwrap_or_else(|| Err(Error::Failed("the agent is stopping".into())))
            .map_err(failed)
    }

    /// Runs a search, which may be long, beside this thread.
    pub async fn search<T: Send + 'static>(
        &self,
        search: impl FnOnce() -> Result<T, Error> + Send + 'static,
    ) -> capnp::Result<T> {
        let seat = self.searching.clone().acquire_owned().await;
        let found = task::spawn_blocking(move || (search(), seat).0).await;
        found.unwrap_or_else(|cause| Err(Error::Failed(cause.to_string()))).map_err(failed)
    }

    /// Runs `call` on the core with a holder's authority as it is then. A denial is audited.
    pub async fn call<T: Send + 'static>(
        &self,
        holder: &Holder,
        call: impl FnOnce(&mut Agent, &Scope) -> Result<T, Error> + Send + 'static,
    ) -> capnp::Result<T> {
        let holder = holder.clone();
        let authorized = move |agent: &mut Agent| {
            let scope = agent.change(|core| core.authorize(&holder))?;
            call(agent, &scope).inspect_err(|refusal| agent.change(|core| core.note_refusal(&scope, refusal)))
        };
        self.core(authorized).await
    }
}
