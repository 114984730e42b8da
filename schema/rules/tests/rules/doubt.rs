//! In doubt, what grants is shut and what protects holds.

use bifrost_bigraph::Edit;
use bifrost_rules::Doubt;

use crate::site::{Site, node};

fn room() -> Doubt {
    Doubt::Place("room".into())
}

fn calls(site: &Site) -> Vec<String> {
    site.engine.wanted().iter().map(|effect| effect.action.subject().to_owned()).collect()
}

#[test]
fn a_silent_room_shuts_its_grants_and_mutes_for_a_stranger_who_may_have_come() {
    let mut site = Site::new(
        "hold share = Room.( Persons{authorized = true} | ... ) effect call(name = `share`);
         hold blank = Room.( any Person{authorized = false} | any d:Display ) --> Room.( any Person | any d{blank = true} | ... );
         hold mute = Room.( any Person{authorized = false} | any m:Mic{live = true} | ... ) even in doubt
           --> Room.( any Person | any m{live = false} | ... ) effect call(name = `mute`);
         hold warn = MeetingRoom{doubt = true} effect call(name = `warn`);",
    );
    site.enter("ada", "desk");
    site.engine.set_cause(room(), "`doors` is silent since 08:00".into());
    site.doubt(room(), true);
    assert_eq!(calls(&site), ["mute", "warn"]);
    assert_eq!([site.get("mic", "live"), site.get("display", "blank")], ["false", "false"]);
    assert_eq!(
        ["london", "room", "desk", "lobby"].map(|id| site.get(id, "doubt")),
        ["true", "true", "true", "false"]
    );
    site.explains(
        "share",
        "london/room is in doubt (`doors` is silent since 08:00), so those on record may have gone",
    );
    assert_eq!(site.engine.undecided().len(), 1);
    assert!(
        site.engine.undecided()[0].starts_with("`share` cannot be judged, and does not hold, at london/room")
    );

    site.enter("visitor", "room");
    assert_eq!(site.get("display", "blank"), "true", "a visitor on record is certain");
    site.leave("visitor");
    site.set("room", "doubt", false);
    assert_eq!(site.get("room", "doubt"), "true", "no edit can end a doubt");
    site.doubt(room(), false);
    assert_eq!((calls(&site), site.get("mic", "live")), (vec!["share".into()], "true".into()));
}

#[test]
fn an_invariant_that_may_be_broken_rejects_edits_and_rewrites_and_says_why() {
    let mut site = Site::new(
        "invariant staffed = never Room.( any Display{blank = true} | !Person{authorized = true} | ... );
         hold blank = MeetingRoom.( Mic{live = false} | d:Display | ... ) --> MeetingRoom.( Mic | d{blank = true} | ... );",
    );
    site.enter("ada", "room");
    site.set("display", "blank", true);
    let ada = Doubt::Presence("ada".into());
    site.doubt(ada.clone(), true);
    assert_eq!(site.alarms(), ["`staffed` may be broken at london/room (display): ada may have gone"]);
    site.explains("staffed", "staffed may be broken");

    site.set("display", "blank", false);
    let rejected = site.declare(&[Edit::set("display", "blank", true)]).unwrap_err();
    assert_eq!(rejected.to_string(), "this may break `staffed` at london/room (display): ada may have gone");
    site.observe(&[Edit::set("mic", "live", false)]);
    assert!(site.alarms()[0].ends_with("was refused, as it may break `staffed`: ada may have gone"));

    site.doubt(ada.clone(), false);
    assert_eq!((site.get("display", "blank").as_str(), site.alarms().len()), ("true", 0));
    site.doubt(ada, true);
    site.leave("ada");
    assert_eq!(site.last.alarms[0].message, "`staffed` is broken at london/room (display)");
}

#[test]
fn someone_unaccounted_for_makes_no_quorum_and_no_absence_and_leaves_the_rest_certain() {
    let mut site = Site::new(
        "hold two = MeetingRoom.( c:Persons{authorized = true} ) if c.n - 1 >= 1 effect call(name = `two`);
         hold empty = MeetingRoom.( !Person ) effect call(name = `empty`);
         hold private = MeetingRoom.( !Person{authorized = false} ) effect call(name = `private`);",
    );
    site.enter("ada", "room");
    site.doubt(Doubt::Presence("ada".into()), true);
    assert_eq!(calls(&site), ["private"]);
    assert!(site.engine.in_doubt("london") && !site.engine.in_doubt("lobby"));
    site.enter("bob", "room");
    assert_eq!(calls(&site), ["private"]);
    site.enter("eve", "room");
    assert_eq!(calls(&site), ["private", "two"]);
}

#[test]
fn a_stale_reading_and_an_untrusted_clock_are_neither_true_nor_false() {
    let mut site = Site::new(
        "hold live = Mic{live = true} effect call(name = `live`);
         hold dead = m:Mic if not m.live effect call(name = `dead`);
         hold quiet = MeetingRoom.( !Mic{live = false} ) effect call(name = `quiet`);
         hold check = Mic{live = false} even in doubt effect call(name = `check`);
         hold night = Display if time >= 22:00 even in doubt effect call(name = `night`);
         hold never = d:Display if time >= 22:00 and d.blank even in doubt effect call(name = `never`);
         invariant dark = never Display{blank = true} if now < 2020-01-01;",
    );
    assert_eq!(calls(&site), ["live", "quiet"]);
    site.doubt(Doubt::Reading("mic".into(), "live".into()), true);
    site.call(|engine, now| engine.set_clock_trusted(false, now));
    assert_eq!(calls(&site), ["check", "night"]);
    site.explains("live", "mic.live is not known");
    site.explains("night", "night holds, in doubt\n  london/room/display: the clock is not trusted");
    assert!(site.declare(&[Edit::set("display", "blank", true)]).is_err());
}

#[test]
fn a_count_that_a_member_shows_in_doubt_gives_no_all_clear_and_no_quorum() {
    let mut site = Site::new(
        "hold clear = Building || Net.( !Person ) effect call(name = `clear`);
         hold busy = Building || Net.( Persons{n >= 1} ) effect call(name = `busy`);
         hold search = Building || Net.( any Person ) even in doubt effect call(name = `search`);
         hold alone = !Person effect call(name = `alone`);",
    );
    site.observe(&[Edit::Add(node("paris", "Room", "net")), Edit::set("net", "complete", true)]);
    assert_eq!(calls(&site), ["alone", "clear"]);
    site.doubt(Doubt::Place("paris".into()), true);
    assert_eq!(calls(&site), ["alone", "search"]);
    site.observe(&[Edit::Add(node("counted", "Person", "paris"))]);
    assert_eq!(calls(&site), ["alone", "search"]);
    site.doubt(Doubt::Place("paris".into()), false);
    assert_eq!(calls(&site), ["alone", "busy", "search"]);
}

#[test]
fn an_effect_that_holds_even_in_doubt_is_no_grant() {
    let mut site = Site::new("hold hush = Room.( any Person ) even in doubt effect call(name = `hush`);");
    site.enter("ada", "room");
    assert!(!site.engine.grants(&site.engine.wanted()[0]));
}

#[test]
fn a_site_that_has_its_own_property_called_doubt_keeps_it() {
    let mut site = Site::new("control Room { doubt: text = \"some\"; }");
    site.doubt(room(), true);
    assert_eq!(site.get("room", "doubt"), "\"some\"");
}
