//! Effects on a house of locks, which a server on loopback plays as Home Assistant would.

use std::collections::BTreeMap;
use std::fs;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::State as Extract;
use axum::http::{Method, StatusCode, Uri};
use bifrost_core::{DeviceCall, Key, State};
use bifrost_host::files;
use bifrost_names::{Config, NameService};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::time::{Instant, sleep};

use super::calls::{Devices, Effect};
use super::events::{Event, Reports};
use super::policy::Supervised;

/// An undo exactly as the first release stored it.
const FIRST_RELEASE: &str = r#"{"format":1,"record":{"name":"door","place":"hall","call":{"http":{"method":"POST","url":"http://127.0.0.1:8123/api/services/lock/unlock","spatial":false,"gone_is_done":false,"headers":{"content-type":"application/json"},"body":"{\"entity_id\":\"lock.front\"}","token_file":null,"ca_file":null}},"undo":{"http":{"method":"POST","url":"http://127.0.0.1:8123/api/services/lock/lock","spatial":false,"gone_is_done":false,"headers":{"content-type":"application/json"},"body":"{\"entity_id\":\"lock.front\"}","token_file":null,"ca_file":null}},"hardware":null}}"#;

#[derive(Default)]
struct House {
    locks: BTreeMap<String, &'static str>,
    /// Each service that was called, with its entity.
    calls: Vec<String>,
    /// Whether calls to unlock are held on their way.
    stalls: bool,
    is_behind_a_login: bool,
}

async fn answer(
    Extract(house): Extract<Arc<Mutex<House>>>,
    method: Method,
    uri: Uri,
    body: String,
) -> (StatusCode, String) {
    let last = uri.path().rsplit('/').next().unwrap();
    if house.lock().is_behind_a_login {
        return (StatusCode::OK, "<html>Please log in".into());
    }
    if method == Method::GET {
        let state = house.lock().locks.get(last).map(|state| json!({ "entity_id": last, "state": state }));
        return state.map_or((StatusCode::NOT_FOUND, String::new()), |it| (StatusCode::OK, it.to_string()));
    }
    let entity = serde_json::from_str::<Value>(&body).unwrap()["entity_id"].as_str().unwrap().to_owned();
    house.lock().calls.push(format!("{last} {entity}"));
    until("the call is let through", || last == "lock" || !house.lock().stalls).await;
    if let Some(state) = house.lock().locks.get_mut(&entity).filter(|state| state.ends_with("locked")) {
        *state = if last == "lock" { "locked" } else { "unlocked" };
    }
    (StatusCode::OK, "[]".into())
}

async fn until(what: &str, holds: impl Fn() -> bool) {
    let began = Instant::now();
    while !holds() {
        assert!(began.elapsed() < Duration::from_secs(60), "waited in vain until {what}");
        sleep(Duration::from_millis(5)).await;
    }
}

struct Agent {
    house: Arc<Mutex<House>>,
    server: String,
    state: tempfile::TempDir,
    devices: Rc<Devices>,
    calls: Rc<Supervised<Effect>>,
    /// The state of each key, and each warning.
    told: Arc<Mutex<BTreeMap<String, String>>>,
}

fn story(play: impl AsyncFnOnce(Agent)) {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    tokio::task::LocalSet::new().block_on(&runtime, async {
        let locks = ["lock.front", "lock.back", "lock.safe"].map(|id| (id.to_owned(), "locked")).into();
        let house = Arc::new(Mutex::new(House { locks, ..House::default() }));
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let server = listener.local_addr().unwrap().to_string();
        let router = axum::Router::new().fallback(answer).with_state(house.clone());
        tokio::spawn(axum::serve(listener, router).into_future());

        let told = Arc::<Mutex<BTreeMap<_, _>>>::default();
        let hearing = told.clone();
        let reports = Reports(Arc::new(move |event| match event {
            Event::State(key, State::Working) => {
                drop(hearing.lock().insert(format!("{key:?}"), "works".into()))
            }
            Event::State(key, State::Failed(cause)) => drop(hearing.lock().insert(format!("{key:?}"), cause)),
            Event::Warning(subject, Some(warning)) => drop(hearing.lock().insert(subject, warning.problem)),
            Event::Warning(subject, None) => drop(hearing.lock().remove(&subject)),
            Event::Aperture(_) | Event::Service(..) => {}
        }));
        let state = tempfile::tempdir().unwrap();
        let devices = Devices::new(state.path(), NameService::new(Config::default()), reports.clone());
        play(Agent { house, server, state, devices, calls: Supervised::new(reports), told }).await;
    });
}

