//! Invitations, replacements, revocations, other sites, and the store.

use std::time::Duration;

use bifrost_sync::{Endpoint, Error, Invitation, Kind, Now, Root, limits};

use crate::world::*;

/// The meeting, with a place that the topology names and no agent has taken.
fn with_vacancy(place: &str) -> (World, Invitation) {
    let mut world = World::meeting();
    world.sites[0].places.insert(place.into());
    world.apply(LONDON);
    world.run(2 * SECOND);
    let invitation = world.invite(0, place);
    (world, invitation)
}

#[track_caller]
fn assert_refused(world: &World, id: Id, problem: &str) {
    let status = world.status(id);
    assert!(status.refusals.iter().any(|refusal| refusal.problem.contains(problem)), "{status:#?}");
    assert!(world.agents[id].told.live.is_empty());
}

#[test]
fn an_invitation_is_redeemed_once_even_if_the_witness_restarts() {
    for (place, witness) in [("london/room-103", LONDON), ("rome", PARIS)] {
        let (mut world, invitation) = with_vacancy(place);
        let first = world.enrol(&invitation);
        world.converge();
        world.stop(first);
        world.restart(witness);
        let second = world.enrol(&invitation);
        world.run(3 * SECOND);
        assert_refused(&world, second, "already used");
    }
}

#[test]
fn revoking_an_agent_does_not_make_its_invitation_usable_again() {
    let (mut world, invitation) = with_vacancy("london/room-103");
    let first = world.enrol(&invitation);
    world.converge();
    world.revoke(LONDON, first);
    let second = world.enrol(&invitation);
    world.run(3 * SECOND);
    assert_refused(&world, second, "already used");
}

#[test]
fn an_expired_invitation_is_refused_by_the_witness_whatever_the_newcomers_clock_says() {
    for place in ["london/room-103", "rome"] {
        let (mut world, invitation) = with_vacancy(place);
        world.skip(DAY);
        let late = world.enrol(&invitation);
        world.run(3 * SECOND);
        assert_refused(&world, late, "expired");
        let now = Now { mono: Duration::ZERO, wall_ms: world.wall_ms(), trusted: true };
        assert_eq!(Endpoint::redeem(&invitation, [1; 32], now).err(), Some(Error::Expired));
    }
}

#[test]
fn the_only_topmost_agent_is_replaced_through_its_children_but_not_with_an_expired_invitation() {
    let mut world = World::new(1);
    world.add_site(["hq", "hq/a", "hq/b"]);
    world.enrol_all(0);
    world.converge();
    let forgotten = world.invite(0, "hq");
    world.skip(DAY);
    let thief = world.enrol(&forgotten);
    world.run(3 * SECOND);
    assert_refused(&world, thief, "expired");
    world.stop(thief);
    world.converge();

    // One child is away until the new invitation has expired too, and takes the other's word.
    world.stop(0);
    world.stop(2);
    let invitation = world.invite(0, "hq");
    world.enrol(&invitation);
    world.run(3 * SECOND);
    world.skip(DAY);
    world.start(2);
    world.converge();
}

#[test]
fn an_unused_invitation_can_be_revoked() {
    let (mut world, invitation) = with_vacancy("london/room-103");
    let release = world.sites[0].root.revoke_key(invitation.key());
    world.submit(PARIS, &release).unwrap();
    let thief = world.enrol(&invitation);
    world.run(3 * SECOND);
    assert_refused(&world, thief, "revoked");
}

#[test]
fn a_building_invited_a_year_later_accepts_the_first_ones() {
    let mut world = World::meeting();
    world.skip(365 * DAY);
    world.sites[0].places.insert("rome".into());
    world.apply(PARIS);
    let invitation = world.invite(0, "rome");
    world.enrol(&invitation);
    world.converge();
}

#[test]
fn peers_wait_until_the_parent_has_countersigned() {
    let mut world = World::meeting();
    world.stop(ROOM_101);
    world.stop(LONDON);
    let invitation = world.invite(0, "london/room-101");
    let newcomer = world.enrol(&invitation);
    world.run(3 * SECOND);
    assert!(!world.status(newcomer).enrolled && !world.is_live(ROOM_204, newcomer));
    world.start(LONDON);
    world.converge();
}

#[test]
fn a_replacement_takes_over_and_the_old_key_is_refused_even_by_those_who_never_meet_the_new() {
    let mut world = World::meeting();
    world.apply(LONDON);
    world.show(ROOM_101, "av", entries(&[("pi", "old")]));
    world.converge();
    let invitation = world.invite(0, "london/room-101");
    let new = world.enrol(&invitation);
    world.sever(new, ROOM_204);
    world.run(3 * SECOND);
    assert!(world.status(ROOM_101).revoked && !world.is_live(ROOM_204, ROOM_101));
    assert_eq!(world.sees(ROOM_204, ROOM_101), entries(&[]));

    world.stop(ROOM_101);
    world.heal();
    world.show(new, "av", entries(&[("pi", "new")]));
    world.converge();
    assert_eq!(world.status(new).version, 1);
    assert_eq!(world.endpoint(ROOM_204).known_key(&world.agents[new].member), Some(world.agents[new].key));
}

#[test]
fn a_buildings_replacement_keeps_its_rooms() {
    let mut world = World::meeting();
    world.stop(LONDON);
    let invitation = world.invite(0, "london");
    world.enrol(&invitation);
    world.converge();
    assert_eq!(world.agents[ROOM_204].told.departures, 0);
}

