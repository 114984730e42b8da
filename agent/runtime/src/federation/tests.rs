//! Federations on loopback, as the rest of the agent uses them.

use std::{
    fs,
    net::{TcpListener, UdpSocket},
    sync::mpsc,
    time::{Duration, Instant},
};

use bifrost_sync::{Root, Terms, limits};
use bifrost_topology::Topology;
use tempfile::TempDir;

use super::{
    parcel::Parcel,
    trial::{PATIENCE, Trial, Verdict},
    *,
};
use crate::store::Store;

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
    fn warns(&self, words: &str) {
        let deadline = Instant::now() + Duration::from_secs(60);
        while !self.federation.status().warnings.iter().any(|warning| warning.problem.contains(words)) {
            assert!(Instant::now() < deadline, "it never warned: {:#?}", self.federation.status());
            std::thread::sleep(Duration::from_millis(20));
        }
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

/// The building and its rooms, once the rooms have met.
fn meeting(site: &Site) -> [Agent; 3] {
    let agents = ["hq", "hq/a", "hq/b"].map(|place| Agent::start(site.boot(place)));
    agents[1..].iter().for_each(|room| room.hears(is_live));
    agents
}

fn is_live(event: &Event) -> bool {
    matches!(event, Event::Live { outer, .. } if outer == "av")
}

fn is_gone(event: &Event) -> bool {
    matches!(event, Event::Gone { outer, .. } if outer == "av")
}

#[test]
fn what_is_past_a_limit_parts_both_ends_and_its_sender_warns() {
    let site = Site::new();
    let [_hq, a, b] = meeting(&site);
    let counts = |keys: usize| (0..keys).map(|n| (format!("count:Person{n}"), vec![])).collect();
    a.federation.show("av", counts(limits::VIEW_ENTRIES));
    b.hears(|event| matches!(event, Event::View { entries, .. } if entries.len() == limits::VIEW_ENTRIES));
    a.federation.show("av", counts(limits::VIEW_ENTRIES + 1));
    [&a, &b].iter().for_each(|room| room.hears(is_gone));
    a.warns("its view is too large");
    a.federation.show("av", counts(1));
    [&a, &b].iter().for_each(|room| room.hears(is_live));

    a.federation.signal("av", "hq/b", 1, vec![0; limits::SIGNAL]);
    b.hears(|event| matches!(event, Event::Signal { bytes, .. } if bytes.len() == limits::SIGNAL));
    a.federation.signal("av", "hq/b", 1, vec![0; limits::SIGNAL + 1]);
    [&a, &b].iter().for_each(|room| room.hears(is_gone));
    a.warns("bytes in a signal");

    a.federation.share("av", "title", Some(vec![0; limits::SHARED_VALUE + 1]));
    a.warns("title was not shared");
}

#[test]
fn a_full_queue_of_signals_arrives_whole_and_one_more_parts_both_ends() {
    let site = Site::new();
    let [_hq, a, b] = meeting(&site);
    // The sink runs on federation's thread, which so cannot empty the queue meanwhile.
    let federation = a.federation.clone();
    a.federation.on_datagram(move |_, extra| {
        let count = handle::MAX_SIGNALS + extra.len();
        (1..=count).for_each(|n| federation.signal("av", "hq/b", 1, n.to_string().into()));
    });
    b.federation.datagram("hq/a", b"");
    b.hears(|event| {
        assert!(!is_gone(event));
        matches!(event, Event::Signal { bytes, .. } if *bytes == handle::MAX_SIGNALS.to_string().into_bytes())
    });
    b.federation.datagram("hq/a", b"1");
    [&a, &b].iter().for_each(|room| room.hears(is_gone));
    a.warns("more than 4096 were waiting");
    a.federation.stop();
}

#[test]
fn views_properties_and_departures_are_delivered_while_the_disk_hangs() {
    let site = Site::new();
    let [_hq, a, b] = meeting(&site);
    a.federation.stop();
    let lease = stall_writers_of(&site.boot("hq/a").state.join("identity.redb"));
    let a = Agent::start(site.boot("hq/a"));
    a.hears(is_live);

    a.federation.share("av", "open", Some(b"false".into()));
    let mut stored = Box::pin(a.federation.stored());
    [&a, &b]
        .iter()
        .for_each(|room| room.hears(|it| matches!(it, Event::Shared { entries, .. } if !entries.is_empty())));
    b.federation.show("av", Entries::from([("count:Person".into(), vec![2])]));
    a.hears(|event| matches!(event, Event::View { entries, .. } if !entries.is_empty()));
    b.federation.stop();
    a.hears(is_gone);
    assert!(futures::FutureExt::now_or_never(&mut stored).is_none());

    drop(lease);
    futures::executor::block_on(stored).unwrap();
}

/// Takes a lease on a file. The kernel holds up whoever opens it for writing, until the result is dropped.
#[expect(unsafe_code, reason = "no crate in use wraps leases")]
fn stall_writers_of(path: &std::path::Path) -> fs::File {
    use nix::libc::{F_RDLCK, F_SETLEASE, F_SETOWN, fcntl};
    let file = fs::File::open(path).unwrap();
    // With no owner, nobody is sent the signal that asks for the lease back.
    for (command, value) in [(F_SETLEASE, F_RDLCK), (F_SETOWN, 0)] {
        // SAFETY: both commands take an integer, and the file is open.
        assert_eq!(unsafe { fcntl(std::os::fd::AsRawFd::as_raw_fd(&file), command, value) }, 0);
    }
    file
}

#[test]
fn an_agent_whose_writes_fail_is_degraded_until_one_succeeds() {
    let site = Site::new();
    let [_hq, a, _b] = meeting(&site);
    a.federation.stop();
    let copy = site.boot("hq/a").state.join("identity.redb");
    fs::remove_file(&copy).and_then(|()| fs::create_dir(&copy)).unwrap();
    let a = Agent::start(site.boot("hq/a"));
    a.hears(|event| matches!(event, Event::Degraded(Some(_))));
    assert!(futures::executor::block_on(a.federation.stored()).is_err());
    fs::remove_dir(&copy).unwrap();
    a.hears(|event| matches!(event, Event::Degraded(None)));
    a.hears(is_live);
}

#[test]
fn with_a_damaged_store_an_agent_keeps_its_identity_meets_no_peer_and_is_mended_by_moving_the_store_away() {
    let site = Site::new();
    let [hq, a, _b] = meeting(&site);
    let (key, boot) = (a.federation.status().key, Boot { invitation: None, ..site.boot("hq/a") });
    a.federation.stop();
    let store = boot.state.join("mesh.redb");
    let altered = {
        Store::open(&store).unwrap().0.commit([("slice", Some(&b"altered"[..]))]).unwrap();
        fs::read(&store).unwrap()
    };
    for damage in [b"not a store".to_vec(), altered] {
        fs::write(&store, &damage).unwrap();
        let a = Agent::start(boot.clone());
        a.hears(|event| matches!(event, Event::Degraded(Some(why)) if why.problem.contains("mesh.redb is damaged")));
        a.hears(|event| matches!(event, Event::Live { member, .. } if member == "hq"));
        hq.warns("hq/a has shut its apertures");
        assert_eq!((a.federation.revision("hq/b"), a.federation.status().key), (None, key.clone()));
        a.federation.stop();
    }
    assert_eq!(Store::salvage(&store).unwrap()["slice"], b"altered");

    fs::remove_file(&store).unwrap();
    let a = Agent::start(boot);
    a.hears(is_live);
    assert_eq!(a.federation.status().key, key);
}

#[test]
fn a_slice_with_an_unknown_key_shuts_the_peerings_until_one_that_is_understood_comes() {
    let site = Site::new();
    let [_hq, a, b] = meeting(&site);
    let apply = |version, extra: &str| {
        let slices = site.parcels.iter().map(|(place, parcel)| {
            let json = String::from_utf8(parcel.encode(&site.root).unwrap()).unwrap();
            let extra = if place == "hq/a" { extra } else { "" };
            (place.clone(), json.replace(r#""agent":{"#, &format!(r#""agent":{{{extra}"#)).into_bytes())
        });
        let release = site.root.release(version, 2, &Vec::from_iter(slices)).unwrap();
        tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
            let hq = [("hq".to_owned(), site.parcels["hq"].slice.agent.addresses.clone())].into();
            let mut operator = operator::Operator::dial(&site.root, &hq, &AddressBook::default()).unwrap();
            while !operator.receipt(Duration::from_secs(60)).await.unwrap().1.answers_release {
                operator.send("hq", &release);
            }
        });
    };
    apply(1, r#""curfew":"22:00","#);
    a.hears(
        |event| matches!(event, Event::Degraded(Some(why)) if why.problem.contains("`slice.agent.curfew`")),
    );
    b.hears(is_gone);
    apply(2, "");
    a.hears(|event| matches!(event, Event::Degraded(None)));
    b.hears(is_live);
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
    futures::executor::block_on(alone.federation.stored()).unwrap();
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

#[test]
fn an_outline_has_no_graph_but_differs_when_the_graph_does() {
    let site = Site::new();
    let (old, mut new) = (&site.parcels["hq/a"], site.parcels["hq/a"].clone());
    new.slice.graph.nodes[0].props.insert("label".into(), "A".into());
    let [old, bytes] = [old, &new].map(|parcel| parcel.encode(&site.root).unwrap());
    let outline = Parcel::decode_outline(&bytes).unwrap();
    assert!(outline.slice.graph.nodes.is_empty());
    assert_ne!(outline, Parcel::decode_outline(&old).unwrap());
    assert_eq!(outline.whole_slice(&bytes).unwrap(), new.slice);
}
