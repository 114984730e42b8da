//! Phones and other sources of position: real messages, and the faults that other systems have had.

use super::*;

#[test]
fn every_real_message_is_read_for_what_it_holds() {
    let Some(expected) = sample("expected.json") else { return };
    let (expected, mut placed) = (serde_json::from_str::<Json>(&expected).unwrap(), 0);
    for (file, expected) in
        expected["owntracks"].as_object().unwrap().iter().filter(|(file, _)| !file.starts_with("espresense"))
    {
        for line in sample(&format!("owntracks/{file}")).unwrap().lines() {
            let line: Json = serde_json::from_str(line).unwrap();
            let (name, given) = (&line["name"], &expected[line["name"].as_str().unwrap()]);
            let facts =
                given["plaintext"].as_str().map_or(given.clone(), |text| serde_json::from_str(text).unwrap());
            let [lon, lat, accuracy, time] =
                ["lon", "lat", "acc", "tst"].map(|key| facts[key].as_f64().unwrap_or(0.0));
            let mut site = Site::at(lon, lat, |text| {
                text.replace("kind = \"owntracks\"", "kind = \"owntracks\"\nmax_accuracy = 2000")
            });
            site.now =
                Timestamp::from_second(if time > 0.0 { time as i64 + 5 } else { 1_800_000_000 }).unwrap();
            let message = Message {
                topic: "ada/phone".into(),
                payload: line["payload"].as_str().unwrap().into(),
                passphrase: given["test_key"].as_str().map(String::from),
                ..Message::default()
            };
            let _ = site.receive("phones", &message);
            let found = site.agents.values().find_map(|agent| agent.core.people().get("ada"));
            let place = match facts["_type"].as_str() {
                Some("location" | "transition") if time == 0.0 => None,
                Some("transition") if facts["desc"] == "mybeacon" => BOARD,
                Some("location" | "transition") if accuracy > 0.0 && accuracy < 4.0 => BOARD,
                Some("location" | "transition") => {
                    if accuracy < 200.0 {
                        HQ
                    } else {
                        CAMPUS
                    }
                }
                _ => None,
            };
            let found = found.map(|it| (it.place.as_str(), it.time.as_second()));
            assert_eq!(found, place.map(|place| (place, time as i64)), "{name}");
            placed += usize::from(found.is_some());
        }
    }
    assert_eq!(placed, 14);
}

#[test]
fn a_fix_goes_to_the_deepest_agent_that_certainly_contains_it() {
    let mut site = Site::new();
    for (east, accuracy, place) in
        [(0.0, 240, CAMPUS), (0.0, 5, HQ), (0.0, 2, BOARD), (950.0, 20, ANNEX), (9000.0, 5, None)]
    {
        site.phone("ada", east, 0, json!({"acc": accuracy})).unwrap();
        assert_eq!(site.find("ada"), place);
    }
}

#[test]
fn a_coarse_fix_neither_puts_nor_keeps_anyone_in_a_rooms_quorum() {
    let mut site = Site::new();
    for vague in [
        json!({"acc": 30}),
        json!({}),
        json!({"acc": 0}),
        json!({"_type": "transition", "event": "enter", "desc": "board", "acc": 30}),
    ] {
        site.phone("ada", 0.0, 0, vague).unwrap();
        assert_eq!(site.find("ada"), HQ);
    }
    site.phone("ada", 0.0, 0, json!({"acc": 1})).unwrap();
    site.wait(3000);
    site.phone("ada", 0.0, 0, json!({"acc": 30})).unwrap();
    assert_eq!(site.find("ada"), BOARD);
    site.wait(600);
    assert_eq!(site.find("ada"), None, "only the precise fix counted, and that has lapsed");
}

#[test]
fn fixes_that_swing_a_kilometre_with_their_accuracy_leave_the_person_in_place() {
    for limit in ["", "\nmax_accuracy = 9000"] {
        let mut site = Site::at(0.0, 50.0, |text| {
            text.replace("kind = \"owntracks\"", &format!("kind = \"owntracks\"{limit}"))
        });
        for (east, accuracy) in [(0.0, 100), (1000.0, 5500)].repeat(3) {
            let _ = site.phone("ada", east, 0, json!({"acc": accuracy}));
            site.wait(60);
            assert_eq!(site.find("ada"), HQ);
        }
    }
}

