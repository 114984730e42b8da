//! One instance: its gateway and certificate, each run of its program, and its removal.

use std::cell::{Cell, RefCell};
use std::convert::Infallible;
use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use bifrost_host::files;
use bifrost_topology::Slice;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use crate::certificates::Holder;
use crate::gateway::{Gateway, Readiness};
use crate::launch::{Launcher, Unfit};
use crate::link::Link;
use crate::record::{self, Record};
use crate::{Program, Services, State, Status, run};

/// A gateway that has been full is warned of until it has had room for this long.
const CALM: Duration = Duration::from_secs(60);
const MOST_WARNINGS: usize = 16;

/// A program under one spatial name. Only one instance of a name may be served, or being removed, at a time.
pub struct Instance {
    pub(crate) shared: Rc<Services>,
    pub(crate) name: String,
    pub(crate) program: Program,
    pub(crate) link: Link,
    pub(crate) launcher: Launcher,
    pub(crate) context: watch::Sender<String>,
    pub(crate) readiness: watch::Sender<Readiness>,
    pub(crate) addresses: RefCell<Vec<IpAddr>>,
    status: RefCell<Status>,
    /// Whether an earlier run of the agent started it, so that it may be running still.
    is_inherited: Cell<bool>,
    /// It has one from its first start until its removal.
    holder: RefCell<Option<Rc<Holder>>>,
    /// The topology that its addresses are from.
    addressed: RefCell<Option<Arc<Slice>>>,
    /// Its gateway and that one's certificates, which outlast each run so that clients are held meanwhile.
    gateway: RefCell<JoinSet<Infallible>>,
}

impl Instance {
    pub(crate) fn new(shared: Rc<Services>, name: String, program: Program, is_inherited: bool) -> Rc<Self> {
        let id = record::id(&shared.home, &name);
        let link = Link(shared.home.join(&id));
        let launcher = Launcher::new(id, &name, &program, &shared.surroundings.state, &link.0);
        let (context, readiness, addresses, status, holder, addressed, gateway) = Default::default();
        Rc::new(Self {
            is_inherited: is_inherited.into(),
            shared,
            name,
            program,
            link,
            launcher,
            context,
            readiness,
            addresses,
            status,
            holder,
            addressed,
            gateway,
        })
    }

    /// Its spatial name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// What it runs.
    pub fn program(&self) -> &Program {
        &self.program
    }

    /// What it is told of the graph.
    pub fn context(&self) -> String {
        self.context.borrow().clone()
    }

    /// Replaces what it is told of the graph.
    pub fn tell(&self, context: String) {
        self.context.send_if_modified(|told| std::mem::replace(told, context) != *told);
    }

    /// Runs the program once, and calls `ready` when clients reach it. Returns why the run ended.
    pub async fn serve(self: &Rc<Self>, ready: &dyn Fn()) -> Result<Infallible> {
        let (holder, slice) = self.open().await?;
        let (mut room, mut readiness) = (self.shared.room.subscribe(), self.readiness.subscribe());
        let telling = async {
            _ = readiness.wait_for(|readiness| self.is_ready(readiness)).await;
            ready();
            std::future::pending().await
        };
        let Err(cause) = tokio::select! {
            biased;
            never = telling => never,
            _ = room.wait_for(|now| !is_same_network(&now.slice, &slice)) => Err(anyhow!("its room has new addresses")),
            ended = run::once(self, &holder, self.is_inherited.take()) => ended,
        };
        self.readiness.send_modify(|readiness| readiness.healthy = false);
        self.launcher.remove().await;
        Err(cause)
    }

    /// Puts the end of a run in the status. True if it has failed: it is `out_of_tries`, or more would not help.
    pub fn note_end(&self, cause: &anyhow::Error, out_of_tries: bool) -> bool {
        let state = match self.status().state {
            _ if out_of_tries || cause.is::<Unfit>() => State::Failed,
            State::Starting => State::Starting,
            _ => State::Restarting,
        };
        self.trouble(state, cause);
        state == State::Failed
    }

    /// Cuts its connections at once, and then takes away all else that there is of it.
    pub async fn remove(&self) {
        let inherited = self.is_inherited.take().then(|| {
            tracing::info!(service = self.name, "reaping what an earlier run left");
            Rc::new(Holder::new(self))
        });
        // If it never started, its name and its folder may still be another instance's.
        let Some(holder) = self.holder.take().or(inherited) else { return };
        self.note(|status| (status.state, status.addresses) = (State::Stopping, Vec::new()));
        self.close().await;
        let end = async {
            run::stop(&self.link).await;
            self.launcher.remove().await;
        };
        tokio::join!(holder.revoke(), end);
        let folder = self.link.0.clone();
        _ = files::in_turn(move || Ok(std::fs::remove_dir_all(folder)?)).await;
        tracing::info!(service = self.name, "removed");
        self.status.take();
        (self.shared.surroundings.on_change)(&self.name, None);
    }

