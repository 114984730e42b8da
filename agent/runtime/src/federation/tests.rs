//! Federations on loopback, as the rest of the agent uses them.

use std::{
    fs,
    net::{TcpListener, UdpSocket},
    sync::mpsc,
    time::{Duration, Instant},
};

use bifrost_sync::{Root, Terms};
use bifrost_topology::Topology;
use tempfile::TempDir;

use super::{
    parcel::Parcel,
    trial::{PATIENCE, Trial, Verdict},
    *,
};

struct Site {
    folder: TempDir,
    root: Root,
    parcels: std::collections::BTreeMap<String, Parcel>,
}

struct Agent {
    federation: Federation,
    events: mpsc::Receiver<Event>,
}

impl Site {
    /// A building and two peered rooms. Only the building listens where the others know.
    fn new() -> Self {
        let ports = std::iter::repeat_with(|| TcpListener::bind("127.0.0.1:0")?.local_addr());
        let hub = ports.flatten().find(|address| UdpSocket::bind(address).is_ok()).unwrap();
        let room = r#"{ control = "Room", agent = { listen = "127.0.0.1:0" } }"#;
        let text = format!(
            r#"format = 1
            domain = "test.internal"
            places.hq = {{ control = "Building", agent = {{ address = "{hub}" }} }}
            places."hq/a" = {room}
            places."hq/b" = {room}
            peerings.av = {{ members = ["hq/a", "hq/b"], shows = ["count(Person)"] }}"#
        );
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("topology.toml"), text).unwrap();
        let parcels = Parcel::all(&Topology::load(folder.path().join("topology.toml")).unwrap()).unwrap();
        Self { folder, root: Root::from_seed([1; 32]), parcels }
    }

    fn boot(&self, place: &str) -> Boot {
        let state = self.folder.path().join(place.replace('/', "+"));
        let invitation = state.with_extension("invitation");
        if !invitation.exists() {
            let parcel = &self.parcels[place];
            let parent = parcel.slice.parent().map(|parent| parent.place.clone());
            let slice = parcel.encode(&self.root).unwrap();
            let terms = Terms { place: place.into(), parent, issued_ms: 1, expires_ms: u64::MAX, slice };
            fs::write(&invitation, self.root.invite(terms, enrolment::seed().unwrap()).unwrap().to_text())
                .unwrap();
        }
        Boot { state, slice: None, invitation: Some(invitation), address_book: None }
    }
}

impl Agent {
    fn start(boot: Boot) -> Self {
        let (sender, events) = mpsc::channel();
        let (federation, slice) = Federation::start(boot, move |event| drop(sender.send(event))).unwrap();
        slice.outers.iter().for_each(|outer| federation.show(&outer.name, Entries::new()));
        Self { federation, events }
    }

    #[track_caller]
    fn hears(&self, wanted: impl Fn(&Event) -> bool) {
        let deadline = Instant::now() + Duration::from_secs(60);
        loop {
            match self.events.recv_timeout(deadline.saturating_duration_since(Instant::now())) {
                Ok(event) if wanted(&event) => return,
                Ok(_) => {}
                Err(_) => panic!("it never came: {:#?}", self.federation.status()),
            }
        }
    }
}

