//! What is not delivered is never trusted, and no withdrawal waits for a disk.

use bifrost_sync::{Entries, limits};

use crate::world::*;

fn meets(world: &World) -> [bool; 2] {
    [world.is_live(ROOM_101, ROOM_204), world.is_live(ROOM_204, ROOM_101)]
}

#[test]
fn a_view_at_each_limit_travels_and_one_past_it_makes_its_author_gone_until_it_fits_again() {
    let entries =
        |count: usize| -> Entries { (0..count).map(|i| (format!("{i:04}"), vec![7; 252])).collect() };
    let key = |length: usize| Entries::from([("k".repeat(length), vec![])]);
    let bytes = |length: usize| Entries::from([("k".into(), vec![7; length - 1])]);
    let limits: [(&dyn Fn(usize) -> Entries, _); 3] =
        [(&entries, limits::VIEW_ENTRIES), (&key, limits::KEY), (&bytes, limits::VIEW_BYTES)];
    let mut world = World::meeting();
    for (view, limit) in limits {
        world.show(ROOM_101, "av", view(limit));
        world.converge();
        let error =
            world.call(ROOM_101, |endpoint, now| endpoint.show(now, "av", view(limit + 1))).unwrap_err();
        assert!(
            error.to_string().ends_with(&format!("{} is over the limit of {limit}", limit + 1)),
            "{error}"
        );
        for wait in [SECOND / 1000, 3 * limits::LEASE] {
            world.run(wait);
            assert_eq!(meets(&world), [false; 2]);
        }
    }
    world.show(ROOM_101, "av", key(1));
    world.converge();
}

#[test]
fn a_signal_at_the_limit_arrives_and_one_past_it_parts_both_ends_for_a_lease() {
    let mut world = World::meeting();
    let to = world.agents[ROOM_204].member.clone();
    let signal = |world: &mut World, length| {
        let sent = world.call(ROOM_101, |endpoint, now| endpoint.signal(now, "av", &to, 1, &vec![0; length]));
        world.run(SECOND / 1000);
        sent
    };
    signal(&mut world, limits::SIGNAL).unwrap();
    signal(&mut world, limits::SIGNAL + 1).unwrap_err();
    assert_eq!(meets(&world), [false; 2]);
    world.run(limits::LEASE - SECOND);
    signal(&mut world, 1).unwrap_err();
    assert_eq!(world.agents[ROOM_204].told.signals, [vec![0; limits::SIGNAL]]);
    world.converge();
}

#[test]
fn signals_up_to_the_rate_all_arrive_and_past_it_the_session_ends_with_none_skipped() {
    for (burst, survives) in [(2 * limits::RATE - 100, true), (2 * limits::RATE + 100, false)] {
        let mut world = World::meeting();
        let to = world.agents[ROOM_204].member.clone();
        for number in 0..burst {
            world.call(ROOM_101, |it, now| it.signal(now, "av", &to, 1, &number.to_le_bytes())).unwrap();
        }
        world.run(2 * SECOND);
        let told = &world.agents[ROOM_204].told;
        assert!(told.signals.iter().zip(0_u32..).all(|(signal, number)| *signal == number.to_le_bytes()));
        assert_eq!((told.signals.len() == burst as usize, told.departures == 0), (survives, survives));
    }
}

#[test]
fn a_member_whose_heartbeats_arrive_but_whose_view_does_not_is_gone() {
    let mut world = World::meeting();
    world.agents[ROOM_101].loses_deltas = true;
    world.show(ROOM_101, "av", entries(&[("visitors", "1")]));
    world.run(limits::LEASE - SECOND / 10);
    assert!(world.is_live(ROOM_204, ROOM_101));
    world.run(limits::HEARTBEAT + SECOND / 5);
    assert!(!world.is_live(ROOM_204, ROOM_101));
    assert_eq!(world.dropped(ROOM_204, "stale_view"), 1);
    world.agents[ROOM_101].loses_deltas = false;
    world.converge();
}

#[test]
fn a_room_that_is_slow_to_show_after_a_restart_is_never_taken_for_an_empty_one() {
    let mut world = World::meeting();
    world.stop(ROOM_101);
    let (seed, agent) = (world.seed(), &mut world.agents[ROOM_101]);
    let restored = bifrost_sync::Endpoint::restore(agent.disk.clone(), seed, agent.now(world.elapsed));
    let mut plan = agent.plan.clone();
    plan.outers.iter_mut().for_each(|outer| outer.shows = vec!["count(Person)".into()]);
    agent.endpoint = Some(restored.unwrap());
    world.call(ROOM_101, |endpoint, now| endpoint.configure(now, plan));
    world.run(3 * limits::LEASE);
    assert_eq!(meets(&world), [false; 2]);
    assert!(world.status(LONDON).peers.iter().any(|peer| peer.connected && peer.live.is_empty()));
    for outer in ["av", &tie("london/room-101")] {
        world.show(ROOM_101, outer, entries(&[("count", "3")]));
    }
    world.converge();
}

#[test]
fn a_degraded_agent_leaves_its_peerings_and_tells_its_parent() {
    let mut world = World::meeting();
    world.call(ROOM_101, |endpoint, now| endpoint.set_degraded(now, true));
    for wait in [SECOND / 1000, 3 * limits::LEASE] {
        world.run(wait);
        assert_eq!(meets(&world), [false; 2]);
        let peers = world.status(LONDON).peers;
        let told = peers.iter().filter(|peer| peer.degraded && !peer.live.is_empty());
        assert_eq!(Vec::from_iter(told.map(|peer| &peer.member.place)), ["london/room-101"]);
    }
    world.call(ROOM_101, |endpoint, now| endpoint.set_degraded(now, false));
    world.converge();
}

#[test]
fn a_revocation_passes_through_agents_whose_disks_have_stalled() {
    let mut world = World::meeting();
    world.agents.iter_mut().for_each(|agent| agent.disk_stalled = true);
    world.revoke(LONDON, ROOM_204);
    world.run(SECOND / 100);
    assert_eq!(meets(&world), [false; 2]);
}

#[test]
fn an_invitation_is_countersigned_and_a_version_confirmed_only_from_the_disk() {
    let mut world = World::meeting();
    world.agents[LONDON].disk_stalled = true;
    world.stop(ROOM_102);
    world.skip(SECOND);
    let invitation = world.invite(0, "london/room-102");
    let newcomer = world.enrol(&invitation);
    world.apply(ROOM_101);
    world.run(2 * limits::LEASE);
    assert!(!world.status(newcomer).enrolled);
    assert!(world.status(PARIS).rollout.waiting.contains(&"london".into()));
    assert!(world.agents[ROOM_101].disk.contains_key("parcel/paris"), "it has handed them to no disk yet");

    world.agents[LONDON].disk_stalled = false;
    world.until("all have it", 10 * SECOND, |world| world.status(PARIS).rollout.done == 5);
    assert!(!world.agents[ROOM_101].disk.contains_key("parcel/paris"));
}
