//! The agent's end of the socket.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use bifrost_core::Core;
use bifrost_wire::agent_capnp::agent as rpc;
use capnp_rpc::rpc_twoparty_capnp::Side;
use serde::Serialize;
use tokio::sync::broadcast::error::RecvError;
use tokio::sync::{Notify, Semaphore};
use tokio::time::{Instant, sleep};

use super::transport::{VERSION, system};
use crate::agent::Agent;
use crate::identity;
use crate::report::{Happening, News, Settings};
use crate::socket::Listener;

const MOST_CLIENTS: usize = 256;
/// How long `set` waits for federation to store a shared property.
const SHARING: Duration = Duration::from_secs(10);

pub struct Server {
    agent: Rc<RefCell<Agent>>,
    /// Tells the event loop that the next deadline may have moved.
    changed: Rc<Notify>,
}

impl Server {
    pub fn new(agent: Rc<RefCell<Agent>>, changed: Rc<Notify>) -> Self {
        Self { agent, changed }
    }

    pub async fn serve(self, listener: &Listener) {
        let client: rpc::Client = capnp_rpc::new_client(self);
        let seats = Arc::new(Semaphore::new(MOST_CLIENTS));
        while let Ok(seat) = seats.clone().acquire_owned().await {
            let system = system(listener.accept().await, Side::Server, Some(client.client.clone()));
            tokio::task::spawn_local(async move { drop((system.await, seat)) });
        }
    }

    fn change<T>(&self, change: impl FnOnce(&mut Core) -> T) -> T {
        self.changed.notify_one();
        self.agent.borrow_mut().change(change)
    }

    async fn synced(&self) -> Result<()> {
        let synced = self.agent.borrow().synced();
        synced.await
    }

    /// Makes a change that stands whatever the disk does, and waits until it is stored.
    async fn stored<T>(&self, change: impl FnOnce(&mut Core) -> Result<T>) -> Result<T> {
        let report = self.change(change)?;
        self.synced().await.context("it is in force, but a restart would lose it")?;
        Ok(report)
    }

    async fn set_all(&self, path: &str, settings: &[(String, String)]) -> Result<Settings> {
        let pending = self.change(|core| core.set(path, settings))?;
        if let Err(cause) = self.synced().await {
            let undone = self.change(|core| core.undo(&pending));
            return Err(cause.context(if undone {
                "it was not set"
            } else {
                "it is in force, but a restart would lose it"
            }));
        }
        let deadline = Instant::now() + SHARING;
        while Instant::now() < deadline {
            let (settled, federation) =
                (self.agent.borrow().settled(&pending), self.agent.borrow().federation());
            if let Some(settings) = settled {
                if pending.is_shared() {
                    federation.stored().await.context("it is in force, but a restart would lose it")?;
                }
                return Ok(settings);
            }
            sleep(Duration::from_millis(2)).await;
        }
        bail!("the outer name did not take it, or another member set it at once. See `bifrost status`")
    }
}

fn json(report: Result<impl Serialize>) -> capnp::Result<String> {
    text(report.and_then(|report| Ok(serde_json::to_string(&report)?)))
}

fn text(report: Result<String>) -> capnp::Result<String> {
    report.map_err(|error| capnp::Error::failed(format!("{error:#}")))
}

impl rpc::Server for Server {
    async fn hello(self: Rc<Self>, _: rpc::HelloParams, mut results: rpc::HelloResults) -> capnp::Result<()> {
        results.get().set_version(VERSION);
        Ok(())
    }

    async fn status(
        self: Rc<Self>,
        _: rpc::StatusParams,
        mut results: rpc::StatusResults,
    ) -> capnp::Result<()> {
        self.agent.borrow_mut().follow_story();
        json(Ok(self.agent.borrow().status())).map(|report| results.get().set_report(report))
    }

    async fn tree(self: Rc<Self>, _: rpc::TreeParams, mut results: rpc::TreeResults) -> capnp::Result<()> {
        json(Ok(self.agent.borrow().tree())).map(|report| results.get().set_report(report))
    }

    async fn why(self: Rc<Self>, params: rpc::WhyParams, mut results: rpc::WhyResults) -> capnp::Result<()> {
        let report = match params.get()?.get_rule()?.to_str()? {
            "" => json(self.change(Core::why_all)),
            rule => json(self.change(|core| core.explain(rule))),
        };
        report.map(|report| results.get().set_report(report))
    }

    async fn who(self: Rc<Self>, params: rpc::WhoParams, mut results: rpc::WhoResults) -> capnp::Result<()> {
        let place = params.get()?.get_place()?.to_str()?;
        json(self.change(|core| core.who(place))).map(|report| results.get().set_report(report))
    }

