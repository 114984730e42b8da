//! The one policy for resources that take time to start and stop: their order, their retries, their reports.
//!
//! Each has a task of its own, so none waits for another unless both claim the same thing. Then the one that is
//! leaving goes first. A stop is tried until it works.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Result, bail};
use bifrost_core::{Key, State};
use bifrost_host::Backoff;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, timeout};
use tracing::{Instrument, Span};

use super::events::Reports;
use crate::health::Warning;

const FIRST_PAUSE: Duration = Duration::from_millis(150);
/// A resource has failed once this many starts in a row have. It is still tried for as long as it is wanted.
const TRIES: u32 = 3;

/// What each kind knows: how to start and stop one resource.
pub trait Resource: 'static {
    /// The longest pause between two tries.
    const LONGEST_PAUSE: Duration;

    /// Equal for two resources that are the same in all that takes a restart to change.
    fn id(&self) -> String;

    /// What it needs to itself while it stops. No other resource with one of these claims starts meanwhile.
    fn claims(&self) -> Vec<String>;

    /// Starts it, calls `works` once it does, and ends only when it no longer does. It is dropped before a stop.
    async fn run(&self, works: &dyn Fn()) -> Result<Infallible>;

    /// Takes away all that any run made. It is never cut short, and another run may follow it.
    async fn stop(&self) -> Result<(), Warning>;

    /// Takes what a newer wish with the same id changes.
    fn update(&self, newer: &Self);

    /// Hears why a run ended, and whether that was the last of its tries. True if it has now failed.
    fn has_failed(&self, _cause: &anyhow::Error, out_of_tries: bool) -> bool {
        out_of_tries
    }
}

/// All resources of one kind that are wanted, or not gone yet.
pub struct Supervised<R> {
    by_id: RefCell<BTreeMap<String, Rc<Entry<R>>>>,
    by_key: RefCell<BTreeMap<Key, Rc<Entry<R>>>>,
    /// Each claim of a resource that is no longer wanted, with that resource's id.
    leaving: RefCell<BTreeSet<(String, String)>>,
    /// A stop has ended, well or not.
    stopped: Notify,
    reports: Reports,
}

struct Entry<R> {
    id: String,
    resource: R,
    /// The keys that want it. Two effects can come to the same call.
    keys: watch::Sender<BTreeSet<Key>>,
    /// What those keys were last told.
    state: RefCell<Option<State>>,
    /// Why its last stop failed.
    stuck: RefCell<Option<String>>,
    /// The event that last wanted or withdrew it, under which its work is logged.
    cause: RefCell<Span>,
}

impl<R: Resource> Supervised<R> {
    pub fn new(reports: Reports) -> Rc<Self> {
        let (by_id, by_key, leaving, stopped) = Default::default();
        Rc::new(Self { by_id, by_key, leaving, stopped, reports })
    }

    /// Takes on what an earlier run of the agent left. It is stopped unless it is wanted before the next await.
    pub fn inherit(self: &Rc<Self>, resource: R) {
        self.mark_leaving(&self.entry(resource), true);
    }

    /// Makes `resource` the one for `key`, in place of any other.
    pub fn want(self: &Rc<Self>, key: Key, resource: R) {
        let entry = self.entry(resource);
        if self.by_key.borrow().get(&key).is_some_and(|old| old.id != entry.id) {
            self.withdraw(&key);
        }
        self.mark_leaving(&entry, false);
        if entry.keys.send_if_modified(|keys| keys.insert(key.clone()))
            && let Some(state) = entry.state.borrow().clone()
        {
            self.reports.state(key.clone(), state);
        }
        self.by_key.borrow_mut().insert(key, entry);
    }

    pub fn withdraw(&self, key: &Key) {
        let Some(entry) = self.by_key.borrow_mut().remove(key) else { return };
        entry.keys.send_modify(|keys| _ = keys.remove(key));
        if entry.keys.borrow().is_empty() {
            self.mark_leaving(&entry, true);
        }
    }

    /// Withdraws everything, and returns once it is all gone.
    pub async fn end(&self) {
        let keys: Vec<Key> = self.by_key.borrow().keys().cloned().collect();
        keys.iter().for_each(|key| self.withdraw(key));
        while !self.by_id.borrow().is_empty() {
            self.stopped.notified().await;
        }
    }