#[test]
fn a_revocation_ends_a_live_peering_at_once_wherever_it_is_submitted() {
    for by_place in [false, true] {
        let mut world = World::meeting();
        let root = &world.sites[0].root;
        let by_key = root.revoke_key(world.agents[ROOM_204].key);
        let release = if by_place { root.revoke_place("paris/room-204", world.wall_ms()) } else { by_key };
        world.submit(ROOM_102, &release).unwrap();
        world.run(SECOND / 100);
        assert!(!world.is_live(ROOM_101, ROOM_204));
        world.run(3 * SECOND);
        assert_refused(&world, ROOM_204, "revoked");
    }
}

#[test]
fn a_revocation_reaches_an_agent_that_was_offline_or_is_restored() {
    let mut world = World::meeting();
    let backup = world.agents[ROOM_101].disk.clone();
    world.stop(ROOM_101);
    world.stop(ROOM_204);
    world.revoke(PARIS, ROOM_204);
    for _ in 0..2 {
        world.restore(ROOM_101, backup.clone());
        world.until("it knows", 2 * SECOND, |world| world.status(ROOM_101).revocations == 1);
    }
    world.cut(&[ROOM_101, ROOM_204]);
    world.restart(ROOM_101);
    world.start(ROOM_204);
    world.run(3 * SECOND);
    assert_refused(&world, ROOM_204, "revoked");
}

#[test]
fn a_peer_tells_a_restored_disk_of_revocations_before_it_is_live() {
    let mut world = World::meeting();
    let backup = world.agents[ROOM_101].disk.clone();
    world.revoke(PARIS, ROOM_102);
    world.run(SECOND);
    world.stop(LONDON);
    world.restore(ROOM_101, backup);
    let deadline = world.elapsed + 3 * SECOND;
    while !world.is_live(ROOM_101, ROOM_204) && !world.is_live(ROOM_204, ROOM_101) {
        assert!(world.elapsed < deadline);
        world.run(SECOND / 1000);
    }
    assert_eq!(world.status(ROOM_101).revocations, 1);
}

/// Two sites whose places have the same paths. Agents 1 and 3 are their rooms.
fn two_sites(both_agree: bool) -> World {
    let mut world = World::new(2);
    let rooms = [(); 2].map(|()| world.add_site(["hq", "hq/room"]).member("hq/room"));
    for site in 0..2 {
        let av = outer("av", Kind::Peering, rooms.to_vec());
        world.sites[site].peerings.extend((site == 0 || both_agree).then_some(av));
        world.enrol_all(site);
    }
    world.run(3 * SECOND);
    world
}

#[test]
fn two_sites_peer_only_if_each_names_the_other() {
    let world = two_sites(false);
    assert!(!world.is_live(1, 3) && world.dropped(3, "not_member") > 0);
    assert!(world.status(1).refusals[0].problem.contains("another site"));

    let mut world = two_sites(true);
    world.show(1, "av", entries(&[("count", "2")]));
    world.converge();
}

#[test]
fn another_site_has_no_authority_here() {
    let mut world = two_sites(true);
    let release = world.release(1);
    assert_eq!(world.submit(1, &release), Err(Error::OtherSite));
    world.submit(2, &release).unwrap();
    world.revoke(2, 0);
    world.converge();
    let status = world.status(1);
    assert_eq!((status.newest, status.revocations, world.agents[1].told.departures), (0, 0, 0));

    // Each site can shut out the other's agent for itself.
    world.revoke(0, 3);
    world.run(limits::HEARTBEAT);
    assert!(!world.is_live(1, 3) && !world.status(3).revoked);
}

#[test]
fn keys_and_invitations_survive_editors_and_mail_and_say_when_they_have_not() {
    let (world, invitation) = with_vacancy("london/salle-été");
    let text = invitation.to_text();
    let wrapped: Vec<_> = text.as_bytes().chunks(72).map(|line| std::str::from_utf8(line).unwrap()).collect();
    let read = Invitation::from_text(&format!("\u{feff} {}", wrapped.join("\r\n"))).unwrap();
    assert_eq!((read.place(), read.slice()), ("london/salle-été", invitation.slice()));
    let root = &world.sites[0].root;
    assert_eq!(Root::from_text(&root.to_text()).unwrap().site(), root.site());

    let error = |text: &str| Invitation::from_text(text).unwrap_err().to_string();
    assert!(error(&text[..text.len() - 41]).contains("cut short or altered"));
    assert!(error(&root.to_text()).contains("does not start with `bifrost-invitation-1:`"));
    assert!(error(&text.replacen("-1:", "-2:", 1)).contains("another release"));
}

#[test]
fn damage_to_any_record_is_an_error_that_names_it() {
    let mut world = World::meeting();
    world.share(ROOM_101, "title", Some("Budget"));
    world.apply(LONDON);
    world.run(SECOND);
    let (disk, now) = (&world.agents[ROOM_101].disk, world.agents[ROOM_101].now(world.elapsed));
    assert!(disk.len() >= 8, "{:?}", disk.keys());
    for key in disk.keys() {
        for damage in [
            |value: &mut Vec<u8>| *value.last_mut().unwrap() ^= 1,
            Vec::clear,
            |value: &mut Vec<u8>| value[0] = 2,
        ] {
            let mut disk = disk.clone();
            damage(disk.get_mut(key).unwrap());
            let error = Endpoint::restore(disk, [1; 32], now).err();
            assert!(
                matches!(&error, Some(Error::Damaged { record, .. }) if record == key),
                "{key}: {error:?}"
            );
        }
    }
    assert!(Endpoint::restore([], [1; 32], now).is_err());
}
