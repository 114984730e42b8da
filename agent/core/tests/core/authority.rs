//! When a person's authority ends, and what `why` says of it.

use bifrost_core::Input;
use bifrost_core::report::{Doubted, Explanation};

use crate::agent::{Agent, SHARE, SITE};

const UNTIL_NOON: i64 = 3 * 3600;

fn why(room: &mut Agent, person: &str) -> String {
    match room.ask(|core| core.explain(person)).unwrap() {
        Explanation::Person(why) => why.reasons.join("\n"),
        Explanation::Rule(_) => panic!("{person} is no rule"),
    }
}

#[test]
fn expires_ends_authority_on_time_with_no_rule_to_say_so() {
    let mut room = Agent::new(SITE, SHARE, "hq/a");
    room.enter("kay");
    room.wait(UNTIL_NOON - 1);
    assert!(room.is_open());
    room.wait(1);
    assert!(!room.is_open());
    assert!(
        why(&mut room, "Kay").contains("not authorised here: their `expires` ended that at 2026-01-05T12")
    );

    room.restart();
    room.enter("ada");
    assert!(!room.is_open(), "kay is now a visitor");
    room.set("kay", "authorized", "true");
    assert!(!room.is_open());
    room.apply(&SITE.replace("T12:00", "T13:00"), SHARE);
    assert!(room.is_open());
}

#[test]
fn someone_whose_authority_has_ended_never_opens_anything_by_coming_in() {
    let mut room = Agent::new(SITE, SHARE, "hq/a");
    room.wait(UNTIL_NOON);
    assert!(!room.ask(|core| core.enter("kay", "")).unwrap().authorized);
    assert!(!format!("{:?}", room.log).contains("OpenAperture"));
    room.set("kay", "expires", "2026-01-05T12:30:00Z");
    assert!(room.is_open());
    assert!(room.ask(|core| core.set("kay", &[("expires".into(), "tonight".into())])).is_err());
    room.wait(1800);
    assert!(!room.is_open());
}

#[test]
fn an_authority_that_has_an_end_is_in_doubt_while_the_clock_is() {
    let mut room = Agent::new(SITE, SHARE, "hq/a");
    room.enter("kay");
    room.handle(Input::Clock { trusted: false });
    assert!(!room.is_open());
    assert_eq!(room.in_doubt(Doubted::Reading), ["`authorized` of kay"]);
    assert_eq!(room.in_doubt(Doubted::Clock), ["the time"]);
    room.handle(Input::Clock { trusted: true });
    assert!(room.is_open() && room.core.doubts().is_empty());
}

#[test]
fn why_says_where_someone_is_who_saw_them_and_why_they_are_authorised() {
    let mut room = Agent::new(SITE, SHARE, "hq/a");
    room.badge("ada");
    room.wait(60);
    room.badge("ada");
    assert_eq!(
        why(&mut room, "ada"),
        "is in hq/a since 2026-01-05T09:00:00Z, and was last seen by source doors at 2026-01-05T09:01:00Z\n\
         is authorised here: their record says so"
    );
    assert!(why(&mut room, "bob").starts_with("is not in hq/a"));
    room.enter("mallory");
    assert!(why(&mut room, "mallory").contains("has no record of them"));
    assert!(room.ask(|core| core.explain("shar")).unwrap_err().to_string().contains("share"));
}