    fn entry(self: &Rc<Self>, resource: R) -> Rc<Entry<R>> {
        let id = resource.id();
        if let Some(known) = self.by_id.borrow().get(&id) {
            known.resource.update(&resource);
            return known.clone();
        }
        let (keys, state, stuck) = Default::default();
        let entry =
            Rc::new(Entry { id: id.clone(), resource, keys, state, stuck, cause: Span::none().into() });
        self.by_id.borrow_mut().insert(id, entry.clone());
        tokio::task::spawn_local(self.clone().keep(entry.clone()));
        entry
    }

    fn mark_leaving(&self, entry: &Entry<R>, is_leaving: bool) {
        let mut leaving = self.leaving.borrow_mut();
        entry.cause.replace(Span::current());
        for claim in entry.resource.claims().into_iter().map(|claim| (claim, entry.id.clone())) {
            if is_leaving {
                leaving.insert(claim);
            } else if leaving.remove(&claim) {
                self.stopped.notify_waiters();
            }
        }
    }

    /// The life of one resource.
    async fn keep(self: Rc<Self>, entry: Rc<Entry<R>>) {
        let (mut keys, mut retries) = (entry.keys.subscribe(), Backoff::new(FIRST_PAUSE, R::LONGEST_PAUSE));
        let cause = || entry.cause.borrow().clone();
        loop {
            if !entry.keys.borrow().is_empty() {
                if entry.stuck.borrow().is_some() {
                    self.note_stop(&entry, None);
                }
                tokio::select! {
                    biased;
                    _ = keys.wait_for(BTreeSet::is_empty) => {}
                    never = self.keep_running(&entry).instrument(cause()) => match never {},
                }
                entry.state.take();
                retries.reset();
            }
            let failure = entry.resource.stop().instrument(cause()).await.err();
            self.note_stop(&entry, failure.clone());
            if failure.is_some() {
                _ = timeout(retries.pause(), keys.wait_for(|keys| !keys.is_empty())).await;
            } else if entry.keys.borrow().is_empty() {
                self.mark_leaving(&entry, false);
                self.by_id.borrow_mut().remove(&entry.id);
                return;
            }
        }
    }

    async fn keep_running(&self, entry: &Entry<R>) -> Infallible {
        let (mut retries, mut failures) = (Backoff::new(FIRST_PAUSE, R::LONGEST_PAUSE), 0_u32);
        loop {
            let (began, has_worked) = (Instant::now(), Cell::new(false));
            let works = || {
                has_worked.set(true);
                self.report(entry, State::Working);
            };
            let Err(cause) = async {
                self.wait_for_claims(entry).await?;
                entry.resource.run(&works).await
            }
            .await;
            failures = if has_worked.get() { 0 } else { failures.saturating_add(1) };
            if entry.resource.has_failed(&cause, failures >= TRIES) {
                self.report(entry, State::Failed(format!("{cause:#}")));
            }
            // One that works for only a moment is not started any faster for that.
            if has_worked.get() && began.elapsed() > R::LONGEST_PAUSE {
                retries.reset();
            }
            sleep(retries.pause()).await;
        }
    }

    /// A stop that came late would take back what followed it.
    async fn wait_for_claims(&self, entry: &Entry<R>) -> Result<()> {
        for claim in entry.resource.claims() {
            let first = || {
                let leaving = self.leaving.borrow();
                let (_, id) =
                    leaving.range((claim.clone(), String::new())..).next().filter(|it| it.0 == claim)?;
                self.by_id.borrow().get(id).cloned()
            };
            while let Some(earlier) = first() {
                if let Some(problem) = &*earlier.stuck.borrow() {
                    bail!("it must wait, since {problem}");
                }
                self.stopped.notified().await;
            }
        }
        Ok(())
    }

    fn report(&self, entry: &Entry<R>, state: State) {
        if entry.state.replace(Some(state.clone())).as_ref() != Some(&state) {
            entry.keys.borrow().iter().for_each(|key| self.reports.state(key.clone(), state.clone()));
        }
    }

    fn note_stop(&self, entry: &Entry<R>, failure: Option<Warning>) {
        let problem = failure.as_ref().map(|warning| warning.problem.clone());
        if entry.stuck.replace(problem.clone()) != problem {
            self.reports.warning(&entry.id, failure);
        }
        self.stopped.notify_waiters();
    }
}