#[test]
fn a_transition_is_held_to_the_limit_like_a_location_unless_a_beacon_made_it() {
    let mut site = Site::new();
    let crossing = |event, region, accuracy| json!({"_type": "transition", "event": event, "desc": region, "acc": accuracy});
    assert!(site.phone("ada", 0.0, 0, crossing("enter", "hq", 1400)).is_err());
    assert_eq!(site.find("ada"), None);
    site.phone("ada", 0.0, 0, crossing("enter", "MyBeacon", 0)).unwrap();
    assert_eq!(site.find("ada"), HQ, "an accuracy of 0 is unknown, and no sign of a beacon");
    site.phone("ada", 300.0, 0, beacon("enter", "MyBeacon")).unwrap();
    assert!(site.phone("ada", 300.0, 0, crossing("leave", "hq", 1400)).is_err());
    assert_eq!(site.find("ada"), BOARD);
}

#[test]
fn the_newer_fix_stands_and_one_from_the_future_blocks_nothing() {
    let mut site = Site::new();
    site.phone("ada", 950.0, 10, json!({"acc": 5})).unwrap();
    assert!(site.phone("ada", 100.0, 20, json!({"acc": 5})).is_err());
    assert_eq!(site.find("ada"), ANNEX);
    site.phone("ada", 3000.0, -86_400, json!({"acc": 5})).unwrap();
    site.phone("ada", 100.0, 5, json!({"acc": 5})).unwrap();
    assert_eq!(site.find("ada"), HQ);
}

#[test]
fn a_late_leave_does_not_undo_a_later_enter() {
    for (left, entered, age) in
        [("hq", "annex", 5), ("hq", "annex", -5), ("home", "gym", 5), ("home", "gym", -5)]
    {
        let mut site = Site::new();
        site.phone(
            "ada",
            950.0,
            0,
            json!({"_type": "transition", "event": "enter", "desc": entered, "acc": 10}),
        )
        .unwrap();
        let _ = site.phone(
            "ada",
            210.0,
            age,
            json!({"_type": "transition", "event": "leave", "desc": left, "acc": 5}),
        );
        assert_eq!(site.find("ada"), ANNEX);
    }
}

#[test]
fn a_source_places_only_the_people_and_places_that_it_is_trusted_for() {
    let mut site = Site::new();
    let tag = |id, x| json!({"id": id, "frame": "site", "x": x, "y": 0, "level": 1, "accuracy": 0.3});
    site.send("tags", "", tag("t1", 14)).unwrap();
    assert_eq!(site.find("ada"), LAB);
    site.send("tags", "", tag("t1", 950)).unwrap();
    assert_eq!(site.find("ada"), None, "the annex is not among its places");
    assert!(matches!(site.send("tags", "", tag("grace", 14)), Err(Refusal::Untrusted(_))));
    let fix = json!({"_type": "location", "lon": 0.0917, "lat": 52.2109, "acc": 1, "tst": 1_800_000_000, "topic": "owntracks/grace/phone"});
    assert!(site.send("phones", "grace/tablet", &fix).is_err(), "the broker's topic outranks the payload's");
    let posing =
        Message { sender: Some("mallory".into()), payload: fix.to_string().into(), ..Message::default() };
    assert!(site.receive("phones", &posing).is_err());
    let plain = Message { sender: None, ..posing };
    assert!(
        site.receive("phones", &Message { passphrase: Some("passphrase".into()), ..plain.clone() }).is_err(),
        "with a passphrase, it must be encrypted"
    );
    assert_eq!(site.find("grace"), None);
    site.receive("phones", &plain).unwrap();
    assert_eq!(site.find("grace"), BOARD);

    // The room holds its parent to the same terms.
    site.apply(&PLACES.replace("{ ada = \"t1\" }", "{ ada = \"t1\", grace = \"t2\" }"), &[TOP]);
    site.send("tags", "", tag("t1", 0)).unwrap();
    assert!(site.find("ada") == BOARD && site.is_alive(ROOM, "tags"));
    site.send("tags", "", tag("t2", 0)).unwrap();
    assert!(site.find("grace").is_none() && !site.is_alive(ROOM, "tags"));
}

