//! The command's end of the socket. Every call blocks, and gives a report as JSON.

use std::cell::RefCell;
use std::io::ErrorKind;
use std::path::Path;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use bifrost_wire::agent_capnp::{agent, watcher};
use capnp_rpc::rpc_twoparty_capnp::Side;
use tokio::runtime::Runtime;
use tokio::task::LocalSet;

use super::transport::{VERSION, system};

const PATIENCE: Duration = Duration::from_secs(60);

/// A connection to an agent.
pub struct Client {
    agent: agent::Client,
    tasks: LocalSet,
    runtime: Runtime,
}

/// Sends a request that the block fills in, and gives the `report` of its results.
macro_rules! report {
    ($client:ident.$request:ident $(, |$params:ident| $fill:block)?) => {{
        #[allow(unused_mut)]
        let mut request = $client.agent.$request();
        $({
            let mut $params = request.get();
            $fill
        })?
        Ok($client.wait(request.send().promise)?.get()?.get_report()?.to_string()?)
    }};
}

impl Client {
    /// Connects to the agent that listens on `socket`.
    pub fn connect(socket: &Path) -> Result<Self> {
        let stream = crate::socket::connect(socket).map_err(|error| {
            let remedy = match error.kind() {
                ErrorKind::PermissionDenied => "Run this as the agent's user, or with sudo",
                _ => "Start one with `bifrost agent`, or name its socket with `--socket`",
            };
            anyhow!("no agent answers on {}: {error}. {remedy}", socket.display())
        })?;
        stream.set_nonblocking(true)?;
        let (runtime, tasks) =
            (tokio::runtime::Builder::new_current_thread().enable_all().build()?, LocalSet::new());
        let stream = runtime.block_on(async { tokio::net::UnixStream::from_std(stream) })?;
        let mut system = system(stream, Side::Client, None);
        let agent: agent::Client = system.bootstrap(Side::Server);
        tasks.spawn_local(system);
        let client = Self { agent, tasks, runtime };
        let version = client.wait(client.agent.hello_request().send().promise)?.get()?.get_version();
        ensure!(version >= VERSION, "the agent is of an older release than this command. Restart it");
        Ok(client)
    }

    /// A [`Status`](crate::report::Status).
    pub fn status(&self) -> Result<String> {
        report!(self.status_request)
    }

    /// The agent's graph, as a graph file.
    pub fn tree(&self) -> Result<String> {
        report!(self.tree_request)
    }

    /// An [`Explanation`](crate::report::Explanation) of a rule or a person, or with None a list that has every rule.
    pub fn why(&self, rule: Option<&str>) -> Result<String> {
        report!(self.why_request, |params| { params.set_rule(rule.unwrap_or_default()) })
    }

    /// A [`RollCall`](crate::report::RollCall) of a place, or with None of the agent's own.
    pub fn who(&self, place: Option<&str>) -> Result<String> {
        report!(self.who_request, |params| { params.set_place(place.unwrap_or_default()) })
    }

    /// A [`Pong`](crate::federation::Pong) from the neighbour that owns `name`.
    pub fn ping(&self, name: &str) -> Result<String> {
        report!(self.ping_request, |params| { params.set_name(name) })
    }

    /// Records a sighting, and gives a [`Movement`](crate::report::Movement).
    pub fn enter(&self, person: &str, at: Option<&str>) -> Result<String> {
        report!(self.enter_request, |params| {
            params.set_person(person);
            params.set_at(at.unwrap_or_default());
        })
    }

    /// Clears a sighting, and gives a [`Movement`](crate::report::Movement).
    pub fn leave(&self, person: &str) -> Result<String> {
        report!(self.leave_request, |params| { params.set_person(person) })
    }

    /// Sets properties together, and gives their [`Settings`](crate::report::Settings).
    pub fn set(&self, path: &str, settings: &[(String, String)]) -> Result<String> {
        report!(self.set_request, |params| {
            params.set_path(path);
            let mut list = params.init_settings(settings.len().try_into()?);
            for (at, (key, value)) in (0..).zip(settings) {
                list.reborrow().get(at).set_key(key);
                list.reborrow().get(at).set_value(value);
            }
        })
    }

    /// A [`Backup`](crate::report::Backup).
    pub fn backup(&self) -> Result<String> {
        report!(self.backup_request)
    }

    /// Replaces the declared facts with a backup's, and gives what was [`Restored`](crate::report::Restored).
    pub fn restore(&self, backup: &str) -> Result<String> {
        report!(self.restore_request, |params| { params.set_backup(backup) })
    }

    /// Answers a spatial query.
    pub fn query(&self, query: &str) -> Result<String> {
        report!(self.query_request, |params| { params.set_request(query) })
    }

    /// What a member last showed, as a [`Reading`](crate::federation::Reading).
    pub fn reading(&self, outer: &str, member: &str) -> Result<String> {
        report!(self.reading_request, |params| {
            params.set_outer(outer);
            params.set_member(member)
        })
    }

    /// Makes or withdraws a guest's pass.
    pub fn guest(&self, request: &str) -> Result<String> {
        report!(self.guest_request, |params| { params.set_request(request) })
    }

    /// Makes a [`CapabilityCall`](crate::report::CapabilityCall).
    pub fn capability(&self, request: &str) -> Result<String> {
        report!(self.capability_request, |params| { params.set_request(request) })
    }

    /// Gives each [`Happening`](crate::report::Happening) to `each`, until that fails or the agent stops.
    pub fn watch(&self, each: impl FnMut(&str) -> Result<()> + 'static) -> Result<()> {
        let mut request = self.agent.watch_request();
        request.get().set_watcher(capnp_rpc::new_client(Watcher(RefCell::new(each))));
        self.tasks.block_on(&self.runtime, request.send().promise).map(drop).map_err(plain)
    }

    fn wait<T>(&self, reply: impl Future<Output = capnp::Result<T>>) -> Result<T> {
        let reply = self.tasks.block_on(&self.runtime, async { tokio::time::timeout(PATIENCE, reply).await });
        reply
            .map_err(|_| anyhow!("the agent did not answer in {} s. See its log", PATIENCE.as_secs()))?
            .map_err(plain)
    }
}

fn plain(error: capnp::Error) -> anyhow::Error {
    match error.kind {
        capnp::ErrorKind::Disconnected => anyhow!("the agent has stopped"),
        _ if error.extra.is_empty() => error.into(),
        _ => {
            anyhow!("{}", error.extra.trim_start_matches("remote exception: ").trim_start_matches("Failed: "))
        }
    }
}

struct Watcher<F>(RefCell<F>);

impl<F: FnMut(&str) -> Result<()> + 'static> watcher::Server for Watcher<F> {
    async fn event(
        self: Rc<Self>,
        params: watcher::EventParams,
        _: watcher::EventResults,
    ) -> capnp::Result<()> {
        (self.0.borrow_mut())(params.get()?.get_report()?.to_str()?)
            .map_err(|error| capnp::Error::failed(error.to_string()))
    }
}
