//! Rewrites that last, and the effects that belong to the nodes that they create.

use bifrost_bigraph::Edit;
use bifrost_rules::{AlarmKind, Memory};

use crate::site::{Site, linking, node, shared};

const SERVICE: &str = "
    control Room { busy: bool = false; }
    react start = r:MeetingRoom.(Persons{n >= 2} | Mic | Desk | ...) --> r{busy = true}.(Mic | Service | Desk | ...),
      effect spawn_container(name = `transcribe`), effect expose_dns(name = `transcribe`);
    react stop = MeetingRoom.(Service | !Person | ...) --> MeetingRoom.(...);
";

fn started(rules: &str) -> Site {
    let mut site = Site::new(rules);
    site.enter("ada", "room");
    site.enter("grace", "room");
    site
}

fn fail(site: &mut Site, which: usize) {
    let effect = site.engine.wanted().remove(which);
    site.call(|engine, now| engine.effect_failed(&effect, "no such image", now));
}

#[test]
fn the_papers_listing_runs_as_printed() {
    let Some(paper) = shared("paper.tex") else { return };
    let listing = &paper[paper.find("react start_transcription").unwrap()..];
    let listing = &listing[..listing.find("\\end{lstlisting}").unwrap()];
    let end = "react end = MeetingRoom.(TranscriptionService | Persons{n < q} | ...) --> MeetingRoom.(...);";
    let mut site = started(&format!("const q = 2; {listing} {end}"));
    assert_eq!(site.all("TranscriptionService"), ["london/room/transcribe"]);
    assert_eq!(
        site.wanted(),
        [
            "expose_dns(name = `transcribe.room-101`) at room",
            "spawn_container(name = `transcribe.room-101`) at room"
        ]
    );
    assert!(
        matches!(&site.last.declared[..], [Edit::Add(service)] if service.props["state"] == "active".into())
    );
    site.leave("ada");
    assert_eq!((site.all("Service").len(), site.wanted().len()), (0, 0));
}

#[test]
fn the_same_match_never_creates_twice_even_across_a_restart() {
    let mut site = started(SERVICE);
    site.leave("grace");
    assert_eq!(site.wanted().len(), 2, "the effects belong to the node, not to the match");
    site.enter("grace", "room");
    site.restart(vec![Site::sighting("ada", "room")]);
    assert_eq!(site.last.started.len(), 2);
    site.enter("grace", "room");
    assert_eq!(site.all("Service"), ["london/room/transcribe"]);
    site.restart(Vec::new());
    assert_eq!(
        (site.all("Service").len(), site.last.started.len()),
        (0, 0),
        "nothing starts in an empty room"
    );
}

#[test]
fn a_react_fires_once_each_time_its_match_begins() {
    let mut site = Site::new(
        "control Room { visits: int = 0; } react count = r:Room.(Person | ...) --> r{visits = r.visits + 1};",
    );
    site.enter("ada", "lobby");
    site.set("ada", "authorized", false);
    site.restart(vec![Site::sighting("ada", "lobby")]);
    site.observe(&[Edit::Remove { id: "ada".into() }, Site::sighting("ada", "lobby")]);
    assert_eq!(site.get("lobby", "visits"), "1");
    site.enter("ada", "room");
    site.enter("ada", "lobby");
    assert_eq!(site.get("lobby", "visits"), "2");
}

#[test]
fn a_failed_effect_rolls_back_the_rewrite_and_its_other_effects() {
    let mut site = started(SERVICE);
    site.restart(vec![Site::sighting("ada", "room"), Site::sighting("grace", "room")]);
    fail(&mut site, 1);
    assert_eq!((site.last.ended.len(), site.raised[0].kind), (2, AlarmKind::EffectFailed));
    assert_eq!(site.stored.to_file(), Site::new(SERVICE).stored.to_file());
    site.explains("start", "rolled back, as spawn_container(name = `transcribe`) failed: no such image");
    site.leave("grace");
    site.enter("grace", "room");
    assert_eq!((site.wanted().len(), site.alarms().len()), (2, 0), "the next meeting tries again");
}

