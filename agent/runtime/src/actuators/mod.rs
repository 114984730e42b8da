//! Effects on real devices. Each has its undo on the disk before it fires, so no crash leaves one standing.

mod call;
mod lane;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::Result;
use bifrost_core::DeviceCall as Deed;
use bifrost_names::NameService;
use bifrost_rules::Effect;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::task::{JoinSet, LocalSet};

use self::lane::Lane;
use crate::health::Warning;

/// An agent that is stopping waits this long for its undos. The next one makes those that are left.
const LAST_WAIT: Duration = Duration::from_secs(3);

/// Makes and undoes device effects, on a thread of its own. Dropping it undoes them all.
pub struct Actuators {
    wanted: Option<watch::Sender<Option<Wanted>>>,
    warnings: Warnings,
    thread: Option<JoinHandle<()>>,
}

/// An effect has been made, or has failed for good.
pub struct Event {
    pub effect: Effect,
    pub failure: Option<String>,
}

type Wanted = BTreeMap<Effect, Deed>;
/// By the file of the deed that each is about.
type Warnings = Arc<Mutex<BTreeMap<PathBuf, Warning>>>;

struct Shared {
    state: PathBuf,
    folder: PathBuf,
    names: NameService,
    warnings: Warnings,
    on_event: Box<dyn Fn(Event) + Send>,
    /// A lane takes itself out of here once it has nothing to do or to undo.
    lanes: RefCell<BTreeMap<String, watch::Sender<Wanted>>>,
}

impl Actuators {
    /// Nothing is undone before the first [`Actuators::want`], which may well want it still.
    pub fn start(
        state: &Path,
        names: NameService,
        on_event: impl Fn(Event) + Send + 'static,
    ) -> Result<Self> {
        let (state, folder, warnings) = (state.to_owned(), state.join("effects"), Warnings::default());
        let standing = standing(&folder, &warnings);
        let (wanted, following) = watch::channel(None);
        let (on_event, lanes) = (Box::new(on_event), RefCell::default());
        let shared = Shared { state, folder, names, warnings: warnings.clone(), on_event, lanes };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let thread = std::thread::Builder::new().name("actuators".into()).spawn(move || {
            LocalSet::new().block_on(&runtime, run(following, standing, Rc::new(shared)));
            runtime.shutdown_background();
        })?;
        Ok(Self { wanted: Some(wanted), warnings, thread: Some(thread) })
    }

    pub fn want(&self, deeds: Wanted) {
        if let Some(wanted) = &self.wanted {
            wanted.send_if_modified(|wanted| wanted.replace(deeds) != *wanted);
        }
    }

    pub fn warnings(&self) -> Vec<Warning> {
        self.warnings.lock().values().cloned().collect()
    }
}

impl Drop for Actuators {
    fn drop(&mut self) {
        self.wanted = None;
        _ = self.thread.take().map(JoinHandle::join);
    }
}

/// The deeds that an earlier run of the agent may have done, and did not undo.
fn standing(folder: &Path, warnings: &Warnings) -> Vec<(PathBuf, Deed)> {
    let files = std::fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    let read = |file: PathBuf| match bifrost_host::files::read_record(&file) {
        Ok(deed) => Some((file, deed?)),
        Err(cause) => {
            let problem = format!("an effect on a device may still stand: {cause:#}");
            warnings
                .lock()
                .insert(file, Warning::new(problem, "check the devices, delete the file and restart"));
            None
        }
    };
    files.filter(|file| file.extension().is_some_and(|it| it == "json")).filter_map(read).collect()
}

async fn run(
    mut wanted: watch::Receiver<Option<Wanted>>,
    mut standing: Vec<(PathBuf, Deed)>,
    shared: Rc<Shared>,
) {
    let mut tasks = JoinSet::new();
    while wanted.changed().await.is_ok() {
        let all = wanted.borrow_and_update().clone().unwrap_or_default();
        let mut lanes = shared.lanes.borrow_mut();
        let names: Vec<String> =
            standing.iter().map(|(_, deed)| deed).chain(all.values()).map(call::lane).collect();
        for name in names {
            lanes.entry(name.clone()).or_insert_with(|| {
                let (sender, wanted) = watch::channel(Wanted::new());
                let own = standing.extract_if(.., |(_, deed)| call::lane(deed) == name);
                tasks.spawn_local(Lane::new(shared.clone(), own).run(name, wanted));
                sender
            });
        }
        for (name, sender) in lanes.iter() {
            let own = all.iter().filter(|(_, deed)| call::lane(deed) == *name);
            let own: Wanted = own.map(|(effect, deed)| (effect.clone(), deed.clone())).collect();
            sender.send_if_modified(|wanted| std::mem::replace(wanted, own) != *wanted);
        }
        while tasks.try_join_next().is_some() {}
    }
    shared.lanes.borrow().values().for_each(|lane| drop(lane.send_replace(Wanted::new())));
    _ = tokio::time::timeout(LAST_WAIT, tasks.join_all()).await;
}