impl Agent {
    fn record(&self, lock: &str) -> String {
        FIRST_RELEASE.replace("127.0.0.1:8123", &self.server).replace("lock.front", lock)
    }

    fn call(&self, lock: &str) -> DeviceCall {
        let mut stored: Value = serde_json::from_str(&self.record(lock)).unwrap();
        serde_json::from_value(stored["record"].take()).unwrap()
    }

    fn want(&self, key: &str, call: DeviceCall) {
        self.calls.want(Key::Name(key.into()), self.devices.effect(call));
    }

    fn withdraw(&self, key: &str) {
        self.calls.withdraw(&Key::Name(key.into()));
    }

    fn set(&self, lock: &str, state: &'static str) {
        self.house.lock().locks.insert(lock.into(), state);
    }

    fn says(&self, words: &str) -> usize {
        self.told.lock().values().filter(|it| it.contains(words)).count()
    }

    fn undos(&self) -> usize {
        fs::read_dir(self.state.path().join("effects")).map_or(0, Iterator::count)
    }

    async fn until_said(&self, words: &str) {
        until(words, || self.says(words) > 0).await;
    }

    async fn until_is(&self, lock: &str, state: &str) {
        until(&format!("{lock} is {state}"), || self.house.lock().locks[lock] == state).await;
    }
}

#[test]
fn a_lock_that_is_away_when_its_undo_is_due_is_warned_of_and_locked_on_its_return() {
    story(async |agent| {
        agent.want("ada", agent.call("lock.front"));
        agent.until_said("works").await;
        agent.set("lock.front", "unavailable");
        agent.withdraw("ada");
        agent.until_said("not undone yet: Home Assistant says that lock.front is unavailable").await;
        // What follows in the same place waits, and says why.
        agent.want("grace", agent.call("lock.back"));
        agent.until_said("it must wait").await;
        assert_eq!((agent.undos(), agent.house.lock().locks["lock.back"]), (1, "locked"));

        agent.set("lock.front", "unlocked");
        agent.until_is("lock.back", "unlocked").await;
        assert_eq!(agent.house.lock().locks["lock.front"], "locked");
        // The next call waits for no disk, but the warning does: it ends once the undo's file is gone.
        until("the warning ends", || agent.says("not undone") == 0).await;
    });
}

#[test]
fn a_jammed_lock_and_a_login_page_do_not_pass_for_a_locked_door() {
    story(async |agent| {
        agent.want("ada", agent.call("lock.front"));
        agent.until_said("works").await;
        agent.house.lock().is_behind_a_login = true;
        agent.withdraw("ada");
        agent.until_said("does not answer as Home Assistant does").await;
        agent.set("lock.front", "jammed");
        agent.house.lock().is_behind_a_login = false;
        agent.until_said("lock.front is still \"jammed\"").await;
        assert_eq!(agent.undos(), 1);
    });
}

#[test]
fn a_misspelt_entity_fails_and_does_not_hold_up_its_correction() {
    story(async |agent| {
        agent.want("ada", agent.call("lock.frnot"));
        agent.until_said("has no entity `lock.frnot`").await;
        agent.want("ada", agent.call("lock.front"));
        agent.until_said("works").await;
        until("only the correction is left", || (agent.undos(), agent.says("not undone")) == (1, 0)).await;

        // One that is gone while Home Assistant restarts is still owed its undo, even by a guest who never found it.
        agent.house.lock().locks.remove("lock.front");
        let mut second = agent.call("lock.front");
        second.place = "porch".into();
        agent.want("grace", second);
        agent.until_said("has no entity `lock.front`").await;
        agent.withdraw("ada");
        until("Ada's effect has ended", || agent.undos() == 1).await;
        agent.withdraw("grace");
        agent.until_said("not undone yet: Home Assistant has no entity").await;
    });
}