#[test]
fn a_rollback_restores_what_was_removed_spares_later_edits_and_does_not_fire_again() {
    let mut site = Site::new(
        "react swap = r:Room.(Mic[net = x] | d:Display | ...) --> r{label = \"busy\"}.(Service[net = x] | d{blank = true} | ...)
           effect spawn_process(name = `transcribe`);",
    );
    site.declare(&[linking("mic", "lan")]).unwrap();
    assert!(!site.has("mic"));
    site.set("room", "label", "mine");
    fail(&mut site, 0);
    assert_eq!([site.get("room", "label"), site.get("display", "blank")], ["\"mine\"", "false"]);
    assert_eq!(site.stored.to_file().links[0].ports, [("mic".into(), "net".into())]);
    assert_eq!(site.wanted().len(), 0);
}

#[test]
fn named_sites_move_or_remove_whatever_else_is_inside() {
    let mut site = Site::new(
        "react pack = MeetingRoom{label = \"closed\"}.(Mic | $rest) || Room{name = \"lobby\"}
           --> MeetingRoom.(Mic) || Room.(Zone{name = \"Lost Property\"}.($rest) | ...);
         react clear = Zone{label = \"sold\"}.(Desk | $junk) --> Zone.(Desk);",
    );
    site.enter("ada", "desk");
    site.set("room", "label", "closed");
    assert_eq!(site.all("Person"), ["london/lobby/lost-property/desk/ada"]);
    assert_eq!(site.all("Device"), ["london/lobby/lost-property/display", "london/room/mic"]);
    let graph = site.engine.graph();
    let zone = graph.id(graph.named("lost-property")[0]).to_owned();
    site.set(&zone, "label", "sold");
    assert_eq!(site.all("Device"), ["london/room/mic"]);
}

#[test]
fn a_node_moves_between_regions_without_a_binding() {
    let mut site = Site::new("react follow = Display || Person --> nothing || Person | Display;");
    site.enter("ada", "lobby");
    assert_eq!(site.all("Display"), ["london/lobby/display"]);
    assert_eq!(site.raised, []);
}

#[test]
fn ports_are_linked_afresh_joined_to_an_outer_name_and_unlinked() {
    let mut site = Site::new(
        "react pair = Display[net = none] | Mic{live = true}[net = none] --> Display[net = x] | Mic[net = x];
         react export = Display{blank = true} --> Display[net = `av`];
         react cut = Mic{live = false}[net = x] --> Mic[net = none];",
    );
    let links = |site: &Site| {
        site.stored.to_file().links.into_iter().map(|link| (link.outer, link.ports.len())).collect::<Vec<_>>()
    };
    assert_eq!(links(&site), [(None, 2)]);
    site.set("display", "blank", true);
    site.set("mic", "live", false);
    assert_eq!(links(&site), [(Some("av".into()), 1)]);
}

#[test]
fn the_higher_priority_fires_first() {
    let rule = |name, priority| {
        format!("react {name} = Desk{{label = none}} --> Desk{{label = \"{name}\"}} priority {priority};")
    };
    assert_eq!(Site::new(&(rule("a", 0) + &rule("b", 0))).get("desk", "label"), "\"a\"");
    assert_eq!(Site::new(&(rule("a", 0) + &rule("b", 1))).get("desk", "label"), "\"b\"");
}

#[test]
fn a_rewrite_that_the_graph_cannot_take_is_not_made_at_all() {
    let mut site = Site::new(
        "control Dial: Sensor { reading: text; }
         react copy = s:Sensor | Display | Mic --> s | Display{blank = true} | Mic{live = s.reading};",
    );
    site.observe(&[Edit::Add(node("dial", "Dial", "room").with("reading", "loud"))]);
    assert_eq!(site.get("display", "blank"), "false");
    site.explains("copy", "was refused: `live` of `mic` must be bool");
}

#[test]
fn memory_from_a_later_version_is_refused() {
    let error = serde_json::from_str::<Memory>(r#"{"format": 2, "fired": [], "owners": []}"#).unwrap_err();
    assert!(error.to_string().contains("format 2"), "{error}");
}

#[test]
fn an_effect_keeps_the_arguments_that_its_react_gave_it_even_across_a_restart() {
    let mut site = Site::new(
        "react greet = Room.(p:Person | ...) --> Room.(p | Service | ...), effect http_call(name = `profile`, who = p.name);",
    );
    site.enter("ada", "room");
    site.leave("ada");
    site.restart(Vec::new());
    assert_eq!(site.wanted(), [r#"http_call(name = `profile`, who = "ada") at room"#]);
}
