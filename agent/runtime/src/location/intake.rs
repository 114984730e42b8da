//! The way from a source's sockets to the core, which is told whenever that way is shut.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result};
use bifrost_core::{Message, Refusal, Sensing};
use bifrost_topology::sources::Kind;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::health::Warning;
use crate::secrets;

/// What the agent is asked to give its core.
pub enum Event {
    Sensing(Sensing),
    Message { source: String, message: Message, reply: oneshot::Sender<Receipt> },
}

/// What the core made of a message.
pub struct Receipt {
    pub outcome: Result<(), Refusal>,
    /// Resolves once that is on disk. It is in force already.
    pub stored: BoxFuture<'static, Result<()>>,
}

/// What a source needs if its messages are to arrive.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Part {
    Broker,
    Server,
    Tokens,
    Passphrase,
    Disk,
}

/// What every way in knows of its source.
#[derive(Clone, PartialEq)]
pub struct Source {
    pub name: String,
    pub kind: Kind,
    pub passphrase_file: Option<PathBuf>,
}

#[derive(Clone)]
pub struct Intake {
    send: Arc<dyn Fn(Event) + Send + Sync>,
    pub troubles: Arc<Mutex<Troubles>>,
}

#[derive(Default)]
pub struct Troubles {
    /// For each source, the parts that are not working. One that is still starting has no warning.
    pub down: BTreeMap<String, BTreeMap<Part, Option<Warning>>>,
    /// For each source, the requests with no valid token. The core never hears of them, so a flood costs it nothing.
    pub unauthenticated: BTreeMap<String, u64>,
    pub geocoder: Option<Warning>,
}

impl Intake {
    pub fn new(send: impl Fn(Event) + Send + Sync + 'static) -> Self {
        Self { send: Arc::new(send), troubles: Arc::default() }
    }

    pub fn tell(&self, sensing: Sensing) {
        (self.send)(Event::Sensing(sensing));
    }

    /// Notes whether one of a source's parts works. While any does not, the source counts as silent.
    pub fn set_fault(&self, source: &str, part: Part, fault: Option<Warning>) {
        let mut troubles = self.troubles.lock();
        let Some(down) = troubles.down.get_mut(source) else { return };
        let (was_open, before) = (down.is_empty(), down.remove(&part).flatten());
        if let Some(fault) = fault {
            if before.as_ref() != Some(&fault) {
                tracing::warn!("{}", fault.problem);
            }
            down.insert(part, Some(fault));
        }
        let open = down.is_empty();
        drop(troubles);
        if open != was_open {
            self.tell(Sensing::Intake { source: source.into(), open });
        }
    }

    /// Takes a secret that was read for `source`. One that cannot be read is a fault of `part`.
    pub fn secret<T>(&self, source: &str, part: Part, read: Result<T>) -> Option<T> {
        let warn = |error| Warning::new(format!("source {source}: {error:#}"), secrets::REMEDY);
        self.set_fault(source, part, read.as_ref().err().map(warn));
        read.ok()
    }

    /// Returns once the core has judged the message, so a flood waits at its own socket.
    pub async fn submit(&self, source: &Source, message: Message) -> Result<Receipt> {
        let passphrase = source.passphrase_file.as_deref().map(secrets::line).transpose();
        let passphrase =
            self.secret(&source.name, Part::Passphrase, passphrase).context("it has no passphrase")?;
        let (reply, receipt) = oneshot::channel();
        (self.send)(Event::Message {
            source: source.name.clone(),
            message: Message { passphrase, ..message },
            reply,
        });
        let receipt = receipt.await.ok().filter(|receipt| receipt.outcome != Err(Refusal::Unavailable));
        receipt.context("its messages cannot be taken now")
    }
}
