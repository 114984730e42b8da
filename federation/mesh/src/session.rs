//! Keeps messages in order, once each, while the connection under them changes.
//!
//! Whatever is unacknowledged is sent again on the next connection. So each connection carries an unbroken
//! run of numbers that starts no later than the receiver expects, and a gap can only be a fault.

use std::collections::VecDeque;

use bytes::Bytes;

use crate::{MAX_MESSAGE, frame::Frame};

/// The most that may wait for one peer. A peer that is slower than this loses its session.
pub(crate) const MAX_BACKLOG: usize = 4 * MAX_MESSAGE;
/// What a queued frame costs beside its bytes, so that empty ones are bounded too.
pub(crate) const FRAME_COST: usize = 64;
const ACKNOWLEDGE_AFTER: usize = 256 << 10;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Broken {
    #[error("it does not keep up")]
    Backlog,
    #[error("its messages are out of step")]
    OutOfStep,
}

#[derive(Default)]
pub(crate) struct Session {
    acknowledged: u64,
    unacknowledged: VecDeque<Bytes>,
    backlog: usize,
    received: u64,
    received_since_receipt: usize,
}

impl Session {
    /// Numbers a message, and returns its encoded frame.
    pub(crate) fn send(&mut self, bytes: Bytes) -> Result<Bytes, Broken> {
        if bytes.len() > MAX_MESSAGE || self.backlog + bytes.len() > MAX_BACKLOG {
            return Err(Broken::Backlog);
        }
        let number = self.acknowledged + self.unacknowledged.len() as u64;
        let frame = Frame::Message { number, bytes }.encode();
        self.backlog += frame.len() + FRAME_COST;
        self.unacknowledged.push_back(frame.clone());
        Ok(frame)
    }

    /// The frames that a newly chosen connection must carry first.
    pub(crate) fn unacknowledged(&self) -> impl Iterator<Item = &Bytes> {
        self.unacknowledged.iter()
    }

    /// Whether this message is new.
    pub(crate) fn receive(&mut self, number: u64, length: usize) -> Result<bool, Broken> {
        if number > self.received {
            return Err(Broken::OutOfStep);
        }
        let new = number == self.received;
        if new {
            self.received += 1;
            self.received_since_receipt += length + FRAME_COST;
        }
        Ok(new)
    }

    pub(crate) fn receipt_is_due(&self) -> bool {
        self.received_since_receipt > ACKNOWLEDGE_AFTER
    }

    /// The count of messages received, for the far end's [`Session::acknowledge`].
    pub(crate) fn receipt(&mut self) -> u64 {
        self.received_since_receipt = 0;
        self.received
    }

    pub(crate) fn acknowledge(&mut self, received: u64) -> Result<(), Broken> {
        while self.acknowledged < received {
            let frame = self.unacknowledged.pop_front().ok_or(Broken::OutOfStep)?;
            self.backlog -= frame.len() + FRAME_COST;
            self.acknowledged += 1;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn deliver(to: &mut Session, frame: &Bytes) -> Option<Bytes> {
        let Some(Frame::Message { number, bytes }) = Frame::decode(frame.clone()) else { panic!() };
        to.receive(number, bytes.len()).unwrap().then_some(bytes)
    }

    #[test]
    fn a_new_connection_delivers_what_the_old_one_lost_and_nothing_twice() {
        let (mut near, mut far) = (Session::default(), Session::default());
        let frames = ["a", "b", "c"].map(|text| near.send(text.into()).unwrap());
        deliver(&mut far, &frames[0]);
        near.acknowledge(far.receipt()).unwrap();
        deliver(&mut far, &frames[1]);

        let again: Vec<_> = near.unacknowledged().map(|frame| deliver(&mut far, frame)).collect();
        assert_eq!(again, [None, Some("c".into())]);
    }

    #[test]
    fn a_message_one_byte_over_the_limit_breaks_the_session() {
        let sent = |size| Session::default().send(vec![0; size].into()).map(drop);
        assert_eq!((sent(MAX_MESSAGE), sent(MAX_MESSAGE + 1)), (Ok(()), Err(Broken::Backlog)));
    }

    #[test]
    fn a_gap_a_false_receipt_and_a_peer_that_never_reads_each_break_the_session() {
        let mut session = Session::default();
        assert_eq!(session.receive(1, 0), Err(Broken::OutOfStep));
        assert_eq!(session.acknowledge(1), Err(Broken::OutOfStep));
        let message = Bytes::from(vec![0; 1 << 20]);
        let taken = (0..100).take_while(|_| session.send(message.clone()).is_ok()).count();
        assert_eq!(taken, (MAX_BACKLOG >> 20) - 1);
    }
}
