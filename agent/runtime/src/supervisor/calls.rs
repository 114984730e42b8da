//! One effect on a device. Its undo is on the disk before it fires, so no crash leaves it standing.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::path::{Path, PathBuf};
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use bifrost_core::{Call, DeviceCall};
use bifrost_host::{digest, files};
use bifrost_names::NameService;
use tokio::sync::{Semaphore, oneshot};
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use super::events::Reports;
use super::home_assistant::NoSuchEntity;
use super::policy::Resource;
use super::send::{RENEW_EVERY, Sender};
use crate::health::Warning;

/// How long a call that may be protecting someone waits for its undo to be written.
const WRITING: Duration = Duration::from_secs(1);
/// How long a call may wait behind others to the same server before that counts as a failed try.
const QUEUEING: Duration = Duration::from_secs(30);
/// How long an undo waits for its own call, if that is still under way.
const GRACE: Duration = Duration::from_millis(250);
/// How long a device may take to show that it has acted on a call that it has answered.
const SETTLING: Duration = Duration::from_secs(3);
/// The small servers in devices take only a few connections at once.
const UNDOS_AT_ONCE: usize = 4;

/// What all effects on devices share.
pub struct Devices {
    sender: Sender,
    folder: PathBuf,
    reports: Reports,
    /// By declared effect and server.
    queues: RefCell<BTreeMap<String, Weak<Queues>>>,
    /// For each undo, how many effects may be in force and are not ending.
    in_force: RefCell<BTreeMap<String, usize>>,
    /// The undos that an effect which found its device has left to the others in force.
    owed: RefCell<BTreeSet<String>>,
}

/// Calls are made one at a time, so that they arrive in order. Undos never wait behind them.
struct Queues {
    calls: Arc<Semaphore>,
    undos: Semaphore,
}

pub struct Effect {
    devices: Rc<Devices>,
    record: Rc<DeviceCall>,
    id: String,
    /// Equal for effects that one call takes back, as with two guests at one door.
    undo_id: String,
    file: PathBuf,
    queues: Rc<Queues>,
    /// Whether it gives access, and so must not fire unless its undo is on the disk.
    grants: Cell<bool>,
    /// Whether its file may exist.
    written: Cell<bool>,
    stage: Cell<Stage>,
    /// Whether some call may have found its device. A misspelt entity leaves nothing to undo.
    found: Rc<Cell<bool>>,
    /// The last call, which goes on if the run is dropped, and a channel that closes once it is answered.
    flight: Cell<Option<(JoinHandle<()>, oneshot::Receiver<()>)>>,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Unmade,
    InForce,
    Ending,
}

impl Devices {
    pub fn new(state: &Path, names: NameService, reports: Reports) -> Rc<Self> {
        let (sender, folder) = (Sender { state: state.to_owned(), names }, state.join("effects"));
        let (queues, in_force, owed) = Default::default();
        Rc::new(Self { sender, folder, reports, queues, in_force, owed })
    }

    pub fn effect(self: &Rc<Self>, record: DeviceCall) -> Effect {
        let (id, queue) = (id_of(&record), format!("{} {}", record.name, server(&record.undo)));
        let known = self.queues.borrow().get(&queue).and_then(Weak::upgrade);
        let queues = known.unwrap_or_else(|| {
            let fresh =
                Rc::new(Queues { calls: Semaphore::new(1).into(), undos: Semaphore::new(UNDOS_AT_ONCE) });
            self.queues.borrow_mut().retain(|_, queues| queues.strong_count() > 0);
            self.queues.borrow_mut().insert(queue, Rc::downgrade(&fresh));
            fresh
        });
        Effect {
            devices: self.clone(),
            undo_id: id_of(&(&record.name, &record.undo)),
            file: self.folder.join(format!("{id}.json")),
            grants: (!record.protects).into(),
            record: record.into(),
            written: false.into(),
            stage: Stage::Unmade.into(),
            found: Rc::default(),
            flight: None.into(),
            id,
            queues,
        }
    }

    /// The effects that an earlier run of the agent may have made, and did not undo.
    pub fn leftovers(self: &Rc<Self>) -> Vec<Effect> {
        let unknown = |path: &Path, cause: anyhow::Error| {
            let problem = format!("an effect on a device may still stand: {cause:#}");
            let warning = Warning::new(problem, "check the devices, delete the file and restart");
            self.reports.warning(&path.to_string_lossy(), Some(warning));
        };
        let listing = std::fs::read_dir(&self.folder).and_then(|all| all.map(|it| Ok(it?.path())).collect());
        let paths: Vec<PathBuf> = listing.unwrap_or_else(|cause| {
            if cause.kind() != std::io::ErrorKind::NotFound {
                unknown(&self.folder, anyhow::anyhow!("cannot read {}: {cause}", self.folder.display()));
            }
            Vec::new()
        });
        let mut found: BTreeMap<String, Effect> = BTreeMap::new();
        for file in paths.into_iter().filter(|path| path.extension().is_some_and(|it| it == "json")) {
            match files::read_record(&file) {
                Ok(None) => {}
                Err(cause) => unknown(&file, cause),
                // It is known by what it holds, since another release may have named the file otherwise.
                Ok(Some(record)) if !found.contains_key(&id_of(&record)) => {
                    let effect = Effect { file, written: true.into(), ..self.effect(record) };
                    effect.found.set(true);
                    effect.advance(Stage::InForce);
                    found.insert(effect.id(), effect);
                }
                Ok(Some(_)) => drop(files::in_turn(move || Ok(files::remove(&file)?))),
            }
        }
        found.into_values().collect()
    }
}

