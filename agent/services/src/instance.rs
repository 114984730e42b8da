//! The life of one instance: its gateway and certificate, its restarts, and its removal.

use std::cell::{Cell, RefCell};
use std::convert::Infallible;
use std::net::IpAddr;
use std::rc::Rc;
use std::time::Duration;

use anyhow::Result;
use bifrost_host::{Backoff, files};
use bifrost_topology::Slice;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use crate::certificates::Holder;
use crate::gateway::{Gateway, Readiness};
use crate::launch::{Launcher, Unfit};
use crate::link::Link;
use crate::reconciler::Shared;
use crate::record::{self, Record};
use crate::{Program, State, Status, Wish, run};

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// A service that has not been ready after this many starts has failed.
const TRIES: u32 = 3;
/// A gateway that has been full is warned of until it has had room for this long.
const CALM: Duration = Duration::from_secs(60);
const MOST_WARNINGS: usize = 16;

pub struct Instance {
    pub shared: Rc<Shared>,
    pub name: String,
    pub id: String,
    pub link: Link,
    pub wish: watch::Receiver<Option<Wish>>,
    pub readiness: watch::Sender<Readiness>,
    pub addresses: RefCell<Vec<IpAddr>>,
    /// Whether the gateway must have a certificate before the instance is ready.
    speaks_tls: Cell<bool>,
}

impl Instance {
    pub fn new(shared: Rc<Shared>, name: String, wish: watch::Receiver<Option<Wish>>) -> Rc<Self> {
        let id = record::id(&shared.home, &name);
        let (link, readiness) = (Link(shared.home.join(&id)), watch::Sender::default());
        let (addresses, speaks_tls) = Default::default();
        Rc::new(Self { shared, name, id, link, wish, readiness, addresses, speaks_tls })
    }

    /// Follows the wish until there is none, and nothing is left.
    pub async fn live(self: Rc<Self>, mut leftover: Option<Record>) {
        loop {
            let wished = self.wish.borrow().as_ref().map(|wish| wish.program.clone());
            match (leftover.take(), wished) {
                (Some(old), wished) if Some(&old.program) != wished.as_ref() => {
                    tracing::info!(service = self.name, "reaping what an earlier run left");
                    self.remove(&Launcher::new(&self, &old.program), &Holder::new(&self, &old.program)).await;
                }
                (old, Some(program)) => self.serve(&program, old.is_some()).await,
                (_, None) => break,
            }
        }
        self.shared.wishes.borrow_mut().remove(&self.name);
        self.shared.statuses.lock().remove(&self.name);
        (self.shared.surroundings.on_change)(self.name.clone());
    }

    async fn serve(self: &Rc<Self>, program: &Program, adopt: bool) {
        let slice = self.shared.wanted.borrow().slice.clone();
        let (launcher, holder) = (Launcher::new(self, program), Rc::new(Holder::new(self, program)));
        self.readiness.send_replace(Readiness::default());
        self.speaks_tls.set(program.service.ports.iter().any(|port| port.tls));
        self.addresses.replace(self.shared.addresses.choose(&slice, &self.name));
        self.note(|status| *status = Status { container: launcher.container(), ..Status::default() });

        let (mut wish, mut wanted) = (self.wish.clone(), self.shared.wanted.clone());
        tokio::select! {
            biased;
            _ = wish.wait_for(|wish| wish.as_ref().is_none_or(|wish| wish.program != *program)) => {}
            _ = wanted.wait_for(|now| (&now.slice.agent.lan, now.slice.zone) != (&slice.agent.lan, slice.zone)) => {}
            _ = self.keep(&slice, program, &launcher, &holder, adopt) => {}
        }
        self.note(|status| (status.state, status.addresses) = (State::Stopping, Vec::new()));
        // Lets the gateway's tasks end, so that clients hear of it from an address that still exists.
        sleep(Duration::from_millis(1)).await;
        self.shared.addresses.release(&slice, &self.addresses.take()).await;
        self.remove(&launcher, &holder).await;
    }

    async fn keep(
        self: &Rc<Self>,
        slice: &Slice,
        program: &Program,
        launcher: &Launcher,
        holder: &Rc<Holder>,
        adopt: bool,
    ) -> Infallible {
        let gateway = loop {
            match self.open(slice, program).await {
                Ok(gateway) => break gateway,
                Err(cause) => self.trouble(State::Failed, &cause),
            }
            sleep(Duration::from_secs(3)).await;
        };
        self.note(|status| status.addresses = self.addresses.borrow().clone());
        tokio::select! {
            biased;
            never = holder.certify_gateway(self), if self.speaks_tls.get() => never,
            never = self.tell_of_crowds(&gateway) => never,
            never = self.supervise(program, launcher, holder, adopt) => never,
        }
    }

