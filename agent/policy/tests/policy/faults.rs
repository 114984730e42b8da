//! Stories in which things fail or change: hand-over, cuts, restarts, silent sources and new topologies.

use crate::{Folder, OFFICE, SHARE, assert_says};

const MEET: &str = "enter bob at b\nenter ada at a\nexpect open av\n";

fn meet(steps: &str) -> String {
    Folder::new(OFFICE, SHARE).play(&format!("{MEET}{steps}"))
}

#[test]
fn someone_leaves_a_room_only_as_far_as_hand_over_tells_it() {
    assert_eq!(meet("enter ada at hall\nexpect shut av"), "");
    assert_eq!(meet("enter ada at private\nwait 1h\nexpect open av"), "");
    assert_eq!(meet("cut hall\nenter ada at hall\nexpect open av\nheal hall\nexpect shut av"), "");
    assert_eq!(
        meet("stop hq\nenter bob at hall\nexpect holds share at b\nstart hq\nexpect not holds share at b"),
        ""
    );
}

#[test]
fn the_later_of_two_sightings_wins_though_no_time_passes_between_them() {
    for [first, second] in [["a", "b"], ["b", "a"]] {
        let steps = format!(
            "cut a\nenter ada at {first}\nenter ada at {second}\nheal a
            expect not match {first} Person\nexpect match {second} Person"
        );
        assert_eq!(Folder::new(OFFICE, SHARE).play(&steps), "");
    }
}

#[test]
fn a_restart_keeps_what_was_stored_and_nothing_else() {
    let rules =
        "hold slow = Room.(Person | l:Lock | ...) --> Room.(Person | l{locked = false} | ...) wait 10s;";
    let steps = "
        enter visitor at b
        set mic live = false
        wait 10s
        expect holds slow
        restart b
        restart a
        expect match b Person{authorized = false}
        expect prop mic live = false
        expect not holds slow
        wait 10s
        expect holds slow
        sense mic live = true
        expect prop mic live = true
        kill a
        start a
        expect prop mic live = false";
    assert_eq!(Folder::new(OFFICE, rules).play(steps), "");
    assert_says(&meet("stop a\nexpect shut av\nenter ada at a"), &["policy.tests:8", "hq/a is not running"]);
    assert_says(&meet("start a"), &["this agent is not stopped"]);
}

#[test]
fn a_source_that_is_silent_or_out_of_reach_shuts_the_aperture() {
    assert_eq!(
        meet("silence doors\nexpect shut av\nexpect holds share at b\nresume doors\nexpect open av"),
        ""
    );
    assert_eq!(meet("stop hq\nexpect shut av\nstart hq\nexpect open av"), "");
    assert_says(&meet("resume doors"), &["this source is not silent"]);
}

#[test]
fn an_untrusted_clock_grants_nothing_and_stays_so_through_a_restart() {
    let steps = "
        expect holds day at a
        clock untrusted at a
        restart a
        expect not holds day at a
        expect holds day at b
        clock trusted at a
        expect holds day at a";
    assert_eq!(Folder::new(OFFICE, "hold day = Room if time < 18:00;").play(steps), "");
}

#[test]
fn a_new_topology_reaches_a_room_once_that_is_joined_again() {
    let next = OFFICE.replace("bob = { authorized = true }", "bob = {}\ncy = { authorized = true }");
    let steps = "
        enter bob at b
        cut b
        apply next.toml
        enter cy at a
        expect holds share at a
        expect holds share at b
        heal b
        expect not holds share at b
        expect prop bob authorized = false";
    let site = Folder::new(OFFICE, SHARE).with("next.toml", &next);
    assert_eq!(site.play(steps), "");

    let site =
        site.with("smaller.toml", &OFFICE.replace("\"hq/hall\" = { agent = {} }", "")).with("bad.toml", "x");
    let faults =
        site.run("format 1\ntest t\nenter cy at a\napply smaller.toml\napply bad.toml\nsilence door");
    assert_says(&faults.unwrap_err(), &["no person `cy`", "other agents", "does not load", "`doors`?"]);
}

#[test]
fn a_shared_property_reaches_every_member_and_the_later_write_stands() {
    let steps = "
        set av recording = true
        expect holds taped at a
        expect holds taped at b
        cut b
        set av at a recording = true
        set av at b recording = false
        restart a
        expect prop av at a recording = true
        heal b
        expect not holds taped";
    assert_eq!(Folder::new(OFFICE, "hold taped = Net{outer = `av`, recording = true};").play(steps), "");
}

#[test]
fn a_never_fails_the_step_that_makes_it_true() {
    let file = format!("format 1\nnever a meeting\nexpect open av\nexpect holds share at a\ntest t\n{MEET}");
    let failure = Folder::new(OFFICE, SHARE).run(&file).unwrap();
    assert_says(&failure, &["policy.tests:7", "this breaks `never a meeting`"]);
    let faults = Folder::new(OFFICE, SHARE)
        .run("format 1\nnever empty\nnever busy\nenter ada at a\nexpect match a Persn");
    assert_says(&faults.unwrap_err(), &["in no test", "policy.tests:5", "`Person`"]);
}

#[test]
fn a_test_that_needs_real_hosts_is_skipped_and_says_so() {
    let file =
        format!("format 1\ntest virtual\nstep They meet\n{MEET}test real\n{MEET}exec hq/a true # no comment");
    let report = bifrost_policy::test(&Folder::new(OFFICE, SHARE).with("a.tests", &file).topology()).unwrap();
    assert_eq!((report.tests.len(), report.failures().0.len()), (1, 0));
    assert_says(&report.skipped[0].failure.as_ref().unwrap().to_string(), &["a.tests:11", "--testnet"]);
}

#[test]
fn a_source_is_back_only_after_hand_over_has_caught_up() {
    let lingering = SHARE.replace("effect", "linger 5m effect");
    let steps = "stop hq\nenter bob at a\nenter bob at b\nstart hq\nexpect not holds share at a";
    assert_eq!(Folder::new(OFFICE, &lingering).play(steps), "");
}
