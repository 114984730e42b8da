use std::io::{BufRead, BufReader};

use serde_json::{Value, json};

use super::{Lone, node};
use crate::bed::{self, LONDON, MEETING, MEETING_RULES, PARIS, Running, wait_for};

#[test]
fn the_first_releases_files_run_exactly_as_they_were_printed() {
    let (topology, rules) = (crate::releases::TOPOLOGY, crate::releases::RULES);
    let checked = Lone::prepare(topology, rules, LONDON).json(&["check", "topology.toml"]);
    assert_eq!(checked, json!({"ok": true, "agents": ["london", "paris", LONDON, PARIS], "diagnostics": []}));

    let Some(bed) = bed::Bed::up(topology, &[("meeting.rules", rules)]) else { return };
    let (display, _server) = ((bed.address(bed::DISPLAY), 8009).into(), bed.echo(bed::DISPLAY, 8009));
    assert!(!bed.reaches(bed::LAPTOP, display));
    bed.quorum();
    wait_for("the laptop reaches the far display", || bed.reaches(bed::LAPTOP, display));
}

#[test]
fn check_lists_every_fault_and_fails() {
    let agent = Lone::prepare(
        &MEETING.replace("Laptop", "Latpop"),
        &MEETING_RULES.replace("any Mic |", "any Mci |"),
        PARIS,
    );
    for advice in ["topology.toml:", "`Laptop`?", "meeting.rules:", "`Mic`?"] {
        agent.refuses(&["check"], advice);
        agent.refuses(&["agent", "topology.toml", "--place", PARIS], advice);
    }
    let report: Value = serde_json::from_slice(&agent.run(&["check", "--json"]).stdout).unwrap();
    assert_eq!((&report["ok"], report["diagnostics"].as_array().unwrap().len()), (&json!(false), 2));
}

#[test]
fn wrong_calls_are_explained() {
    let agent = Lone::prepare(MEETING, MEETING_RULES, PARIS);
    agent.refuses(&["status"], "no agent answers");
    agent.refuses(&["agent", "topology.toml"], "--place");
    agent.refuses(&["agent", "topology.toml", "--place", "pariss"], "`paris`?");
    assert_eq!(agent.run(&["set", "display", "blank"]).status.code(), Some(2));

    let agent = Lone::room("");
    agent.refuses(&["why", "share_display"], "share_displays");
    agent.refuses(&["set", "dispaly", "blank=true"], "`display`?");
    agent.refuses(&["set", "display", "blnak=true"], "`blank`?");
    agent.refuses(&["set", "display", "blank=maybe"], "bool");
    agent.refuses(&["set", "av", "outer=other"], "cannot be set");
    agent.refuses(&["enter", "ada", "--at", "av"], "not a place");
    agent.refuses(&["enter", "a\u{1b}[2J"], "control characters");
    agent.refuses(&["ping", "mars"], "parent, child or peer");
    agent.refuses(&["agent", "topology.toml", "--place", PARIS], "another agent");
    assert!(
        agent
            .says(&["enter", "allan"])
            .contains("as a visitor: this agent has no record of them. Did you mean alan?")
    );
}

#[test]
fn a_visitor_blanks_the_display_and_no_edit_may_turn_the_mic_on() {
    let agent = Lone::room("");
    agent.says(&["enter", "alan"]);
    assert!(agent.says(&["why", "share_displays"]).contains("1 of 2 authorised people"));
    agent.says(&["enter", "edsger"]);
    assert_eq!(agent.json(&["status"])["holds"], json!(["share_displays"]));

    agent.says(&["enter", "visitor"]);
    assert_eq!((agent.prop("display", "blank"), agent.prop("mic", "live")), (json!(true), json!(false)));
    assert_eq!(agent.json(&["status"])["effects"], json!([]));
    assert!(agent.says(&["set", "mic", "live=true"]).contains("a rule overrides"));
    assert_eq!(agent.prop("mic", "live"), json!(false));

    agent.says(&["leave", "visitor"]);
    assert_eq!((agent.prop("display", "blank"), agent.prop("mic", "live")), (json!(false), json!(true)));
    let status = agent.says(&["status"]);
    assert!(
        status.contains("share_displays") && status.contains("no wall") && status.contains("not enrolled"),
        "{status}"
    );
}

#[test]
fn an_edit_that_would_break_an_invariant_is_rejected_whole() {
    let agent =
        Lone::room("invariant dark = never MeetingRoom.(Display{label = \"open\", blank = true} | ...);");
    agent.refuses(&["set", "display", "label=open", "blank=true"], "dark");
    assert_eq!((agent.prop("display", "label"), agent.prop("display", "blank")), (Value::Null, json!(false)));
}