#[test]
fn an_undo_waits_for_no_disk_and_only_a_protection_fires_without_one() {
    story(async |agent| {
        agent.want("ada", agent.call("lock.front"));
        agent.until_said("works").await;
        let (card, stalled) = std::sync::mpsc::channel::<()>();
        drop(files::in_turn(move || Ok(stalled.recv()?)));
        let [mut grant, mut protection] = ["lock.back", "lock.safe"].map(|lock| agent.call(lock));
        (grant.place, protection.place, protection.protects) = ("yard".into(), "vault".into(), true);
        agent.want("grace", grant);
        agent.want("fire", protection);
        agent.until_is("lock.safe", "unlocked").await;
        agent.withdraw("ada");
        agent.until_is("lock.front", "locked").await;
        assert_eq!(agent.house.lock().locks["lock.back"], "locked");
        drop(card);
        agent.until_is("lock.back", "unlocked").await;
    });
}

#[test]
fn on_a_card_that_takes_no_write_a_grant_fails_and_a_protection_is_made_and_undone() {
    story(async |agent| {
        fs::write(agent.state.path().join("effects"), "a file is in the folder's way").unwrap();
        let mut protection = agent.call("lock.safe");
        protection.protects = true;
        agent.want("fire", protection);
        agent.want("ada", agent.call("lock.front"));
        until("both are told of", || agent.says("cannot write") == 2 && agent.says("works") == 1).await;
        agent.calls.end().await;
        assert_eq!(agent.house.lock().calls, ["unlock lock.safe", "lock lock.safe"]);
        until("the warning ends", || agent.says("would outlast a crash") == 0).await;
    });
}

#[test]
fn an_undo_goes_ahead_of_its_own_slow_call_and_again_behind_it() {
    story(async |agent| {
        agent.house.lock().stalls = true;
        agent.want("ada", agent.call("lock.front"));
        until("the call is on its way", || agent.house.lock().calls.len() == 1).await;
        agent.withdraw("ada");
        until("the undo has gone ahead", || agent.house.lock().calls.len() == 2).await;
        agent.house.lock().stalls = false;
        agent.calls.end().await;
        let house = agent.house.lock();
        assert_eq!(house.calls, ["unlock lock.front", "lock lock.front", "lock lock.front"]);
        assert_eq!(house.locks["lock.front"], "locked");
    });
}

#[test]
fn a_door_for_three_hundred_is_locked_once_when_the_last_has_gone() {
    story(async |agent| {
        for guest in 0..300 {
            let mut call = agent.call("lock.front");
            call.place = format!("desk-{guest}");
            agent.want(&guest.to_string(), call);
        }
        until("all are let in", || agent.says("works") == 300).await;
        (1..300).for_each(|guest| agent.withdraw(&guest.to_string()));
        until("one is left", || agent.undos() == 1).await;
        assert_eq!(agent.house.lock().calls.len(), 300);
        agent.calls.end().await;
        assert_eq!(agent.house.lock().calls[300..], ["lock lock.front"]);
    });
}

#[test]
fn the_first_releases_undos_are_recognised_if_wanted_and_made_if_not() {
    story(async |agent| {
        let folder = agent.state.path().join("effects");
        fs::create_dir(&folder).unwrap();
        for lock in ["lock.front", "lock.back"] {
            agent.set(lock, "unlocked");
            fs::write(folder.join(format!("{lock}.json")), agent.record(lock)).unwrap();
        }
        fs::write(folder.join("torn.json"), &FIRST_RELEASE[..100]).unwrap();
        agent.devices.leftovers().into_iter().for_each(|effect| agent.calls.inherit(effect));
        agent.want("ada", agent.call("lock.front"));
        agent.until_said("works").await;
        assert_eq!(agent.house.lock().calls, ["lock lock.back", "unlock lock.front"]);
        agent.calls.end().await;
        until("only the torn file is left", || agent.undos() == 1).await;
        assert_eq!((agent.house.lock().locks["lock.front"], agent.says("may still stand")), ("locked", 1));
    });
}
