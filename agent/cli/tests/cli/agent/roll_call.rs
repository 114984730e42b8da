//! `who`, `why PERSON`, and what `status` says is in doubt.

use super::Lone;

const BLIND: &str = r#"
format = 1
domain = "t.internal"
rules = ["meeting.rules"]
people.ada = { authorized = true }
places.lab = { control = "Room", agent = {}, requires = ["doors"] }
places."lab/bench" = { control = "Zone" }
[sources.doors]
kind = "badges"
sensors = { reader = "lab" }
heartbeat = "10s"
mqtt = { url = "mqtt://127.0.0.1:9" }
"#;

#[test]
fn only_a_roll_that_is_certain_says_nobody() {
    let watched = Lone::room("");
    assert_eq!(watched.says(&["who"]), "paris/floor-2/room-204: nobody\n");

    let mut blind =
        Lone::prepare(BLIND, "hold staffed = Room.( any Person{authorized = true} | ... );", "lab");
    blind.start();
    let roll = blind.says(&["who"]);
    assert!(
        roll.starts_with("lab: 0 on record, and the roll is NOT certain\n  lab cannot say, since 20"),
        "{roll}"
    );

    blind.says(&["enter", "ada"]);
    blind.says(&["enter", "mallory", "--at", "bench"]);
    let roll = blind.json(&["who", "bench"]);
    assert_eq!(
        (&roll["people"][0]["person"], &roll["people"][0]["source"]),
        (&"mallory".into(), &"operator".into())
    );
    assert_eq!(roll["people"].as_array().unwrap().len(), 1);
    blind.refuses(&["who", "benc"], "Did you mean `bench`?");

    assert!(blind.says(&["why", "ada"]).contains("is authorised here: their record says so"));
    for asked in [&["status"][..], &["why", "staffed"]] {
        let answer = blind.says(asked);
        assert!(answer.contains("source doors is silent") && answer.contains("since 20"), "{answer}");
    }
}
