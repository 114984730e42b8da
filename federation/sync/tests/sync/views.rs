//! Views, leases, signals and forwarding between honest members.

use bifrost_sync::{Error, Kind, Proven, limits};

use crate::world::*;

#[test]
fn a_change_reaches_the_peer_in_one_trip() {
    let mut world = World::meeting();
    for view in [&[("count", "2"), ("display", "on")][..], &[("count", "3")], &[]] {
        world.show(ROOM_101, "av", entries(view));
        world.run(SECOND / 1000);
        assert_eq!(world.sees(ROOM_204, ROOM_101), entries(view));
    }
    assert!(world.running().all(|id| world.status(id).dropped.is_empty()));
}

#[test]
fn both_ends_know_that_they_are_in_sync_well_before_the_next_heartbeat() {
    let mut world = World::meeting();
    for round in 0..4 {
        match round % 2 {
            0 => world.show(ROOM_101, "av", entries(&[("round", &round.to_string())])),
            _ => world.share(ROOM_101, "round", Some(&round.to_string())),
        }
        assert!(!world.status(ROOM_101).in_sync);
        world.run(SECOND / 40);
        assert!(world.status(ROOM_101).in_sync && world.status(ROOM_204).in_sync);
    }
}

#[test]
fn a_parent_sees_what_its_child_shows_it() {
    let mut world = World::meeting();
    let name = tie("london/room-101");
    world.show(ROOM_101, &name, entries(&[("count", "4")]));
    world.converge();
    let seat = (name, world.agents[ROOM_101].member.clone());
    assert_eq!(world.agents[LONDON].told.views[&seat], entries(&[("count", "4")]));
}

#[test]
fn a_silent_peer_is_gone_when_its_lease_runs_out_and_returns_with_its_present_view() {
    let mut world = World::meeting();
    world.cut(&[PARIS, ROOM_204]);
    world.show(ROOM_204, "av", entries(&[("count", "1")]));
    world.run(limits::LEASE - limits::HEARTBEAT - SECOND / 10);
    assert!(world.is_live(ROOM_101, ROOM_204));
    world.run(limits::HEARTBEAT + SECOND / 5);
    assert!(!world.is_live(ROOM_101, ROOM_204));

    world.heal();
    world.until("live again", limits::HEARTBEAT + SECOND / 4, |world| world.is_live(ROOM_101, ROOM_204));
    assert_eq!(world.sees(ROOM_101, ROOM_204), entries(&[("count", "1")]));
}

#[test]
fn peers_stay_in_sync_while_their_parents_are_down_even_across_a_restart() {
    let mut world = World::meeting();
    world.stop(LONDON);
    world.stop(PARIS);
    world.restart(ROOM_101);
    world.show(ROOM_101, "av", entries(&[("count", "2")]));
    world.run(2 * SECOND);
    assert!(world.is_live(ROOM_204, ROOM_101));
    assert_eq!(world.sees(ROOM_204, ROOM_101), entries(&[("count", "2")]));
}

#[test]
fn neither_idling_nor_showing_writes_to_disk() {
    let mut world = World::meeting();
    let writes = |world: &World| world.agents.iter().map(|agent| agent.writes).sum::<usize>();
    let before = writes(&world);
    for minute in 0..3 {
        world.show(ROOM_101, "av", entries(&[("count", &minute.to_string())]));
        world.run(60 * SECOND);
    }
    assert_eq!(writes(&world), before);
}

#[test]
fn history_stays_bounded_and_new_epochs_disturb_nobody() {
    let mut world = World::meeting();
    let author = world.agents[ROOM_101].member.clone();
    let mut lengths = Vec::new();
    for count in 0..3 * limits::HISTORY {
        world.show(ROOM_101, "av", entries(&[("count", &format!("{count:04}"))]));
        world.run(SECOND / 200);
        lengths.push(world.endpoint(ROOM_204).proof("av", &author).unwrap().len());
    }
    let longest = |lengths: &[usize]| *lengths.iter().max().unwrap();
    let (early, late) = lengths.split_at(lengths.len() / 2);
    assert!(longest(late) <= longest(early) * 11 / 10);
    world.converge();
    assert_eq!(world.agents[ROOM_204].told.departures, 0);
}

#[test]
fn a_burst_of_changes_is_merged_and_the_last_one_arrives() {
    let mut world = World::meeting();
    world.agents[ROOM_204].heard.clear();
    let burst = 2 * limits::CHANGE_RATE as usize + 500;
    for count in 0..burst {
        world.show(ROOM_101, "av", entries(&[("count", &count.to_string())]));
    }
    world.run(SECOND / 100);
    assert_eq!(world.sees(ROOM_204, ROOM_101), entries(&[("count", &(burst - 1).to_string())]));
    assert!(world.agents[ROOM_204].heard.len() < burst - 400);
    assert_eq!(world.dropped(ROOM_204, "flood"), 0);
}