    async fn ping(
        self: Rc<Self>,
        params: rpc::PingParams,
        mut results: rpc::PingResults,
    ) -> capnp::Result<()> {
        let neighbour = self.agent.borrow().neighbour(params.get()?.get_name()?.to_str()?);
        let federation = self.agent.borrow().federation();
        let pong = async { federation.ping(&neighbour?).await };
        json(pong.await).map(|report| results.get().set_report(report))
    }

    async fn reading(
        self: Rc<Self>,
        params: rpc::ReadingParams,
        mut results: rpc::ReadingResults,
    ) -> capnp::Result<()> {
        let (outer, member) = (params.get()?.get_outer()?.to_str()?, params.get()?.get_member()?.to_str()?);
        let (federation, member) = {
            let agent = self.agent.borrow();
            (agent.federation(), agent.check_peering(outer).and_then(|()| agent.neighbour(member)))
        };
        json(async { federation.reading(outer, &member?).await }.await)
            .map(|report| results.get().set_report(report))
    }

    async fn watch(self: Rc<Self>, params: rpc::WatchParams, _: rpc::WatchResults) -> capnp::Result<()> {
        let watcher = params.get()?.get_watcher()?;
        let mut happenings = self.agent.borrow().watch();
        let now = |news| Happening { time: self.agent.borrow().now(), news };
        let mut next = now(News::Watching { place: self.agent.borrow().slice().place.clone() });
        loop {
            let mut request = watcher.event_request();
            request.get().set_report(json(Ok(next))?);
            request.send().promise.await?;
            next = match happenings.recv().await {
                Ok(happening) => happening,
                Err(RecvError::Lagged(lines)) => now(News::Skipped { lines }),
                Err(RecvError::Closed) => return Ok(()),
            };
        }
    }

    async fn enter(
        self: Rc<Self>,
        params: rpc::EnterParams,
        mut results: rpc::EnterResults,
    ) -> capnp::Result<()> {
        let (person, at) = (params.get()?.get_person()?.to_str()?, params.get()?.get_at()?.to_str()?);
        let sighted = self.agent.borrow_mut().follow_story();
        let enter = |core: &mut Core| core.enter_as_of(person, at, sighted.unwrap_or(core.now()));
        json(self.stored(enter).await).map(|report| results.get().set_report(report))
    }

    async fn leave(
        self: Rc<Self>,
        params: rpc::LeaveParams,
        mut results: rpc::LeaveResults,
    ) -> capnp::Result<()> {
        let person = params.get()?.get_person()?.to_str()?;
        json(self.stored(|core| Ok(core.leave(person))).await).map(|report| results.get().set_report(report))
    }

    async fn set(self: Rc<Self>, params: rpc::SetParams, mut results: rpc::SetResults) -> capnp::Result<()> {
        let mut settings = Vec::new();
        for setting in params.get()?.get_settings()? {
            settings.push((setting.get_key()?.to_string()?, setting.get_value()?.to_string()?));
        }
        let path = params.get()?.get_path()?.to_str()?;
        json(self.set_all(path, &settings).await).map(|report| results.get().set_report(report))
    }

    async fn backup(
        self: Rc<Self>,
        _: rpc::BackupParams,
        mut results: rpc::BackupResults,
    ) -> capnp::Result<()> {
        json(Ok(self.agent.borrow().backup())).map(|report| results.get().set_report(report))
    }

    async fn restore(
        self: Rc<Self>,
        params: rpc::RestoreParams,
        mut results: rpc::RestoreResults,
    ) -> capnp::Result<()> {
        let backup = params.get()?.get_backup()?.to_str()?;
        let restored = self.stored(|core| core.restore(serde_json::from_str(backup)?)).await;
        json(restored).map(|report| results.get().set_report(report))
    }

    async fn query(
        self: Rc<Self>,
        params: rpc::QueryParams,
        mut results: rpc::QueryResults,
    ) -> capnp::Result<()> {
        let query =
            serde_json::from_str(params.get()?.get_request()?.to_str()?).context("that is not a query");
        json(query.and_then(|query| self.agent.borrow_mut().query(&query)))
            .map(|report| results.get().set_report(report))
    }

    async fn capability(
        self: Rc<Self>,
        params: rpc::CapabilityParams,
        mut results: rpc::CapabilityResults,
    ) -> capnp::Result<()> {
        let request = params.get()?.get_request()?.to_str()?;
        json(self.stored(|core| core.capability(request, identity::secret()?)).await)
            .map(|report| results.get().set_report(report))
    }

    async fn guest(
        self: Rc<Self>,
        params: rpc::GuestParams,
        mut results: rpc::GuestResults,
    ) -> capnp::Result<()> {
        let reply = self.agent.borrow().guest(params.get()?.get_request()?.to_str()?);
        text(reply).map(|report| results.get().set_report(report))
    }
}