    async fn tell_of_crowds(&self, gateway: &Gateway) -> Infallible {
        loop {
            let warning = gateway.crowded().await;
            self.warn(warning.clone());
            while timeout(CALM, gateway.crowded()).await.is_ok() {}
            self.note(|status| status.warnings.retain(|it| *it != warning));
        }
    }

    /// Adds to the status something that is wrong, though the instance works.
    pub fn warn(&self, warning: String) {
        let Status { warnings, .. } = self.status();
        if !warnings.contains(&warning) && warnings.len() < MOST_WARNINGS {
            tracing::warn!(service = self.name, "{warning}");
            self.note(|status| status.warnings.push(warning));
        }
    }

    async fn open(&self, slice: &Slice, program: &Program) -> Result<Gateway> {
        Record { name: self.name.clone(), program: program.clone() }.write(&self.link.0).await?;
        let addresses = self.addresses.borrow().clone();
        self.shared.addresses.add(slice, &addresses).await?;
        Gateway::open(&addresses, &program.service, &self.link, &self.readiness)
    }

    async fn supervise(
        self: &Rc<Self>,
        program: &Program,
        launcher: &Launcher,
        holder: &Rc<Holder>,
        mut adopt: bool,
    ) -> Infallible {
        let (mut retries, mut failures) = (Backoff::new(FIRST_PAUSE, LONGEST_PAUSE), 0);
        loop {
            let began = Instant::now();
            let Err(cause) = run::once(self, program, launcher, holder, std::mem::take(&mut adopt)).await;
            let was_healthy = self.readiness.borrow().healthy;
            self.readiness.send_modify(|readiness| readiness.healthy = false);
            failures = if was_healthy { 0 } else { failures + 1 };
            let state = match self.status().state {
                _ if failures >= TRIES || cause.is::<Unfit>() => State::Failed,
                State::Starting => State::Starting,
                _ => State::Restarting,
            };
            self.trouble(state, &cause);
            launcher.remove().await;
            if was_healthy && began.elapsed() > LONGEST_PAUSE {
                retries.reset();
            }
            sleep(retries.pause()).await;
            self.readiness.send_modify(|readiness| readiness.withdrawn = false);
            self.note(|status| {
                (status.addresses, status.adopted) = (self.addresses.borrow().clone(), false);
                status.restarts += 1;
            });
        }
    }

    async fn remove(&self, launcher: &Launcher, holder: &Holder) {
        let end = async {
            run::stop(&self.link).await;
            launcher.remove().await;
        };
        tokio::join!(holder.revoke(), end);
        let folder = self.link.0.clone();
        _ = files::in_turn(move || Ok(std::fs::remove_dir_all(folder)?)).await;
        tracing::info!(service = self.name, "removed");
    }

    /// Changes what connections wait for, and calls the instance ready once they need not.
    pub fn advance(&self, change: impl FnOnce(&mut Readiness)) {
        self.readiness.send_modify(change);
        let Readiness { healthy, tls, withdrawn } = self.readiness.borrow().clone();
        if withdrawn {
            self.note(|status| (status.state, status.addresses) = (State::Withdrawn, Vec::new()));
        } else if healthy && (tls.is_some() || !self.speaks_tls.get()) {
            self.note(|status| (status.state, status.problem) = (State::Ready, None));
        }
    }

    pub fn trouble(&self, state: State, cause: &anyhow::Error) {
        tracing::warn!(service = self.name, "{cause:#}");
        self.note(|status| (status.state, status.problem) = (state, Some(format!("{cause:#}"))));
    }

    pub fn status(&self) -> Status {
        self.shared.statuses.lock().get(&self.name).cloned().unwrap_or_default()
    }

    pub fn note(&self, change: impl FnOnce(&mut Status)) {
        let mut status = self.status();
        change(&mut status);
        status.name.clone_from(&self.name);
        let before = self.shared.statuses.lock().insert(self.name.clone(), status.clone());
        if before != Some(status) {
            (self.shared.surroundings.on_change)(self.name.clone());
        }
    }
}

pub fn milliseconds(since: Instant) -> f64 {
    since.elapsed().as_secs_f64() * 1000.0
}