    /// Readies all that a run needs and that an earlier one has not left.
    async fn open(self: &Rc<Self>) -> Result<(Rc<Holder>, Arc<Slice>)> {
        let (slice, known) = (self.shared.slice(), self.holder.borrow().clone());
        self.note(|status| {
            (status.container, status.adopted) = (self.launcher.container(), false);
            status.restarts += u32::from(known.is_some());
        });
        let holder = known.unwrap_or_else(|| Rc::new(Holder::new(self)));
        self.holder.replace(Some(holder.clone()));
        let is_open = self.addressed.borrow().as_ref().is_some_and(|old| is_same_network(old, &slice));
        if !is_open || self.gateway.borrow().is_empty() {
            self.close().await;
            Record { name: self.name.clone(), program: self.program.clone() }.write(&self.link.0).await?;
            let addresses = self.shared.addresses.choose(&slice, &self.name);
            self.addresses.replace(addresses.clone());
            self.addressed.replace(Some(slice.clone()));
            self.shared.addresses.add(&slice, &addresses).await?;
            let gateway = Gateway::open(&addresses, &self.program.service, &self.link, &self.readiness)?;
            let (this, holder) = (self.clone(), holder.clone());
            self.gateway.borrow_mut().spawn_local(async move {
                tokio::select! {
                    never = holder.certify_gateway(&this), if this.speaks_tls() => never,
                    never = this.tell_of_crowds(&gateway) => never,
                }
            });
        }
        self.readiness.send_modify(|readiness| readiness.withdrawn = false);
        self.note(|status| status.addresses = self.addresses.borrow().clone());
        Ok((holder, slice))
    }

    async fn close(&self) {
        self.gateway.take().shutdown().await;
        self.readiness.send_replace(Readiness::default());
        let Some(slice) = self.addressed.borrow().clone() else { return };
        // Lets the gateway's tasks end, so that clients hear of it from an address that still exists.
        sleep(Duration::from_millis(1)).await;
        let addresses = self.addresses.borrow().clone();
        self.shared.addresses.release(&slice, &addresses).await;
        self.addresses.take();
        self.addressed.take();
    }

    fn speaks_tls(&self) -> bool {
        self.program.service.ports.iter().any(|port| port.tls)
    }

    fn is_ready(&self, readiness: &Readiness) -> bool {
        readiness.healthy && (readiness.tls.is_some() || !self.speaks_tls())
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
    pub(crate) fn warn(&self, warning: String) {
        let Status { warnings, .. } = self.status();
        if !warnings.contains(&warning) && warnings.len() < MOST_WARNINGS {
            tracing::warn!(service = self.name, "{warning}");
            self.note(|status| status.warnings.push(warning));
        }
    }

    /// Changes what connections wait for, and calls the instance ready once they need not.
    pub(crate) fn advance(&self, change: impl FnOnce(&mut Readiness)) {
        self.readiness.send_modify(change);
        let readiness = self.readiness.borrow().clone();
        if readiness.withdrawn {
            self.note(|status| (status.state, status.addresses) = (State::Withdrawn, Vec::new()));
        } else if self.is_ready(&readiness) {
            self.note(|status| (status.state, status.problem) = (State::Ready, None));
        }
    }

    pub(crate) fn trouble(&self, state: State, cause: &anyhow::Error) {
        tracing::warn!(service = self.name, "{cause:#}");
        self.note(|status| (status.state, status.problem) = (state, Some(format!("{cause:#}"))));
    }

    pub(crate) fn status(&self) -> Status {
        self.status.borrow().clone()
    }

    pub(crate) fn note(&self, change: impl FnOnce(&mut Status)) {
        let mut status = self.status();
        change(&mut status);
        status.name.clone_from(&self.name);
        if self.status.replace(status.clone()) != status {
            (self.shared.surroundings.on_change)(&self.name, Some(&status));
        }
    }
}

fn is_same_network(one: &Slice, other: &Slice) -> bool {
    (&one.agent.lan, one.zone) == (&other.agent.lan, other.zone)
}

pub fn milliseconds(since: Instant) -> f64 {
    since.elapsed().as_secs_f64() * 1000.0
}
