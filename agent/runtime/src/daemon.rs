//! The agent's process: its state folder, its event loop and its end.

use std::cell::RefCell;
use std::fs::DirBuilder;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result};
use bifrost_core::Input;
use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::Notify;
use tokio::time::{MissedTickBehavior, interval, sleep};

use crate::agent::{Agent, Inbox, Started};
use crate::api::Api;
use crate::console::Console;
use crate::federation::Boot;
use crate::heap::Heap;
use crate::home_assistant::HomeAssistant;
use crate::metrics::Metrics;
use crate::rpc::Server;
use crate::socket::Listener;

/// It is also the longest that a step of the clock goes unnoticed by a timed grant.
const HEALTH_EVERY: Duration = Duration::from_secs(2);
/// By when federation's status shows a new peer, and so may show the agent to be well.
const REPORTED_WITHIN: Duration = Duration::from_millis(120);

/// Runs an agent, which answers on `socket`, until SIGTERM or SIGINT.
pub fn run(boot: Boot, socket: &Path) -> Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(&boot.state).with_context(|| {
        format!(
            "cannot make the state folder {}; run as root, or choose one with `--state`",
            boot.state.display()
        )
    })?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let (mut terminate, mut interrupt) = {
        let _entered = runtime.enter();
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?)
    };
    let inbox = Inbox::new();
    let agent = {
        let _entered = runtime.enter();
        Rc::new(RefCell::new(assemble(boot, &inbox)?))
    };
    abort_on_panic();
    bifrost_aperture::run_promptly();

    let tasks = tokio::task::LocalSet::new();
    let served = tasks.block_on(&runtime, async {
        let listener = Listener::bind(socket)?;
        let changed = Rc::new(Notify::new());
        let serving = async {
            match &listener {
                Some(listener) => Server::new(agent.clone(), changed.clone()).serve(listener).await,
                None => std::future::pending().await,
            }
        };
        tracing::info!(place = agent.borrow().slice().place, socket = %socket.display(), "the agent is running");
        tell_systemd(NotifyState::Ready);
        tokio::select! {
            () = serving => {}
            () = react(&agent, &inbox, &changed) => {}
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
        Ok(())
    });
    drop(tasks);
    if let Some(agent) = Rc::into_inner(agent) {
        agent.into_inner().stop();
    }
    served
}

fn assemble(boot: Boot, inbox: &Inbox) -> Result<Agent> {
    let state = boot.state.clone();
    let Started { mut agent, slice, identity, history } = Agent::start(boot, inbox)?;
    agent.attach(Api::start(slice.agent.api, &state, &identity, inbox)?);
    agent.attach(Console::start(&slice, &state, inbox, history)?);
    agent.attach(HomeAssistant::start(&slice, &state, inbox));
    agent.attach(Metrics::start(&slice, inbox));
    Ok(agent)
}

/// Does nothing unless systemd has started the agent.
fn tell_systemd(state: NotifyState) {
    if let Err(error) = sd_notify::notify(&[state]) {
        tracing::debug!(%error, "systemd does not listen");
    }
}

/// A part that has died could leave an aperture open. A dead agent's wall lets nothing cross.
fn abort_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        if std::thread::current().name() != Some(crate::api::THREAD) && !bifrost_services::is_contained() {
            std::process::abort();
        }
    }));
}

async fn react(agent: &RefCell<Agent>, inbox: &Inbox, changed: &Notify) {
    let (mut health, mut heap) = (interval(HEALTH_EVERY), Heap::default());
    health.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        let wait = agent.borrow().until_timeout();
        tokio::select! {
            event = inbox.next() => {
                event(&mut agent.borrow_mut());
                if agent.borrow_mut().take_new_peer() {
                    health.reset_after(REPORTED_WITHIN);
                }
            }
            () = sleep(wait.unwrap_or_default()), if wait.is_some() => agent.borrow_mut().handle(Input::Timeout),
            () = changed.notified() => {}
            _ = health.tick() => {
                agent.borrow_mut().check_health();
                // From this loop, since a core that hangs could not shut an aperture.
                tell_systemd(NotifyState::Watchdog);
                heap.tidy(agent.borrow().slice());
            }
        }
        // A busy inbox must not keep a visitor's sighting waiting on the socket.
        tokio::task::yield_now().await;
    }
}
