//! The operator's files, with no agent running.

use std::{os::unix::fs::PermissionsExt, process::Command};

use tempfile::TempDir;

use super::*;

fn bifrost(site: &TempDir, words: &[&str]) -> Output {
    Command::new(BIFROST).current_dir(site).args(words).output().unwrap()
}

#[track_caller]
fn says(site: &TempDir, words: &[&str]) -> String {
    let output = bifrost(site, words);
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

fn new_site() -> TempDir {
    let site = tempfile::tempdir().unwrap();
    says(&site, &["init"]);
    site
}

#[test]
fn a_new_site_passes_check_and_its_tests_and_its_secrets_are_private() {
    let site = new_site();
    says(&site, &["check", "topology.toml"]);
    says(&site, &["test", "topology.toml"]);
    says(&site, &["invite", "hq/room-1"]);
    let read = |name| fs::read_to_string(site.path().join(name)).unwrap();
    for secret in ["root.key", "root.key.ledger", "hq+room-1.invitation"] {
        assert_eq!(site.path().join(secret).metadata().unwrap().permissions().mode() & 0o777, 0o600);
    }
    assert!(read(".gitignore").contains("root.key"));
}

#[test]
fn neither_init_nor_invite_overwrites_a_root_key() {
    let site = new_site();
    let key = fs::read(site.path().join("root.key")).unwrap();
    assert!(complaint(bifrost(&site, &["init"])).contains("nothing was overwritten"));
    assert!(
        complaint(bifrost(&site, &["init", "--key-only", "root.key"])).contains("nothing was overwritten")
    );
    assert!(complaint(bifrost(&site, &["invite", "hq", "-o", "root.key"])).contains("not overwritten"));
    assert_eq!(fs::read(site.path().join("root.key")).unwrap(), key);
}

#[test]
fn a_mistyped_place_gets_the_nearest_and_a_wrong_file_is_named() {
    let site = new_site();
    for command in ["invite", "revoke"] {
        assert!(complaint(bifrost(&site, &[command, "hq/room-l"])).contains("hq/room-1"));
    }
    assert!(complaint(bifrost(&site, &["invite", "hq", "--key", "site.rules"])).contains("site.rules"));
    assert_eq!(bifrost(&site, &["invite", "hq", "--expires", "soon"]).status.code(), Some(2));

    says(&site, &["invite", "hq"]);
    let whole = fs::read(site.path().join("hq.invitation")).unwrap();
    fs::write(site.path().join("hq.invitation"), &whole[..whole.len() / 2]).unwrap();
    let error = complaint(bifrost(&site, &["agent", "--state", "state", "--invitation", "hq.invitation"]));
    assert!(error.contains("hq.invitation") && error.contains("copy the whole file"), "{error}");
}

#[test]
fn apply_shows_only_the_agents_that_change_and_signs_nothing_unasked_or_untested() {
    let site = new_site();
    says(&site, &["invite", "--all"]);
    let topology = site.path().join("topology.toml");
    let unchanged = says(&site, &["apply", "--dry-run", "--topology", text(&topology)]);
    assert!(unchanged.contains("No agent's slice changes"), "however the file is named: {unchanged}");

    edit(&topology, "tcp/8009", "tcp/8010");
    let shown = says(&site, &["apply", "--dry-run"]);
    assert!(shown.contains("changed: hq/room-1\n") && shown.contains("8010"), "{shown}");
    assert!(!shown.contains("room-2"), "{shown}");
    assert!(complaint(bifrost(&site, &["apply"])).contains("pass --yes"));

    edit(&site.path().join("site.rules"), " | !Person{authorized = false}", "");
    assert!(complaint(bifrost(&site, &["apply", "--dry-run"])).contains("site.tests"));
    assert!(complaint(bifrost(&site, &["invite", "hq"])).contains("site.tests"));
    says(&site, &["invite", "hq", "--untested"]);
    edit(&topology, "MeetingRoom", "MeetingRom");
    assert!(complaint(bifrost(&site, &["apply", "--dry-run"])).contains("MeetingRoom"));
}

#[test]
fn a_new_site_is_strict_and_apply_shows_warnings_and_expiries_before_it_asks() {
    let site = new_site();
    let topology = site.path().join("topology.toml");
    let people = "[people]
        kay = { authorized = true, expires = 2020-01-01T00:00:00Z, place = ['hq'] }
        lee = { authorized = true, expires = 2999-01-01T00:00:00Z }";
    edit(&topology, "[people]", people);
    assert!(complaint(bifrost(&site, &["check"])).contains("error: `place` of kay"));

    edit(&topology, "strict = true", "");
    says(&site, &["check"]);
    for command in [&["check", "--strict"][..], &["apply", "--strict", "--dry-run"]] {
        assert!(complaint(bifrost(&site, command)).contains("error: `place` of kay"));
    }
    let asked = complaint(bifrost(&site, &["apply"]));
    assert!(asked.contains("warning: `place` of kay") && asked.contains("pass --yes"), "{asked}");
    let shown = says(&site, &["apply", "--dry-run"]);
    assert!(
        shown.contains("kay has been a visitor since 2020")
            && shown.contains("lee becomes a visitor at 2999")
    );
}
