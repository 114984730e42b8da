//! The agent's web console: a thread that sleeps until a page is open, and then keeps its board current.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use bifrost_console::{Board, Server};
use bifrost_topology::{Console as Settings, Slice};
use parking_lot::Mutex;
use tokio::sync::broadcast::Receiver;
use tokio::sync::broadcast::error::TryRecvError;
use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout};

use crate::agent::{Frontend, Inbox};
use crate::health::Warning;
use crate::replica::Replica;
use crate::report::{ConsoleStatus, Happening, Status};
use crate::secrets;

/// Traffic and timers change with no news of it.
const REPORT_EVERY: Duration = Duration::from_secs(1);
const LEAST_PAUSE: Duration = Duration::from_millis(50);
/// After a report, the core is left alone for this many times as long as the report took it.
const RESPITE: u32 = 50;
const RETRY: Duration = Duration::from_secs(5);

/// None while it is off, or starting.
type Standing = Mutex<Option<Result<ConsoleStatus, Warning>>>;

/// The handle on the console's thread, which ends when this is dropped.
pub struct Console {
    settings: watch::Sender<Settings>,
    standing: Arc<Standing>,
}

impl Frontend for Console {
    fn configure(&mut self, slice: &Slice) {
        let new = &slice.agent.console;
        self.settings.send_if_modified(|old| std::mem::replace(old, new.clone()) != *new);
    }

    fn warning(&self) -> Option<Warning> {
        self.standing.lock().clone()?.err()
    }

    fn describe(&self, status: &mut Status) {
        status.console = self.standing.lock().clone().and_then(Result::ok);
    }
}

impl Console {
    /// `history` is not read until a page opens, when what it has kept becomes the recent events.
    pub fn start(slice: &Slice, state: &Path, inbox: &Inbox, history: Receiver<Happening>) -> Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let (settings, changes) = watch::channel(slice.agent.console.clone());
        let standing = Arc::new(Standing::default());
        let feed = Feed { place: slice.place.clone(), board: Board::default(), inbox: inbox.clone() };
        let port = Port {
            state: std::path::absolute(state)?,
            board: feed.board.clone(),
            standing: standing.clone(),
        };
        let run = move || {
            runtime.block_on(async {
                tokio::select! {
                    () = port.keep(changes) => {}
                    _ = feed.keep(history) => {}
                }
            })
        };
        std::thread::Builder::new().name("console".into()).spawn(run).context("cannot start the console")?;
        Ok(Self { settings, standing })
    }
}

struct Port {
    state: PathBuf,
    board: Board,
    standing: Arc<Standing>,
}

impl Port {
    async fn keep(&self, mut changes: watch::Receiver<Settings>) {
        loop {
            let settings = changes.borrow_and_update().clone();
            *self.standing.lock() = None;
            tokio::select! {
                _ = self.serve_or_warn(&settings), if !settings.off => {}
                changed = changes.changed() => if changed.is_err() { return },
            }
        }
    }

    async fn serve_or_warn(&self, settings: &Settings) -> Infallible {
        loop {
            if let Err(cause) = self.serve(settings).await {
                let remedy = "free its address, or mend the agent's `console` and its files";
                *self.standing.lock() =
                    Some(Err(Warning::new(format!("there is no console: {cause:#}"), remedy)));
            }
            sleep(RETRY).await;
        }
    }

    async fn serve(&self, settings: &Settings) -> Result<()> {
        let token_file = self.state.join("console.token");
        let token = Box::new({
            let file = token_file.clone();
            move || secrets::line(&file)
        });
        let (board, hosts) = (self.board.clone(), settings.hosts.clone());
        let mut server = Server { board, token, hosts, tls: None, cast: None };
        if let Some((chain, key)) = &settings.tls {
            let (chain, key) = (self.state.join(chain), self.state.join(key));
            bifrost_host::tls::server(&chain, &key)?;
            server.tls = Some(Box::new(move || bifrost_host::tls::server(&chain, &key)));
        }
        let wanted = settings.listen.map_or_else(|| "loopback".to_owned(), |address| address.to_string());
        let listener = bifrost_console::bind(settings.listen)
            .await
            .with_context(|| format!("cannot listen on {wanted}"))?;
        let url = bifrost_console::url(&server, listener.local_addr()?);
        *self.standing.lock() = Some(Ok(ConsoleStatus { url, token_file }));
        server.serve(listener).await;
        Ok(())
    }
}

/// Each method gives None once the agent is stopping.
struct Feed {
    place: String,
    board: Board,
    inbox: Inbox,
}

impl Feed {
    async fn keep(&self, mut history: Receiver<Happening>) -> Option<()> {
        loop {
            self.board.watched().await;
            let stirred = Notify::new();
            tokio::select! {
                drawn = self.draw(&mut history, &stirred) => drawn?,
                reported = self.report(&stirred) => reported?,
            }
        }
    }

    async fn draw(&self, history: &mut Receiver<Happening>, stirred: &Notify) -> Option<()> {
        let mut replica = Replica::new(&self.inbox);
        loop {
            let began = Instant::now();
            self.board.draw(&self.place, replica.graph().await?);
            self.note(history);
            sleep(LEAST_PAUSE.max(began.elapsed() * 3)).await;
            replica.stirred().await;
            stirred.notify_one();
        }
    }

    fn note(&self, history: &mut Receiver<Happening>) {
        let mut latest = VecDeque::new();
        for _ in 0..history.len() {
            match history.try_recv() {
                Ok(happening) => latest.push_back(happening),
                Err(TryRecvError::Lagged(_)) => {}
                Err(_) => break,
            }
        }
        let earlier = latest.len().saturating_sub(Board::EVENTS);
        latest.iter().skip(earlier).for_each(|happening| self.board.note(&self.place, happening));
    }

    /// Reports until the last page closes.
    async fn report(&self, stirred: &Notify) -> Option<()> {
        while !self.board.rest() {
            let (status, rules) = (self.inbox)
                .ask(|agent| {
                    let rules = agent.engine().program().rules().map(|(rule, _)| rule.to_owned());
                    (agent.status(), rules.collect::<Vec<_>>())
                })
                .await?;
            let (mut whys, mut took) = (Vec::new(), Duration::ZERO);
            // One at a time, so that a sighting waits for one explanation at most.
            for rule in rules {
                let timed = move |agent: &mut crate::agent::Agent| {
                    let began = Instant::now();
                    (agent.change(|core| core.why(&rule)), began.elapsed())
                };
                let (why, time) = self.inbox.ask(timed).await?;
                whys.extend(why);
                took += time;
            }
            self.board.report(&self.place, &status, &whys);
            sleep(LEAST_PAUSE.max(took * RESPITE)).await;
            drop(timeout(REPORT_EVERY - LEAST_PAUSE, stirred.notified()).await);
        }
        Some(())
    }
}
