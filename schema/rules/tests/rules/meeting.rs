//! The private meeting: a quorum opens an aperture, and a visitor shuts it.

use bifrost_bigraph::Edit;
use bifrost_rules::Doubt;

use crate::site::{Site, node};

pub const RULES: &str = "
    const enough = 2;
    hold share = MeetingRoom.( Persons{n >= enough, authorized = true} | !Person{authorized = false} | ... )
      effect open_aperture(outer = `av`);
    hold blank = MeetingRoom.( any Person{authorized = false} | any Display | ... )
      --> MeetingRoom.( any Person | any Display{blank = true} | ... );
    hold mute = MeetingRoom.( any Person{authorized = false} | any Mic | ... )
      --> MeetingRoom.( any Person | any Mic{live = false} | ... );
    invariant deaf = never MeetingRoom.( any Person{authorized = false} | any Mic{live = true} | ... );
";

fn in_session() -> Site {
    let mut site = Site::new(RULES);
    site.enter("ada", "room");
    site.enter("grace", "desk");
    site
}

#[test]
fn a_quorum_opens_the_aperture_and_why_counts_towards_it() {
    let mut site = Site::new(RULES);
    site.enter("ada", "room");
    site.enter("grace", "lobby");
    assert!(!site.is_open());
    site.explains("share", "share does not hold\n  london/room: 1 of 2 authorised people");
    site.enter("grace", "desk");
    assert_eq!(site.wanted(), ["open_aperture(outer = `av`) at room"]);
    assert_eq!(site.engine.wanted_by(&site.last.started[0]), ["share"]);
    site.explains("share", "share holds\n  london/room: 2 of 2 authorised people, no unauthorised person");
    site.leave("ada");
    assert!(!site.is_open());
}

#[test]
fn a_visitor_at_a_desk_shuts_blanks_and_mutes_until_the_last_one_leaves() {
    let mut site = in_session();
    site.enter("visitor-1", "desk");
    site.enter("visitor-2", "room");
    site.explains("share", "2 unauthorised people, where there must be none");
    site.explains("blank", "london/room (visitor-1, display): so display.blank = true");
    site.leave("visitor-1");
    assert_eq!(
        (site.is_open(), site.get("display", "blank"), site.get("mic", "live")),
        (false, "true".into(), "false".into())
    );
    site.enter("visitor-2", "lobby");
    assert_eq!(
        (site.is_open(), site.get("display", "blank"), site.get("mic", "live")),
        (true, "false".into(), "true".into())
    );
    assert_eq!(site.raised, []);
    assert_eq!(site.stored.to_file(), Site::new(RULES).stored.to_file(), "none of this is stored");
}

#[test]
fn an_edit_under_a_hold_is_stored_and_shows_when_the_hold_ends() {
    let mut site = in_session();
    site.enter("visitor", "room");
    site.set("mic", "live", true);
    site.set("display", "blank", true);
    assert_eq!(site.get("mic", "live"), "false");
    assert!(site.declare(&[Edit::set("mic", "live", "loud")]).is_err(), "it is still checked");
    site.leave("visitor");
    assert_eq!([site.get("mic", "live"), site.get("display", "blank")], ["true", "true"]);
    site.restart(Vec::new());
    assert_eq!(site.get("display", "blank"), "true");
}

#[test]
fn a_silent_source_is_not_an_empty_room() {
    let mut site = in_session();
    for (place, open) in [("desk", false), ("room", false), ("london", false), ("lobby", true)] {
        site.doubt(Doubt::Place(place.into()), true);
        assert_eq!(site.is_open(), open, "{place}");
        if !open {
            site.explains(
                "share",
                &format!("{place} is in doubt, so unauthorised people cannot be ruled out"),
            );
        }
        site.doubt(Doubt::Place(place.into()), false);
        assert!(site.is_open());
    }
}

#[test]
fn only_a_pattern_inside_net_sees_what_far_members_show() {
    let far = "hold far = MeetingRoom || Net{outer = `intra_av`}.(Persons{n >= 1} | ...) effect expose_dns(name = `far`);";
    let mut site = Site::new(&format!("{RULES}{far}"));
    let room = Edit::Add(node("paris", "MeetingRoom", "net"));
    site.observe(&[room, Site::sighting("alan", "paris"), Site::sighting("edsger", "paris")]);
    assert_eq!(site.wanted(), ["expose_dns(name = `far`) at room"]);
    site.leave("paris");
    assert_eq!(site.wanted(), [""; 0]);
}

#[test]
fn an_aperture_can_be_narrowed_to_the_devices_of_those_present() {
    let mut site = Site::new(
        "hold share = MeetingRoom.(Persons) effect open_aperture(outer = `av`, clients = present);",
    );
    site.enter("ada", "desk");
    assert_eq!(site.wanted(), ["open_aperture(outer = `av`, clients = present) at room"]);
}
