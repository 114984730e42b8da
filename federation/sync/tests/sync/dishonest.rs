//! Room 102 is a member of `av`, and lies to room 204.

use std::cell::RefCell;
use std::io;

use automerge::Change;
use bifrost_sync::{Root, limits};
use bifrost_wire::envelope::{
    Body, Credential, Delta, Deltas, Frame, Inventory, Message, Notice, NoticeKind, Parcel, Release, Slot,
};

use crate::insider::{change, compressed_bomb, run_length_bomb};
use crate::world::*;

const LIAR: Id = ROOM_102;
const VICTIM: Id = ROOM_204;

fn world() -> World {
    let mut world = World::campus(&[ROOM_101, LIAR, VICTIM]);
    world.dishonest.insert(world.agents[LIAR].member.clone());
    world.show(ROOM_101, "av", entries(&[("count", "2")]));
    world.converge();
    world
}

fn snapshot_by(world: &World, author: Id, writes: &[(&str, &[u8])]) -> Delta {
    world.snapshot(author, change(&mut world.document(author), writes).raw_bytes().to_vec())
}

/// The lie is counted, and the honest members go on as before.
#[track_caller]
fn assert_dropped(world: &mut World, reason: &str, count: u64) {
    assert_eq!(world.dropped(VICTIM, reason), count, "{:?}", world.status(VICTIM).dropped);
    assert_eq!(world.sees(VICTIM, ROOM_101), entries(&[("count", "2")]));
    assert!(world.is_live(VICTIM, ROOM_101));
}

#[test]
fn the_insiders_tools_make_deltas_that_are_accepted_when_honest() {
    let mut world = world();
    world.inject_signed(LIAR, VICTIM, &snapshot_by(&world, LIAR, &[("count", b"7")]));
    assert_eq!(world.sees(VICTIM, LIAR), entries(&[("count", "7")]));
}

#[test]
fn writing_as_another_member_is_dropped() {
    let mut world = world();
    let as_another = snapshot_by(&world, ROOM_101, &[("count", b"9")]);
    world.inject_signed(LIAR, VICTIM, &as_another);
    // Its own key and its own good credential, under the other's place.
    let delta = Delta { key: world.agents[LIAR].key.0, ..as_another };
    let credentials = vec![Credential::decode(&world.endpoint(LIAR).card()).unwrap()];
    let envelopes = vec![world.sign(LIAR, "delta", delta.encode())];
    world.inject(LIAR, VICTIM, Body::Deltas(Deltas { credentials, envelopes }));
    assert_dropped(&mut world, "forged", 2);
}

#[test]
fn an_altered_delta_is_dropped_whichever_part_is_altered() {
    let mut world = world();
    world.sever(ROOM_101, VICTIM);
    world.show(ROOM_101, "av", entries(&[("count", "3")]));
    world.run(SECOND / 100);
    let honest = world.envelopes(LIAR).pop().unwrap();
    let alterations: [fn(&mut Delta); 3] = [
        |delta| delta.change.iter_mut().for_each(|byte| *byte ^= u8::from(*byte == b'3')),
        |delta| (delta.epoch, delta.sequence) = (delta.epoch + 1, 0),
        |delta| (delta.shared, delta.sequence) = (true, 0),
    ];
    for alter in alterations {
        let mut delta = Delta::decode(&honest.body).unwrap();
        alter(&mut delta);
        world.inject_envelope(
            LIAR,
            VICTIM,
            bifrost_wire::envelope::Signed { body: delta.encode(), ..honest.clone() },
        );
    }
    assert_dropped(&mut world, "forged", 3);
}

#[test]
fn deltas_from_and_through_non_members_are_dropped() {
    let mut world = world();
    let parents = snapshot_by(&world, PARIS, &[("count", b"9")]);
    world.inject_signed(PARIS, VICTIM, &parents);
    world.inject_envelope(LIAR, VICTIM, world.sign(PARIS, "delta", parents.encode()));
    let on_the_tie = Delta { outer: tie("paris/room-204"), ..snapshot_by(&world, LIAR, &[("count", b"9")]) };
    world.inject_signed(LIAR, VICTIM, &on_the_tie);
    assert_dropped(&mut world, "not_member", 3);
}

#[test]
fn replayed_deltas_rewind_nothing_and_make_nobody_live() {
    let mut world = world();
    let old = world.envelopes(LIAR);
    world.restart(ROOM_101);
    world.show(ROOM_101, "av", entries(&[("count", "0")]));
    world.converge();
    world.stop(ROOM_101);
    old.into_iter().for_each(|envelope| world.inject_envelope(LIAR, VICTIM, envelope));
    assert_eq!(world.sees(VICTIM, ROOM_101), entries(&[("count", "0")]));
    assert!(!world.is_live(VICTIM, ROOM_101));
}

