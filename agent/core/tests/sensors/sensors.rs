//! Receivers, badge readers and counters, and what their silence means.

use super::*;

const ADA: &str = "devices/mifit:020000000001";

#[test]
fn a_real_espresense_report_places_its_device_until_it_lapses() {
    let Some((line, expected)) = sample("owntracks/espresense.jsonl").zip(sample("expected.json")) else {
        return;
    };
    let [line, expected] = [line, expected].map(|text| serde_json::from_str::<Json>(&text).unwrap());
    let facts = &expected["owntracks"]["espresense.jsonl"][line["name"].as_str().unwrap()];
    for (slack, place) in [(0.01, BOARD), (-0.01, None)] {
        let limit =
            format!("kind = \"espresense\"\nmax_distance = {}", facts["distance"].as_f64().unwrap() + slack);
        let mut site = Site::at(0.0, 0.0, |text| text.replace("kind = \"espresense\"", &limit));
        let _ = site.send(
            "ble",
            &format!("devices/{}/board", facts["id"].as_str().unwrap()),
            line["payload"].as_str().unwrap(),
        );
        site.wait(59);
        assert_eq!(site.find("ada"), place);
        site.wait(1);
        assert_eq!(site.find("ada"), None);
    }
}

#[test]
fn two_rooms_at_about_the_same_distance_do_not_flap() {
    let mut site = Site::new();
    for (room, metres) in [("board", 3.1), ("lab", 2.9), ("board", 2.9), ("lab", 3.1)].repeat(20) {
        site.send("ble", &format!("{ADA}/{room}"), json!({"distance": metres})).unwrap();
        site.wait(2);
        assert_eq!(site.find("ada"), BOARD);
    }
    site.send("ble", &format!("{ADA}/lab"), json!({"rssi": -65, "rssi@1m": -71})).unwrap();
    assert_eq!(site.find("ada"), LAB);
}

#[test]
fn a_visitor_lapses_only_while_their_sensor_is_known_to_be_alive() {
    let mut site = Site::new();
    site.send("ble", "devices/irk:m/board", json!({"distance": 1})).unwrap();
    site.send("ble", "rooms/lab/status", "online").unwrap();
    site.send("ble", "rooms/board/status", "offline").unwrap();
    site.wait(600);
    assert_eq!((site.find("mallory"), site.is_alive(ROOM, "ble")), (BOARD, false));
    assert!(site.is_alive(TOP, "ble"), "the lab's receiver still works");
    site.restart(TOP);
    site.restart(ROOM);
    site.wait(600);
    site.send("ble", "rooms/board/status", "online").unwrap();
    site.now += SignedDuration::from_hours(5);
    site.wait(59);
    assert_eq!(site.find("mallory"), BOARD);
    site.wait(1);
    assert_eq!(site.find("mallory"), None);
}

#[test]
fn an_unknown_badge_is_a_visitor_who_outlasts_a_restart_and_a_cut_link() {
    let mut site = Site::new();
    site.send("doors", "board", json!({"id": "04a1"})).unwrap();
    site.send("doors", "", json!({"sensor": "board", "id": "FFFF", "event": "enter"})).unwrap();
    site.send("heads", "", json!({"count": 3})).unwrap();
    assert_eq!((site.find("ada"), site.strangers().len(), site.nameless()), (BOARD, 1, 1));
    site.link(ROOM, None);
    assert_eq!(
        (site.is_doubted("ada"), site.strangers().len(), site.is_alive(ROOM, "doors")),
        (true, 1, false)
    );
    site.restart(TOP);
    site.restart(ROOM);
    site.wait(1200);
    assert_eq!((site.strangers().len(), site.nameless()), (1, 2));
    site.send("doors", "board", json!({"id": "ffff", "event": "leave"})).unwrap();
    assert_eq!(site.strangers().len(), 0);
}

#[test]
fn a_reader_is_alive_for_as_long_as_it_sends_heartbeats() {
    let mut site = Site::new();
    site.send("doors", "board", "").unwrap();
    site.wait(120);
    assert!(site.is_alive(ROOM, "doors"));
    assert!(site.send("doors", "attic", json!({"id": "04a1"})).is_err());
    site.wait(1);
    assert!(!site.is_alive(ROOM, "doors"));
    assert!(site.send("doors", "board", json!({"badge": "04a1"})).is_err());
    assert!(!site.is_alive(ROOM, "doors"), "a misspelt key is no heartbeat");
}

#[test]
fn a_phone_agrees_with_a_badge_until_it_is_certainly_elsewhere() {
    let mut site = Site::new();
    site.send("doors", "board", json!({"id": "04a1"})).unwrap();
    site.phone("ada", 0.0, 0, json!({"acc": 50})).unwrap();
    assert_eq!(site.find("ada"), BOARD);
    site.phone("ada", 950.0, 0, json!({"acc": 10})).unwrap();
    assert_eq!(site.find("ada"), ANNEX);
    site.phone("ada", 9000.0, 0, json!({"acc": 10})).unwrap();
    assert_eq!(site.find("ada"), None, "the old badge does not bring her back");
}

#[test]
fn an_enter_that_its_own_leave_overtook_is_ignored() {
    let mut site = Site::new();
    let now = site.now.as_second();
    site.send("doors", "board", json!({"id": "04a1", "event": "leave", "time": now - 1})).unwrap();
    assert!(site.send("doors", "board", json!({"id": "04a1", "time": now - 9})).is_err());
    site.send("doors", "lab", json!({"id": "04a1", "time": now - 2})).unwrap();
    assert_eq!(site.find("ada"), LAB);
}

