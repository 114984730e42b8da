//! Agents of different releases agree on what both know.

use bifrost_sync::Revision;
use bifrost_wire::envelope::{Frame, Message};

use crate::world::*;

#[test]
fn two_agents_use_the_lower_of_their_revisions_and_agree_again_after_an_upgrade() {
    let mut world = World::meeting();
    let later = Revision(Revision::CURRENT.0 + 1);
    for (theirs, agreed) in [(Revision::FIRST, Revision::FIRST), (later, Revision::CURRENT)] {
        world.agents[ROOM_204].revision = Some(theirs);
        world.restart(ROOM_204);
        world.show(ROOM_204, "av", entries(&[("revision", &theirs.0.to_string())]));
        world.converge();
        let seat = ("av".into(), world.agents[ROOM_204].member.clone());
        assert_eq!(world.agents[ROOM_101].told.revisions[&seat], agreed);
    }
}

#[test]
fn a_frame_with_no_revision_is_of_the_first() {
    let world = World::meeting();
    let mut bytes = world.network.latest[&(ROOM_101, ROOM_204)].clone();
    // After the segment table and the root pointer, the field takes bits that the first release left as zeroes.
    let segments = usize::from(bytes[0]) + 1;
    let field = (4 + 4 * segments).next_multiple_of(8) + 8 + 4;
    assert_eq!(Frame::decode(&bytes).unwrap().revision, Revision::CURRENT);
    bytes[field..field + 2].fill(0);
    assert_eq!(Frame::decode(&bytes).unwrap().revision, Revision::FIRST);
}