#[test]
fn a_replayed_heartbeat_renews_no_lease() {
    let mut world = world();
    let beat = world.network.latest[&(LIAR, VICTIM)].clone();
    world.cut(&[LIAR]);
    for _ in 0..=limits::LEASE.as_secs() {
        world.deliver(LIAR, VICTIM, beat.clone());
        world.run(SECOND);
    }
    assert!(!world.is_live(VICTIM, LIAR));
}

#[test]
fn a_parent_cannot_pose_as_its_child() {
    let mut world = world();
    let childs = Credential::decode(&world.endpoint(ROOM_101).card()).unwrap();
    let mut rebound = childs.clone();
    let link = &mut rebound.links[0];
    link.key = world.agents[LONDON].key.0;
    let bound = [&link.key[..], &link.grant.body].concat();
    link.binding = world.sign(LONDON, "binding", bound.clone()).signature;
    link.countersignature = world.sign(LONDON, "countersignature", bound).signature;
    for credential in [childs, rebound] {
        assert_eq!(world.endpoint(VICTIM).check_card(world.agents[LONDON].key, &credential.encode()), None);
        world.connect(LONDON, VICTIM);
        world.deliver(
            LONDON,
            VICTIM,
            Frame { session: 1, echo: 0, revision: Default::default(), body: Body::Hello(credential) }
                .encode(),
        );
    }
    assert_dropped(&mut world, "forged", 2);
}

#[test]
fn what_a_member_may_not_show_is_dropped_from_its_view() {
    let mut world = world();
    world.sites[0].peerings[0].prefixes = vec!["count".into()];
    world.apply(LONDON);
    world.converge();
    world.inject_signed(
        LIAR,
        VICTIM,
        &snapshot_by(&world, LIAR, &[("count", b"1"), ("Person/ada", b"here")]),
    );
    assert_eq!(world.sees(VICTIM, LIAR), entries(&[("count", "1")]));
    assert_dropped(&mut world, "not_shown", 1);
}

#[test]
fn a_member_cannot_sign_orders_or_ask_for_other_slices() {
    let mut world = world();
    world.apply(LONDON);
    world.converge();
    let (site, subject) = (world.sites[0].root.site().0, world.agents[ROOM_101].key.0);
    let notice = Notice { site, kind: NoticeKind::Key, subject, number: 0, issued: 0, agents: 0 };
    let parcel =
        Parcel { version: 1, place: "paris/room-204".into(), nonce: vec![0; 24], sealed: Vec::new() };
    let orders = [
        Release { notices: vec![world.sign(LIAR, "notice", notice.encode())], parcels: Vec::new() },
        Release { notices: Vec::new(), parcels: vec![world.sign(LIAR, "parcel", parcel.encode())] },
        // A root key of its own making has no say, and is not even remembered.
        Release::decode(&Root::from_seed([6; 32]).revoke_key(world.agents[ROOM_101].key)).unwrap(),
    ];
    let writes = world.agents[VICTIM].writes;
    orders.into_iter().for_each(|release| world.inject(LIAR, VICTIM, Body::Release(release)));
    assert_eq!(world.agents[VICTIM].writes, writes);
    assert_dropped(&mut world, "forged", 2);

    let offers =
        world.agents[PARIS].heard.iter().filter_map(|frame| match Frame::decode(frame).unwrap().body {
            Body::Offer(Inventory { places, .. }) => Some(places),
            _ => None,
        });
    let places = offers.max_by_key(Vec::len).unwrap();
    world.inject(LIAR, LONDON, Body::Want(Inventory { version: 1, places }));
    assert_eq!(world.dropped(LONDON, "not_member"), 1);
}

#[test]
fn bombs_are_dropped_before_they_are_expanded() {
    let mut world = world();
    let compressed = compressed_bomb(world.document(LIAR));
    assert!(compressed.len() < 4 << 10);
    world.inject_signed(LIAR, VICTIM, &world.snapshot(LIAR, compressed));
    assert_dropped(&mut world, "malformed", 1);
    world.converge();
    world.inject_signed(
        LIAR,
        VICTIM,
        &world.snapshot(LIAR, run_length_bomb(&world.agents[LIAR].key.0[..16])),
    );
    assert_dropped(&mut world, "oversized", 1);
}