#[test]
fn a_new_topology_keeps_sightings_unless_it_withdraws_the_trust() {
    let mut site = Site::new();
    site.send("doors", "board", json!({"id": "04a1"})).unwrap();
    site.apply(PLACES, &[TOP, ROOM]);
    assert_eq!((site.find("ada"), site.is_doubted("ada")), (BOARD, false));
    site.apply(&PLACES.replace("ada = \"04A1\"", "grace = \"04A2\""), &[TOP, ROOM]);
    assert_eq!((site.find("ada"), site.is_alive(ROOM, "doors")), (None, true));
}

#[test]
fn someone_who_loses_their_authority_and_their_badge_at_once_stays_as_a_visitor() {
    for record in ["ada = {}", "alan = {}"] {
        let mut site = Site::new();
        site.send("doors", "board", json!({"id": "04a1"})).unwrap();
        let text = PLACES.replace("ada = { authorized = true }", record).replace("ada = \"", "grace = \"");
        site.apply(&text.replace("grace = \"ada\", ", ""), &[TOP, ROOM]);
        site.restart(TOP);
        site.send("doors", "board", "").unwrap();
        assert_eq!((site.find("ada"), site.is_alive(ROOM, "doors")), (BOARD, true));
    }
}

#[test]
fn a_badge_is_the_same_however_a_reader_parts_its_bytes() {
    for (written, read, is_hers) in [
        ("04a1b2c3", "04:A1:B2:C3", true),
        ("04:A1:B2:C3", "04a1b2c3", true),
        ("04-a1-b2-c3", "04 A1 B2 C3", true),
        ("12-345", "123-45", false),
    ] {
        let mut site = Site::with(|text| text.replace("04A1", written));
        site.send("doors", "board", json!({"id": read})).unwrap();
        assert_eq!(site.find("ada").is_some(), is_hers, "{read}");
    }
    let mut site = Site::new();
    site.send("doors", "board", json!({"id": "FF:EE"})).unwrap();
    site.send("doors", "board", json!({"id": "ffee", "event": "leave"})).unwrap();
    assert!(site.strangers().is_empty());
}

#[test]
fn espresense_is_heard_in_its_own_spelling_and_status_names_what_is_unknown() {
    let receivers = "kind = \"espresense\"\nsensors = { ";
    let mut site = Site::with(|text| {
        text.replace(&format!("{receivers}board"), &format!("{receivers}'Büro 1.01 (east)'"))
    });
    site.send("ble", "rooms/b_ro_1_01_east/status", "online").unwrap();
    assert!(site.is_alive(ROOM, "ble"));
    assert!(site.send("ble", "rooms/the_lab/status", "online").is_err());
    assert!(site.phone("adda", 0.0, 0, json!({"acc": 1})).is_err());
    assert!(site.warns(TOP, "ble hears names that it does not know: sensor \"the_lab\""));
    assert!(site.warns(TOP, "phones hears names that it does not know: id \"adda/phone\""));

    site.send("ble", "rooms/lab/status", "online").unwrap();
    site.send("ble", &format!("{ADA}/b_ro_1_01_east"), json!({"distance": 1})).unwrap();
    (0..100)
        .for_each(|n| _ = site.send("ble", &format!("devices/passer-by-{n}/lab"), json!({"distance": 1})));
    assert!(site.find("ada") == BOARD && !site.warns(TOP, "source ble"));
    assert_eq!(site.agents[TOP].core.sources()[0].unknown.len(), 8);
}

#[test]
fn a_counter_that_was_away_is_alive_again_only_with_a_new_count() {
    let mut site = Site::new();
    site.send("heads", "", json!({"count": 0})).unwrap();
    site.wait(600);
    site.send("heads", "", json!({})).unwrap();
    assert!(!site.is_alive(ROOM, "heads"));
    site.send("heads", "", json!({"count": 0})).unwrap();
    site.wait(100);
    site.send("heads", "", json!({})).unwrap();
    site.wait(100);
    assert!(site.is_alive(ROOM, "heads"));
}

#[test]
fn a_counter_whose_clock_goes_back_hides_no_visitor() {
    let mut site = Site::new();
    site.send("heads", "", json!({"count": 0, "time": site.now.as_second()})).unwrap();
    site.send("heads", "", json!({"count": 1, "time": site.now.as_second() - 600})).unwrap();
    assert_eq!(site.nameless(), 1);
}

#[test]
fn a_visitor_outlasts_the_name_of_the_source_that_saw_them() {
    let mut site = Site::new();
    site.send("doors", "board", json!({"id": "04a1"})).unwrap();
    site.send("doors", "board", json!({"id": "FFFF"})).unwrap();
    site.apply(&PLACES.replace("sources.doors", "sources.badges"), &[TOP, ROOM]);
    assert_eq!((site.find("ada"), site.strangers().len()), (None, 1));
    site.restart(ROOM);
    assert_eq!(site.strangers().len(), 1);
}

#[test]
fn someone_whose_authority_has_expired_does_not_lapse_while_their_sensor_is_silent() {
    let expired = "ada = { authorized = true, expires = 2026-01-01T00:00:00Z }";
    let mut site = Site::with(|text| text.replace("ada = { authorized = true }", expired));
    site.send("ble", &format!("{ADA}/board"), json!({"distance": 1})).unwrap();
    site.send("ble", "rooms/board/status", "offline").unwrap();
    site.wait(600);
    assert_eq!(site.find("ada"), BOARD);
}