fn beacon(event: &str, region: &str) -> Json {
    json!({"_type": "transition", "event": event, "desc": region, "acc": 0, "t": "b"})
}

#[test]
fn a_fix_of_unknown_accuracy_is_not_exact() {
    let mut site = Site::new();
    site.phone("ada", 199.0, 0, json!({})).unwrap();
    assert_eq!(site.find("ada"), CAMPUS, "she may be outside the building's wall");
    site.phone("mallory", 0.0, 0, json!({"acc": 1})).unwrap();
    for (east, place) in [(6.0, BOARD), (240.0, BOARD), (950.0, ANNEX)] {
        site.phone("mallory", east, 0, json!({"acc": 0})).unwrap();
        assert_eq!(site.find("mallory"), place);
    }
}

#[test]
fn an_android_phone_that_lies_still_keeps_its_owner_in_the_building_and_outranks_nothing_newer() {
    let mut site = Site::new();
    let ping = |site: &mut Site, user, east, age| {
        site.phone(user, east, age, json!({"acc": 2, "t": "p", "created_at": site.now.as_second()}))
    };
    for quarters in 0..6 {
        ping(&mut site, "ada", 0.0, 3660 + 900 * quarters).unwrap();
        site.wait(900);
        assert_eq!(site.find("ada"), HQ, "it takes a new fix only after 500 m, which says nothing of a room");
    }
    site.wait(2700);
    assert_eq!(site.find("ada"), None);

    site.send("ble", "devices/irk:m/board", json!({"distance": 1})).unwrap();
    assert!(ping(&mut site, "mallory", 950.0, 600).is_err());
    assert_eq!(site.find("mallory"), BOARD);
}

#[test]
fn a_beacon_keeps_an_iphone_in_its_room_for_as_long_as_the_phone_lists_it() {
    const UUID: &str = "CA271EAE-5FA8-4E80-8F08-2A302A95A959";
    for region in
        [format!("Board:{UUID}:1:2"), format!("-Board:{UUID}"), format!("MyBeacon:{UUID}:1"), "-board".into()]
    {
        let mut site =
            Site::with(|text| text.replace("kind = \"owntracks\"", "kind = \"owntracks\"\nlapse = '60s'"));
        site.phone("ada", 0.0, 0, beacon("enter", &region)).unwrap();
        // The location that comes with the transition, and then pings, all with an indoor fix that misses the room.
        for (trigger, accuracy) in [("b", 10), ("p", 1400), ("p", 65)] {
            site.phone("ada", 90.0, 0, json!({"acc": accuracy, "t": trigger, "inregions": ["HQ", region]}))
                .unwrap();
            site.wait(50);
            assert_eq!(site.find("ada"), BOARD, "{region}");
            site.restart(TOP);
        }
        site.phone("ada", 90.0, 0, beacon("leave", &region)).unwrap();
        assert_eq!(site.find("ada"), HQ);
    }
}

#[test]
fn leaving_a_room_does_not_wait_for_the_geocoder() {
    let mut site = Site::with(|text| {
        text.replace("kind = \"owntracks\"", "kind = \"owntracks\"\nnominatim = 'http://localhost'")
            + "[places.'campus/shed']\ncontrol = 'Building'"
    });
    site.phone("ada", 0.0, 0, json!({"acc": 1})).unwrap();
    for (before, found, after) in
        [(None, "campus/shed", Some("campus/shed")), (Some("campus/shed"), "a pub", None)]
    {
        site.phone("ada", 9000.0, 0, json!({"acc": 5})).unwrap();
        assert_eq!(site.find("ada"), before);
        let lookup = Box::new(site.agent(TOP).lookups.remove(0));
        site.sense(TOP, bifrost_core::Sensing::LookedUp { lookup, found: Some(found.into()) });
        assert_eq!(site.find("ada"), after);
    }
}