#[test]
fn oversized_frames_views_and_histories_are_dropped() {
    let mut world = world();
    world.deliver(LIAR, VICTIM, vec![0; limits::MESSAGE + 8]);
    world.inject_signed(LIAR, VICTIM, &snapshot_by(&world, LIAR, &[("big", &vec![1; limits::VIEW_BYTES])]));
    assert_dropped(&mut world, "oversized", 2);
    world.converge();

    let (mut document, snapshot) = (world.document(LIAR), world.snapshot(LIAR, Vec::new()));
    for sequence in 0..=2 * limits::HISTORY as u64 + 1 {
        let change = change(&mut document, &[("count", &sequence.to_le_bytes())]).raw_bytes().to_vec();
        world.inject_signed(LIAR, VICTIM, &Delta { sequence, change, ..snapshot.clone() });
    }
    assert_dropped(&mut world, "oversized", 3);
}

#[test]
fn a_flood_is_cut_to_the_rate_and_others_are_still_served() {
    let mut world = world();
    let beat = world.network.latest[&(LIAR, VICTIM)].clone();
    let rate = u64::from(limits::RATE);
    (0..3 * rate).for_each(|_| world.deliver(LIAR, VICTIM, beat.clone()));
    assert!(world.dropped(VICTIM, "flood").abs_diff(rate) <= 2);
    world.show(ROOM_101, "av", entries(&[("count", "3")]));
    world.run(SECOND / 1000);
    assert_eq!(world.sees(VICTIM, ROOM_101), entries(&[("count", "3")]));
}

/// Shares a title, and returns its delta, its slot, and the slot's key in the document.
fn share_title(world: &mut World) -> (Delta, Slot, String) {
    world.share(ROOM_101, "title", Some("Budget"));
    world.converge();
    let written = Delta::decode(&world.envelopes(LIAR).pop().unwrap().body).unwrap();
    let op = Change::from_bytes(written.change.clone()).unwrap().decode().operations.remove(0);
    let slot = Slot::decode(op.primitive_value().unwrap().as_bytes().unwrap()).unwrap();
    let name = format!("{:016x}", slot.id);
    (written, slot, name)
}

#[test]
fn a_member_cannot_split_the_shared_document_by_telling_two_stories() {
    let mut world = world();
    let (written, slot, name) = share_title(&mut world);
    for (to, story) in [(ROOM_101, "One"), (VICTIM, "Two")] {
        // The same actor and sequence number, which Automerge cannot merge.
        let mut document = world.document(LIAR);
        document.apply_changes([Change::from_bytes(written.change.clone()).unwrap()]).unwrap();
        let value = Slot { stamp: slot.stamp + 1, value: story.into(), ..slot.clone() }.encode();
        let change = change(&mut document, &[(&name, &value)]).raw_bytes().to_vec();
        let Delta { epoch, salt, .. } = written;
        let delta = Delta { shared: true, epoch, salt, sequence: 2, ..world.snapshot(LIAR, change) };
        world.inject_signed(LIAR, to, &delta);
    }
    assert_ne!(world.shared(ROOM_101), world.shared(VICTIM));
    world.stop(LIAR);
    world.until("they agree", 10 * SECOND, |world| world.shared(ROOM_101) == world.shared(VICTIM));
}

#[test]
fn drops_are_logged_with_their_sender_but_cannot_fill_the_log() {
    thread_local!(static LOG: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) });
    struct Log;
    impl io::Write for Log {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            LOG.with_borrow_mut(|log| log.write(bytes))
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }
    tracing_subscriber::fmt()
        .with_ansi(false)
        .with_max_level(tracing::Level::WARN)
        .with_writer(|| Log)
        .init();

    let mut world = world();
    world.inject_signed(LIAR, VICTIM, &snapshot_by(&world, ROOM_101, &[("count", b"9")]));
    (0..1000).for_each(|_| world.deliver(LIAR, VICTIM, b"nonsense".to_vec()));
    assert_dropped(&mut world, "malformed", 1000);
    let log = String::from_utf8(LOG.take()).unwrap();
    assert!(log.contains(r#"from=london/room-102 reason="forged""#), "{log}");
    assert!(log.lines().count() < 30, "{log}");
}

#[test]
fn a_member_cannot_freeze_the_shared_document_with_high_numbers() {
    let mut world = world();
    let (written, slot, name) = share_title(&mut world);
    for (epoch, stamp) in [(u64::MAX, slot.stamp), (written.epoch + 1, u64::MAX)] {
        let value = Slot { stamp, value: b"Mine".to_vec(), ..slot.clone() }.encode();
        world.inject_signed(
            LIAR,
            VICTIM,
            &Delta { shared: true, epoch, ..snapshot_by(&world, LIAR, &[(&name, &value)]) },
        );
    }
    assert_dropped(&mut world, "malformed", 2);

    // Nor can it wipe the document with an empty snapshot.
    world.inject_signed(LIAR, VICTIM, &Delta { shared: true, ..world.snapshot(LIAR, Vec::new()) });
    world.converge();
    assert_eq!(world.shared(VICTIM), entries(&[("title", "Budget")]));
}
