//! The services' thread: gives each wish, and each leftover, a task that looks after it.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tokio::sync::watch;
use tokio::task::JoinSet;

use crate::addresses::Addresses;
use crate::certificates::Issuers;
use crate::instance::Instance;
use crate::record::Record;
use crate::{Statuses, Surroundings, Wanted, Wish};

/// An agent that is stopping waits this long for its services. The next one reaps what is left.
const LAST_WAIT: Duration = Duration::from_secs(8);

/// What all instances share.
pub struct Shared {
    pub surroundings: Surroundings,
    /// The folder of the instances' folders.
    pub home: PathBuf,
    pub wanted: watch::Receiver<Wanted>,
    pub statuses: Statuses,
    pub addresses: Addresses,
    pub issuers: Rc<Issuers>,
    /// An instance takes itself out of here once nothing is left of it.
    pub wishes: RefCell<BTreeMap<String, watch::Sender<Option<Wish>>>>,
}

pub async fn run(mut wanted: watch::Receiver<Wanted>, mut surroundings: Surroundings, statuses: Statuses) {
    surroundings.state = std::fs::canonicalize(&surroundings.state).unwrap_or(surroundings.state);
    let home = surroundings.state.join("services");
    let shared = Rc::new(Shared {
        issuers: Issuers::new(&surroundings).into(),
        addresses: Addresses::default(),
        wanted: wanted.clone(),
        wishes: RefCell::default(),
        surroundings,
        home,
        statuses,
    });
    let (mut tasks, mut configured) = (JoinSet::new(), None);
    let mut leftovers = Record::leftovers(&shared.home);
    while wanted.changed().await.is_ok() {
        let Wanted { slice, wishes, stop, .. } = wanted.borrow_and_update().clone();
        if stop {
            break;
        }
        if configured.replace(slice.clone()).is_none_or(|before| !Arc::ptr_eq(&before, &slice)) {
            bifrost_host::net::never_ask_on(slice.agent.lan.as_deref());
            tokio::task::spawn_local(shared.issuers.configure(slice.clone()));
            if !slice.services.is_empty() {
                raise_file_limit();
            }
        }
        let Some(wishes) = wishes else { continue };
        if !leftovers.is_empty() {
            shared.addresses.sweep(&slice).await;
        }
        let mut tend = |name: &String, leftover| {
            shared.wishes.borrow_mut().entry(name.clone()).or_insert_with(|| {
                let (sender, wish) = watch::channel(None);
                tasks.spawn_local(Instance::new(shared.clone(), name.clone(), wish).live(leftover));
                sender
            });
        };
        leftovers.drain(..).for_each(|record| tend(&record.name.clone(), Some(record)));
        wishes.keys().for_each(|name| tend(name, None));
        for (name, sender) in shared.wishes.borrow().iter() {
            sender.send_if_modified(|wish| std::mem::replace(wish, wishes.get(name).cloned()) != *wish);
        }
        while tasks.try_join_next().is_some() {}
    }
    shared.wishes.borrow().values().for_each(|wish| drop(wish.send_replace(None)));
    _ = tokio::time::timeout(LAST_WAIT, tasks.join_all()).await;
}

/// Each connection takes two files, and the usual limit of 1,024 would let clients starve the agent.
fn raise_file_limit() {
    if let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        _ = setrlimit(Resource::RLIMIT_NOFILE, hard.min(1 << 18).max(soft), hard);
    }
}