#[test]
fn a_restored_disk_with_no_clock_syncs_again_and_its_old_view_is_never_live() {
    let mut world = World::meeting();
    let backup = world.agents[ROOM_101].disk.clone();
    world.skip(DAY);
    world.restart(ROOM_101);
    world.show(ROOM_101, "av", entries(&[("count", "before")]));
    world.converge();

    (world.agents[ROOM_101].skew_ms, world.agents[ROOM_101].trusted) = (i64::MIN, false);
    world.restore(ROOM_101, backup);
    world.show(ROOM_101, "av", entries(&[("count", "after")]));
    let deadline = world.elapsed + 2 * SECOND;
    while !world.is_live(ROOM_204, ROOM_101) {
        assert!(world.elapsed < deadline);
        world.run(SECOND / 1000);
    }
    assert_eq!(world.sees(ROOM_204, ROOM_101), entries(&[("count", "after")]));
}

#[test]
fn signals_come_in_order_and_losing_one_ends_the_session() {
    let mut world = World::meeting();
    let signal = |world: &mut World, to: Id, byte: u8| {
        let to = world.agents[to].member.clone();
        world.call(ROOM_101, |endpoint, now| endpoint.signal(now, "av", &to, 1, &[byte]))
    };
    assert_eq!(signal(&mut world, LONDON, 0), Err(Error::NotLive));
    world.network.weather.duplication = 100;
    signal(&mut world, ROOM_204, 1).unwrap();
    signal(&mut world, ROOM_204, 2).unwrap();
    world.run(SECOND);
    assert_eq!(world.agents[ROOM_204].told.signals, [[1], [2]]);

    world.network.weather.loss = 100;
    signal(&mut world, ROOM_204, 3).unwrap();
    world.network.weather = Weather::default();
    world.run(limits::HEARTBEAT + SECOND / 10);
    assert_eq!((world.agents[ROOM_101].told.departures, world.agents[ROOM_204].told.departures), (1, 1));
    world.converge();
}

#[test]
fn members_forward_for_those_out_of_reach_who_do_not_become_live() {
    let mut world = World::campus(&[ROOM_101, ROOM_102, ROOM_204]);
    world.sever(ROOM_101, ROOM_204);
    world.run(limits::LEASE + 2 * SECOND);
    world.show(ROOM_101, "av", entries(&[("count", "2")]));
    world.run(SECOND / 100);
    assert_eq!(world.sees(ROOM_204, ROOM_101), entries(&[("count", "2")]));
    assert!(!world.is_live(ROOM_204, ROOM_101));
}

#[test]
fn a_reading_from_a_seldom_connected_site_is_carried_through_a_restart_and_is_provable() {
    let mut world = World::new(1);
    let (hut, boat, lab) = (0, 1, 2);
    let hut_member = world.add_site(["glacier"]).member("glacier");
    let base = world.add_site(["boat", "lab"]);
    let av = outer("av", Kind::Peering, vec![hut_member.clone(), base.member("boat"), base.member("lab")]);
    for site in 0..2 {
        world.sites[site].peerings.push(av.clone());
        world.enrol_all(site);
    }
    world.cut(&[lab]);
    world.run(2 * SECOND);
    for reading in ["-11.0", "-12.5"] {
        world.show(hut, "av", entries(&[("temperature", reading)]));
        world.run(SECOND);
    }
    world.stop(hut);
    world.run(2 * SECOND);
    world.restart(boat);
    world.heal();
    world.run(3 * SECOND);
    assert_eq!(world.sees(lab, hut), entries(&[("temperature", "-12.5")]));
    assert!(!world.is_live(lab, hut));

    let proof = world.endpoint(lab).proof("av", &hut_member).unwrap();
    let proven = Proven::verify(&proof, hut_member.site).unwrap();
    assert_eq!((&proven.member, proven.key), (&hut_member, world.agents[hut].key));
    assert_eq!(proven.entries, world.sees(lab, hut));
    assert_eq!(Proven::verify(&proof, world.sites[1].root.site()), Err(Error::OtherSite));
    let mut altered = proof.clone();
    altered[proof.windows(5).position(|window| window == b"-12.5").unwrap()] = b'+';
    assert!(Proven::verify(&altered, hut_member.site).is_err());
}

#[test]
fn a_room_cut_off_for_a_month_restarts_alone_and_then_catches_up() {
    let mut world = World::meeting();
    world.cut(&[ROOM_101]);
    world.skip(31 * DAY);
    world.run(3 * SECOND);
    world.apply(LONDON);
    world.restart(ROOM_101);
    world.show(ROOM_101, "av", entries(&[("count", "2")]));
    assert!(world.status(ROOM_101).enrolled);
    world.heal();
    world.converge();
    assert_eq!(world.status(ROOM_101).version, 1);
}

#[test]
fn a_rooms_traffic_and_store_do_not_grow_with_the_site() {
    let measure = |rooms: usize| {
        let mut world = World::new(1);
        let places = (0..rooms).map(|room| format!("b{}/r{room:03}", room % 2));
        let site = world.add_site(places.chain(["b0".into(), "b1".into()]));
        let av = outer("av", Kind::Peering, vec![site.member("b0/r000"), site.member("b1/r001")]);
        site.peerings.push(av);
        world.enrol_all(0);
        world.apply(0);
        world.converge();
        world.run(2 * SECOND);
        let before = world.agents[1].bytes_heard;
        world.run(2 * SECOND);
        (world.agents[1].bytes_heard - before, world.agents[1].disk.values().map(Vec::len).sum::<usize>())
    };
    assert_eq!(measure(18), measure(198));
}
