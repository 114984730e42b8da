//! Signed topology versions on their way to every agent.

use bifrost_sync::{Error, Rollout, limits};

use crate::world::*;

#[test]
fn a_version_submitted_at_a_room_reaches_everybody_and_disturbs_nobody() {
    let mut world = World::meeting();
    world.sites[0].notes.insert("paris/room-204".into(), "ada likes it warm".into());
    world.apply(ROOM_102);
    world.run(SECOND / 10);
    let slices = world.sites[0].slices();
    for id in world.running() {
        assert_eq!(world.endpoint(id).slice(), (1, &slices[&world.agents[id].member.place][..]));
        let Rollout { version, agents, done, waiting, .. } = world.status(id).rollout;
        assert_eq!((version, agents, done, waiting), (1, 5, 5, Vec::new()));
        assert_eq!(world.agents[id].told.departures, 0);
    }
    world.converge();
    let carried = |id: Id| world.agents[id].disk.keys().filter(|key| key.starts_with("parcel/")).count();
    assert_eq!([LONDON, PARIS, ROOM_102, ROOM_204].map(carried), [5, 5, 1, 1]);
}

#[test]
fn progress_names_who_is_offline_and_they_catch_up_from_a_parent_that_has_restarted() {
    let mut world = World::meeting();
    world.stop(ROOM_204);
    world.apply(LONDON);
    world.run(4 * SECOND);
    let Rollout { version, agents, done, waiting, .. } = world.status(ROOM_101).rollout;
    assert_eq!((version, agents, done, waiting), (1, 5, 4, vec!["paris/room-204".into()]));

    world.restart(PARIS);
    world.cut(&[PARIS, ROOM_204]);
    world.start(ROOM_204);
    world.until("it catches up", 2 * SECOND, |world| world.status(ROOM_204).version == 1);
    world.heal();
    world.until("all are counted", 10 * SECOND, |world| world.status(ROOM_101).rollout.done == 5);
}

#[test]
fn an_old_version_cannot_be_replayed_by_an_operator_or_a_peer() {
    let mut world = World::meeting();
    let old = world.release(0);
    world.submit(LONDON, &old).unwrap();
    world.converge();
    let frames = world.agents[ROOM_101].heard.clone();
    world.apply(LONDON);
    world.converge();
    assert_eq!(world.submit(ROOM_101, &old), Err(Error::OldVersion { offered: 1, newest: 2 }));
    frames.into_iter().for_each(|frame| world.deliver(LONDON, ROOM_101, frame));
    assert_eq!(world.endpoint(ROOM_101).slice().0, 2);
}

#[test]
fn a_restored_disk_is_not_live_on_an_old_version_even_with_its_parent_down() {
    let mut world = World::meeting();
    let backup = world.agents[ROOM_101].disk.clone();
    world.apply(LONDON);
    world.converge();
    world.stop(LONDON);
    world.restore(ROOM_101, backup);
    world.run(2 * limits::LEASE);
    let status = world.status(ROOM_101);
    assert_eq!((status.version, status.newest), (0, 1));
    assert!(!world.is_live(ROOM_101, ROOM_204) && !world.is_live(ROOM_204, ROOM_101));
    world.start(LONDON);
    world.converge();
}

#[test]
fn adding_and_removing_a_member_leaves_the_others_live() {
    let mut world = World::meeting();
    let newcomer = world.agents[ROOM_102].member.clone();
    world.sites[0].peerings[0].members.push(newcomer);
    world.apply(PARIS);
    world.converge();
    world.show(ROOM_102, "av", entries(&[("count", "1")]));
    world.converge();
    assert_eq!(world.agents[ROOM_101].told.departures, 0);

    world.sites[0].peerings[0].members.pop();
    world.apply(PARIS);
    world.converge();
    assert_eq!(world.agents[ROOM_101].told.departures, 1);
    assert!(world.is_live(ROOM_101, ROOM_204) && world.sees(ROOM_101, ROOM_102).is_empty());
    world.run(limits::GRACE + 2 * SECOND);
    assert_eq!(world.neighbours(ROOM_102), [LONDON]);
}

#[test]
fn a_room_that_was_away_learns_of_its_new_parent_from_its_old_one() {
    let mut world = World::new(1);
    world.add_site(["hq", "hq/floor/room"]);
    world.enrol_all(0);
    world.converge();
    let (hq, room) = (0, 1);
    world.stop(room);
    world.sites[0].places.insert("hq/floor".into());
    world.apply(hq);
    let invitation = world.invite(0, "hq/floor");
    let floor = world.enrol(&invitation);
    world.sever(floor, room);
    world.start(room);
    world.until("it has its slice", 3 * SECOND, |world| world.status(room).version == 1);
    world.heal();
    world.converge();
}

#[test]
fn slices_of_the_largest_size_travel_and_a_larger_one_is_refused() {
    let mut world = World::meeting();
    world.network.recording = false;
    world.sites[0].notes.insert("paris/room-204".into(), "x".repeat(limits::SLICE - 1000));
    world.apply(ROOM_101);
    world.run(SECOND);
    assert_eq!(world.status(ROOM_204).version, 1);
    let larger = [("paris".to_string(), vec![0; limits::SLICE + 1])];
    assert!(matches!(world.sites[0].root.release(2, 0, &larger), Err(Error::TooLarge { .. })));
}
