//! What is stored of sightings, what is not, and what an operator has cleared.

use bifrost_core::{Records, Sensors};
use bifrost_sync::Revision;

use super::*;

/// The same site, with its receivers and its counter run by the room itself.
fn in_the_room(text: String) -> String {
    let own = text.replace("agent = \"campus\"\nsensors", "sensors");
    own.replace("{ board = \"campus/hq/board\", lab = \"campus/hq/lab\" }", "{ board = \"campus/hq/board\" }")
}

fn both_ways() -> [Site; 2] {
    [Site::new(), Site::with(in_the_room)]
}

impl Site {
    fn near(&mut self, id: &str) {
        self.send("ble", &format!("devices/{id}/board"), json!({"distance": 1})).unwrap();
    }

    fn restart_all(&mut self) {
        [TOP, ROOM].into_iter().for_each(|agent| self.restart(agent));
    }
}

#[test]
fn a_visitor_is_in_the_batch_that_the_answer_waits_for() {
    for mut site in both_ways() {
        // The room dies before it hears, or stores, anything that another agent has acknowledged.
        let before = site.agents[ROOM].records.clone();
        let runs_it = site.agents[ROOM].core.slice().sources.running.contains_key("doors");
        site.send("doors", "board", json!({"id": "ffff"})).unwrap();
        site.send("heads", "board", json!({"count": 3})).unwrap();
        if !runs_it {
            site.agent(ROOM).records = before;
        }
        site.restart_all();
        assert_eq!((site.strangers().len(), site.nameless()), (1, 2));
        site.send("doors", "board", json!({"id": "ffff", "event": "leave"})).unwrap();
        site.restart_all();
        assert!(site.strangers().is_empty());
    }
}

#[test]
fn someone_whom_a_restart_leaves_unconfirmed_is_in_doubt_until_seen_or_lapsed() {
    for (mut site, agent) in both_ways().into_iter().zip([TOP, ROOM]) {
        site.near("mifit:020000000001");
        site.restart(agent);
        assert_eq!((site.find("ada"), site.is_doubted("ada")), (BOARD, true));
        site.near("mifit:020000000001");
        assert!(!site.is_doubted("ada"));
        site.restart(agent);
        site.wait(59);
        assert_eq!(site.find("ada"), BOARD);
        site.wait(1);
        assert_eq!(site.find("ada"), None);
    }
}

#[test]
fn people_who_sit_still_cost_no_writes() {
    for mut site in both_ways() {
        let round = |site: &mut Site| {
            ["mifit:020000000001", "irk:m"].into_iter().for_each(|id| site.near(id));
            site.phone("grace", 950.0, 0, json!({"acc": 10})).unwrap();
            site.send("heads", "board", json!({"count": 2})).unwrap();
            site.wait(10);
            Vec::from_iter(site.agents.values().map(|agent| agent.writes))
        };
        let seated = round(&mut site);
        assert_eq!((0..60).map(|_| round(&mut site)).last(), Some(seated));
        assert!(site.agents[ROOM].core.people()["ada"].time > site.now - SignedDuration::from_mins(1));
    }
}

#[test]
fn what_is_cleared_stays_cleared_until_the_next_report_brings_it_back() {
    for mut site in both_ways() {
        for restarts in [false, true] {
            site.near("irk:m");
            site.send("heads", "board", json!({"count": 2})).unwrap();
            assert_eq!((site.find("mallory"), site.nameless()), (BOARD, 1));
            for name in ["head-1", "mallory"] {
                site.ask(ROOM, |core| core.leave(name));
            }
            if restarts {
                site.restart_all();
            }
            assert_eq!((site.find("mallory"), site.nameless()), (None, 0));
        }
        site.near("irk:m");
        assert_eq!(site.find("mallory"), BOARD);
        assert!(site.agents[ROOM].records.keys().all(|key| !key.starts_with("cleared/")));
    }
}

#[test]
fn a_room_that_is_cut_off_clears_what_was_reported_before_and_not_what_was_reported_after() {
    for is_seen_after in [false, true] {
        let mut site = Site::new();
        site.near("irk:m");
        site.link(ROOM, None);
        site.agent(ROOM).is_deaf = true;
        site.wait(40);
        site.near("irk:m");
        site.wait(5);
        site.ask(ROOM, |core| core.leave("mallory"));
        site.wait(5);
        if is_seen_after {
            site.near("irk:m");
        }
        site.restart(ROOM);
        assert_eq!(site.find("mallory"), BOARD.filter(|_| is_seen_after));
    }
}

#[test]
fn the_fix_that_a_broker_retains_does_not_bring_back_someone_who_was_cleared() {
    let mut site = Site::new();
    let fix = site.fix("mallory", 0.0, 0, json!({"acc": 1}));
    site.receive("phones", &fix).unwrap();
    site.wait(1);
    site.ask(ROOM, |core| core.leave("mallory"));
    site.restart_all();
    assert!(site.receive("phones", &Message { retained: true, ..fix }).is_err());
    site.wait(1);
    let newer = Message { retained: true, ..site.fix("mallory", 0.0, 0, json!({"acc": 1})) };
    site.receive("phones", &newer).unwrap();
    assert_eq!(site.find("mallory"), BOARD);
}

/// As the first release wrote it, after the badge `FF:EE` was shown at the board room's reader.
const LOCATION_JSON: &str = r#"{"format":1,"seen":{"doors":{"alive":false,"deaf":[],
    "people":{"unknown-84bc225d":{"place":"campus/hq/board","agent":"campus/hq/board","time":"1970-01-01T00:00:00Z","coarse":false,"visitor":true}},
    "counts":{}},"heads":{"alive":false,"deaf":[],
    "people":{},
    "counts":{"campus/hq/board":{"heads":3,"agent":"campus/hq/board","time":"1970-01-01T00:00:00Z"}}}},"told":{}}"#;

#[test]
fn the_first_releases_file_becomes_records_and_its_visitor_can_still_badge_out() {
    let mut site = Site::new();
    site.link(ROOM, None);
    site.start(TOP, Records::new(), Sensors { legacy: Some(LOCATION_JSON.into()), ..Sensors::default() });
    site.wait(1);
    site.restart_all();
    assert_eq!((site.strangers().len(), site.nameless()), (1, 2));
    site.send("doors", "board", json!({"id": "FF:EE", "event": "leave"})).unwrap();
    assert!(site.strangers().is_empty());

    site.start(TOP, Records::new(), Sensors { legacy: Some(b"{\"format\"".into()), ..Sensors::default() });
    assert!(site.warns(TOP, "location.json could not be read"));
}

#[test]
fn a_parent_that_cannot_read_its_store_clears_no_visitor_below_it() {
    let mut site = Site::new();
    site.send("doors", "board", json!({"id": "ffff"})).unwrap();
    site.link(ROOM, None);
    site.start(TOP, Records::new(), Sensors { has_forgotten: true, ..Sensors::default() });
    site.link(ROOM, Some(Revision::CURRENT));
    site.send("doors", "board", "").unwrap();
    assert_eq!((site.strangers().len(), site.is_alive(ROOM, "doors")), (1, false));
}
