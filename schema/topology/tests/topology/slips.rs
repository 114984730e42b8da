//! Slips that load, but would let in someone whom the policy was meant to keep out.

use bifrost_topology::Topology;

use crate::{good, load};

const ADMIT: &str = "hold admit = r:Room.( any p:Person{authorized = true} | ... )";

fn site(record: &str, more: &str) -> String {
    format!(
        r#"format = 1
        domain = "t.internal"
        rules = ["site.rules"]
        people.ada = {{ authorized = true, role = "cook", banned = false, floor = 1 }}
        people.kay = {{ authorized = true{record} }}
        places.hq.agent = {{}}
        places."hq/Room 1.01" = {{ control = "Room", props = {{ label = "Lab" }} }}
        {more}"#
    )
}

fn warnings(record: &str, more: &str, rules: &str) -> String {
    good(&site(record, more), &[("site.rules", rules)]).warnings().to_string()
}

#[test]
fn each_slip_in_a_record_is_a_warning_on_its_line_and_the_right_spelling_is_none() {
    let (time, until) = ("2025-12-31T17:00:00Z", "now < p.until");
    for (right, wrong, guard, advice) in [
        (r#"places = ["hq"]"#, r#"place = ["hq"]"#, "true", "did you mean `places`?"),
        ("until = TIME", "until = TIME, untill = TIME", until, "did you mean `until`?"),
        ("expires = TIME", "expiry = TIME", "true", "did you mean `expires`?"),
        ("banned = true", "Banned = true", "not p.banned", "did you mean `banned`?"),
        (r#"role = "x""#, r#"Role = "x""#, "true", "did you mean `role`?"),
        ("until = TIME", r#"until = "2025-12-31""#, until, "is text, not a time"),
        ("expires = TIME", r#"expires = "31/12/2025""#, "true", "is text, not a time"),
        ("expires = TIME", "expires = 2025", "true", "is int, but is read as time"),
        ("banned = true", r#"banned = "yes""#, "p.banned != true", "is text, but is read as bool"),
        ("floor = 2.5", r#"floor = "2""#, "p.floor not in [2, 3]", "is text, but is read as int"),
        ("expires = TIME", "until = TIME", "true", "no rule reads it"),
    ] {
        let said = |record: &str| {
            warnings(&format!(", {}", record.replace("TIME", time)), "", &format!("{ADMIT} if {guard};"))
        };
        assert_eq!(said(right), "", "{right}");
        let said = said(wrong);
        assert!(said.contains("topology.toml:5:") && said.contains(advice), "{wrong}: {said}");
    }
    let said = warnings(&format!(r#", expires = "{time}""#), "", "control Person { expires: time; }");
    assert!(said.contains("is text, not a time"), "{said}");
}

#[test]
fn each_slip_in_a_guard_is_a_warning_and_the_right_guard_is_none() {
    for (right, wrong, advice) in [
        (r#"p.name != "Kay""#, r#"p.name != "kaye""#, "did you mean `kay`?"),
        (
            r#"r.name in ["Room 1.01"]"#,
            r#"r.name in ["Room 1.01", "kay"]"#,
            "no Room of this site has the name `kay`",
        ),
        (r#"r.label != "Lab""#, r#"r.label != "lab""#, "has the label `lab`"),
        (r#"p.id != "person:kay""#, r#"p.id != "kay""#, "has the id `kay`"),
        ("weekday in [sat, sun]", "weekday >= sat", "by the alphabet"),
        ("time >= 22:00 or time < 06:00", "time >= 22:00 and time < 06:00", "time between 22:00 and 06:00"),
        ("not time between 22:00 and 06:00", "not (time >= 22:00 and time < 06:00)", "can never hold"),
        ("time >= 23:59", "time >= 24:00", "can never hold"),
        ("weekday = sat or weekday = sun", "weekday = sat and weekday = sun", "can never hold"),
        ("now > 2026-01-01 and now < 2026-02-01", "now > 2026-02-01 and now < 2026-01-01", "can never hold"),
        ("p.floor > 1 and p.floor < 2", "p.floor > 2 and p.floor <= 2", "can never hold"),
        (r#"p.role != "a" and p.role != "b""#, r#"p.role = "a" and p.role = "b""#, "can never hold"),
        ("p.authorized = true", "p.authorized = false", "can never hold"),
        (
            "true effect open_aperture(outer = `children`)",
            "true even in doubt effect open_aperture(outer = `children`)",
            "silent",
        ),
    ] {
        assert_eq!(warnings("", "", &format!("{ADMIT} if {right};")), "", "{right}");
        let said = warnings("", "", &format!("{ADMIT} if {wrong};"));
        assert!(said.contains("site.rules:1:") && said.contains(advice), "{wrong}: {said}");
    }
    assert!(warnings("", "", "hold a = Room.( !Person{floor < 1, floor > 5} );").contains("can never hold"));
    assert_eq!(
        warnings(
            "",
            "",
            r#"hold a = Light{name = "new"}; hold b = Room --> Room.( Light{name = "new"} | ... );"#
        ),
        ""
    );
}

#[test]
fn a_room_that_must_have_no_visitor_needs_a_source_that_could_see_one() {
    let rules = "hold share = Room.( Persons{authorized = true} | !Person{authorized = false} );";
    let source = |name: &str, kind: &str, place: &str| {
        format!(
            r#"sources.{name} = {{ kind = "{kind}", sensors.a = "{place}", people.ada = "1", mqtt.url = "mqtts://broker" }}
            "#
        )
    };
    let tags = source("tags", "espresense", "hq/Room 1.01");
    let blind = "`share` needs no visitor in hq/Room 1.01, but none of its sources could see one";
    assert!(warnings("", &tags, rules).contains(blind));
    assert!(warnings("", &(tags.clone() + &source("gate", "badges", "hq")), rules).contains(blind));
    assert_eq!(warnings("", &(tags.clone() + &source("door", "badges", "hq/Room 1.01")), rules), "");
    assert_eq!(warnings("", &tags, &format!("{ADMIT};")), "");
}

#[test]
fn strictness_makes_a_warning_an_error() {
    let (slip, files) = (r#", place = ["hq"]"#, [("site.rules", "")]);
    assert!(load(site("", "strict = true"), &files).is_ok());
    assert!(load(site(slip, "strict = true"), &files).err().unwrap().has_errors());
    assert!(good(&site(slip, ""), &files).strictly().err().unwrap().has_errors());
}

#[test]
fn no_example_has_a_slip() {
    let examples = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../../topologies")).unwrap();
    let files = examples.map(|it| it.unwrap().path().join("topology.toml")).filter(|file| file.exists());
    let warnings: Vec<_> = files.map(|file| Topology::load(file).unwrap().warnings().to_string()).collect();
    assert!(warnings.len() > 5 && warnings.concat().is_empty(), "{}", warnings.concat());
}

#[test]
fn rules_that_the_first_release_cannot_run_are_named_in_the_slice() {
    let novelties = |record: &str, rules: &str| {
        Vec::from_iter(good(&site(record, ""), &[("site.rules", rules)]).slice("hq").unwrap().novelties())
    };
    assert_eq!(novelties("", "hold a = Room if time < 09:00 linger 1h30m;"), [""; 0]);
    let rules = "hold a = r:Room{doubt = true} if time between 22:00 and 06:00 and r.written_name != r.id linger 1h 30m even in doubt;";
    assert_eq!(novelties(", expires = 2025-12-31T17:00:00Z", rules).len(), 6);
}