#[test]
fn rooms_with_no_address_meet_through_their_building_and_exchange_all_kinds_of_message() {
    let site = Site::new();
    let [_hq, a, b] = ["hq", "hq/a", "hq/b"].map(|place| Agent::start(site.boot(place)));
    for room in [&a, &b] {
        room.hears(|event| matches!(event, Event::Live { outer, .. } if outer == "av"));
    }

    assert_eq!(a.federation.revision("hq/b"), Some(Revision::CURRENT));

    let view = Entries::from([("count:Person".into(), vec![2])]);
    a.federation.show("av", view.clone());
    b.hears(
        |event| matches!(event, Event::View { member, entries, .. } if member == "hq/a" && *entries == view),
    );
    a.federation.share("av", "title", Some(b"Budget".into()));
    b.hears(|event| matches!(event, Event::Shared { entries, .. } if entries.contains_key("title")));
    a.federation.signal("av", "hq/b", 1, b"offer".into());
    b.hears(|event| matches!(event, Event::Signal { from, topic: 1, bytes, .. } if from == "hq/a" && bytes == b"offer"));
    let (sink, datagrams) = mpsc::channel();
    b.federation.on_datagram(move |from, bytes| drop(sink.send((from.to_owned(), bytes.to_vec()))));
    a.federation.datagram("hq/b", b"ciphertext");
    assert_eq!(datagrams.recv_timeout(Duration::from_secs(60)), Ok(("hq/a".into(), b"ciphertext".into())));
    let pong = futures::executor::block_on(a.federation.ping("hq/b")).unwrap();
    assert_eq!(pong.path, Path::Relayed { via: "hq".into() });

    let key = a.federation.status().key;
    a.federation.stop();
    b.hears(|event| matches!(event, Event::Gone { member, .. } if member == "hq/a"));
    let a = Agent::start(site.boot("hq/a"));
    a.hears(|event| matches!(event, Event::Shared { entries, .. } if entries.contains_key("title")));
    b.hears(|event| matches!(event, Event::Live { member, .. } if member == "hq/a"));
    assert_eq!(a.federation.status().key, key);
}

#[test]
fn an_agent_that_runs_alone_says_so_and_keeps_its_shared_properties() {
    let site = Site::new();
    let boot =
        Boot { invitation: None, slice: Some(site.parcels["hq/a"].slice.clone()), ..site.boot("hq/a") };
    let has_title =
        |event: &Event| matches!(event, Event::Shared { entries, .. } if entries.contains_key("title"));
    let alone = Agent::start(boot.clone());
    assert!(alone.federation.status().warnings[0].remedy.contains("bifrost invite hq/a"));
    alone.federation.share("av", "title", Some(b"Budget".into()));
    alone.hears(has_title);
    alone.federation.stop();
    Agent::start(boot).hears(has_title);
}

#[test]
fn an_invitation_to_another_place_never_replaces_an_identity() {
    let site = Site::new();
    Agent::start(site.boot("hq/a")).federation.stop();
    let boot = Boot { invitation: site.boot("hq/b").invitation, ..site.boot("hq/a") };
    let error = Federation::start(boot, drop).err().unwrap().to_string();
    assert!(error.contains("this state belongs to hq/a"), "{error}");
}

#[test]
fn settings_that_cut_an_agent_off_are_dropped_and_tried_again_while_the_rest_of_the_version_stands() {
    let old = Site::new().parcels["hq/a"].clone();
    let mut new = old.clone();
    new.slice.agent.lan = Some("eth0".into());
    new.slice.timezone = "Europe/Paris".into();
    let (mut trial, second) = (Trial::new(old), Duration::from_secs(1));

    assert!(!trial.handle_parcel(new.clone(), Duration::ZERO));
    assert_eq!(trial.running().slice.agent.lan, None, "it first hands the version on");
    assert_eq!(trial.handle_tick(true, 3 * second), Some(Verdict::Switch));
    assert_eq!(trial.running(), new);
    assert_eq!(trial.handle_tick(true, 4 * second), Some(Verdict::HangUp));
    assert_eq!(trial.handle_tick(false, PATIENCE), None);
    assert_eq!(trial.handle_tick(false, PATIENCE + 4 * second), Some(Verdict::Switch));
    let running = trial.running().slice;
    assert_eq!((running.agent.lan, running.timezone.as_str()), (None, "Europe/Paris"));

    assert_eq!(trial.handle_tick(true, 100 * PATIENCE), None, "it stays with what works");
    assert_eq!(trial.handle_tick(false, 104 * PATIENCE), Some(Verdict::Switch));
    assert_eq!(trial.handle_tick(true, 105 * PATIENCE), Some(Verdict::Passed));
    assert_eq!(trial.running(), new);
}