#[test]
fn a_grant_ends_on_time_with_no_input_and_across_a_restart() {
    let mut agent = Lone::room(
        "control Display { until: time; lent: bool = false; }
         hold lend = d:Display if now < d.until --> d:Display{lent = true};",
    );
    let until = jiff::Timestamp::now() + jiff::SignedDuration::from_secs(4);
    assert_eq!(
        agent.json(&["set", "display", &format!("until={until}")])["props"]["until"]["time"],
        until.to_string()
    );
    agent.kill();
    agent.start();
    let lent = agent.prop("display", "lent");
    assert!(lent == true || jiff::Timestamp::now() >= until);
    wait_for("the grant ends", || agent.prop("display", "lent") == false);
    assert!(jiff::Timestamp::now() >= until);
}

#[test]
fn a_rewrite_whose_effect_cannot_be_had_is_rolled_back_and_why_tells() {
    let agent = Lone::room(
        "react announce = MeetingRoom.(Person | ...) --> MeetingRoom.(Person | Light | ...),
           effect expose_dns(name = `lamp`), effect expose_dns(name = `nothing`);",
    );
    agent.says(&["enter", "alan"]);
    assert!(!agent.says(&["tree"]).contains("Light"));
    assert_eq!(agent.json(&["status"])["effects"], json!([]));
    assert!(agent.says(&["why", "announce"]).contains("nothing here is named `nothing`"));
}

#[test]
fn rules_that_loop_are_stopped_and_named_and_the_agent_goes_on() {
    let agent = Lone::room(
        "react dim = MeetingRoom.(Persons{n >= 1} | Display{blank = false} | ...)
           --> MeetingRoom.(Persons{...} | Display{blank = true} | ...);
         react wake = MeetingRoom.(Persons{n >= 1} | Display{blank = true} | ...)
           --> MeetingRoom.(Persons{...} | Display{blank = false} | ...);",
    );
    agent.says(&["enter", "alan"]);
    assert!(agent.says(&["status"]).contains("`dim` and `wake`"), "{}", agent.says(&["status"]));
    agent.says(&["enter", "visitor"]);
    assert_eq!(agent.prop("mic", "live"), false);
}

#[test]
fn watch_tells_of_a_sighting_and_what_follows_from_it() {
    let agent = Lone::room("");
    let mut watch = Running::new(&mut agent.command(&["watch", "--json"]));
    let lines = BufReader::new(watch.stdout.take().unwrap()).lines();
    let mut lines = lines.map(|line| serde_json::from_str::<Value>(&line.unwrap()).unwrap());
    assert_eq!(lines.next().unwrap()["event"], "watching");
    agent.says(&["enter", "alan"]);
    agent.says(&["enter", "edsger"]);
    let seen: Vec<Value> =
        lines.filter(|line| line["event"] != "edit" || line["edit"]["op"] == "add").take(3).collect();
    assert_eq!([&seen[0]["edit"]["name"], &seen[1]["edit"]["name"]], ["alan", "edsger"]);
    assert_eq!((&seen[2]["event"], &seen[2]["effect"]["outer"]), (&json!("started"), &json!("av")));
    assert_eq!(node(&agent.json(&["tree"]), "alan")["parent"], PARIS);
}

#[test]
fn an_invariant_rejects_a_shared_property_too() {
    let agent = Lone::room(r#"invariant titled = never Net{outer = `av`, label = "secret"};"#);
    agent.says(&["set", "av", "label=Budget"]);
    agent.refuses(&["set", "av", "label=secret"], "titled");
    assert_eq!(agent.prop("av", "label"), "Budget");
}

#[test]
fn with_json_each_line_of_the_log_is_an_object() {
    let mut agent = Lone::room("");
    agent.kill();
    let mut command = agent.command(&["agent", "topology.toml", "--place", agent.place, "--json"]);
    agent.process = Some(command.stderr(std::fs::File::create(agent.path("log")).unwrap()).spawn().unwrap());
    crate::bed::wait_for("the agent answers", || agent.run(&["enter", "visitor"]).status.success());
    agent.kill();
    let log = std::fs::read_to_string(agent.path("log")).unwrap();
    assert!(!log.is_empty());
    for line in log.lines() {
        let entry: serde_json::Value = serde_json::from_str(line).expect(line);
        assert!(entry["level"].is_string() && entry["fields"]["message"].is_string(), "{line}");
    }
}