impl Resource for Effect {
    const LONGEST_PAUSE: Duration = Duration::from_secs(5);

    fn id(&self) -> String {
        self.id.clone()
    }

    fn claims(&self) -> Vec<String> {
        let DeviceCall { name, place, undo, .. } = &*self.record;
        vec![self.undo_id.clone(), format!("{name} {} {place}", server(undo))]
    }

    async fn run(&self, works: &dyn Fn()) -> Result<Infallible> {
        if self.stage.get() == Stage::Unmade {
            self.write_undo().await?;
        }
        self.advance(Stage::InForce);
        loop {
            self.call().await.inspect_err(|cause| tracing::warn!(effect = self.record.name, "{cause:#}"))?;
            works();
            if !matches!(self.record.call, Call::Wall { .. }) {
                return std::future::pending().await;
            }
            sleep(RENEW_EVERY).await;
        }
    }

    async fn stop(&self) -> Result<(), Warning> {
        if self.stage.get() != Stage::Unmade {
            self.advance(Stage::Ending);
            if let Some((mut call, answered)) = self.flight.take()
                && timeout(GRACE, &mut call).await.is_err()
            {
                // The undo goes now. The call may yet overtake it, so it goes again below, and that one counts.
                let late = async {
                    _ = answered.await;
                    _ = timeout(SETTLING, &mut call).await;
                };
                _ = tokio::join!(self.undo(), late);
                call.abort();
            }
            self.undo().await.map_err(|cause| {
                let DeviceCall { name, place, .. } = &*self.record;
                Warning::new(
                    format!("the effect `{name}` at {place} is not undone yet: {cause:#}"),
                    format!(
                        "mend the device; to give up, delete {} and restart the agent",
                        self.file.display()
                    ),
                )
            })?;
            self.advance(Stage::Unmade);
            tracing::info!(effect = self.record.name, place = self.record.place, "undone");
        }
        self.devices.reports.warning(&self.file.to_string_lossy(), None);
        if self.written.take() {
            // Nothing waits for this. A file that stays only has the next run of the agent undo it again.
            let file = self.file.clone();
            drop(files::in_turn(move || {
                Ok(files::remove(&file).inspect_err(|cause| tracing::warn!("{}: {cause}", file.display()))?)
            }));
        }
        Ok(())
    }

    fn update(&self, newer: &Self) {
        self.grants.set(newer.grants.get());
    }
}

impl Effect {
    async fn write_undo(&self) -> Result<()> {
        self.written.set(true);
        let (file, record) = (self.file.clone(), DeviceCall::clone(&self.record));
        let writing = files::in_turn(move || files::write_record(&file, &record, true));
        if self.grants.get() {
            return writing.await;
        }
        // A microphone is muted even if the card is slow or read-only.
        if let Ok(Err(cause)) = timeout(WRITING, writing).await {
            let problem = format!("the effect `{}` would outlast a crash: {cause:#}", self.record.name);
            let warning = Warning::new(problem, "free some disk space, or replace the card");
            self.devices.reports.warning(&self.file.to_string_lossy(), Some(warning));
        }
        Ok(())
    }

    async fn call(&self) -> Result<()> {
        let turn = timeout(QUEUEING, self.queues.calls.clone().acquire_owned()).await;
        let turn = turn.ok().context("its server is still busy with earlier calls")??;
        let ((unanswered, answered), (tell, outcome)) = (oneshot::channel(), oneshot::channel());
        let (devices, record, found) = (self.devices.clone(), self.record.clone(), self.found.clone());
        let was_found = found.replace(true);
        let call = tokio::task::spawn_local(async move {
            let made = devices.sender.make(&record.call, false, (turn, unanswered)).await;
            found.set(was_found || !made.as_ref().is_err_and(|cause| cause.is::<NoSuchEntity>()));
            _ = tell.send(made);
        });
        self.flight.set(Some((call, answered)));
        outcome.await?
    }

    async fn undo(&self) -> Result<()> {
        let turn = self.queues.undos.acquire().await?;
        let Devices { in_force, owed, sender, .. } = &*self.devices;
        if owed.borrow_mut().remove(&self.undo_id) {
            self.found.set(true);
        }
        // With two guests at one door, it locks when the last has gone.
        if in_force.borrow().contains_key(&self.undo_id) {
            owed.borrow_mut().extend(self.found.get().then(|| self.undo_id.clone()));
            return Ok(());
        }
        match sender.make(&self.record.undo, true, turn).await {
            Err(cause) if cause.is::<NoSuchEntity>() && !self.found.get() => Ok(()),
            undone => undone,
        }
    }

    fn advance(&self, stage: Stage) {
        let mut in_force = self.devices.in_force.borrow_mut();
        let others = in_force.remove(&self.undo_id).unwrap_or(0);
        let others = others - usize::from(self.stage.replace(stage) == Stage::InForce);
        let all = others + usize::from(stage == Stage::InForce);
        in_force.extend((all > 0).then(|| (self.undo_id.clone(), all)));
    }
}

fn id_of(value: &impl serde::Serialize) -> String {
    digest(&serde_json::to_string(value).unwrap_or_default())
}

fn server(call: &Call) -> &str {
    match call {
        Call::Http(http) => http.url.split('/').nth(2).unwrap_or_default(),
        Call::Mqtt { broker, .. } => &broker.host,
        Call::Wall { lan, .. } => lan,
    }
}
