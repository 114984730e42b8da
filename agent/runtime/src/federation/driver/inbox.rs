//! What the rest of the agent asks of federation, and what happens when that cannot be delivered.

use std::time::{Duration, Instant};

use bifrost_sync::Error;

use super::Driver;
use crate::{
    federation::{
        handle::{Inbox, MAX_SIGNALS},
        reading::Reading,
    },
    health::Warning,
};

/// How long the status tells of a signal that was lost. Its session is back sooner, so it could go unnoticed.
const MISSED_FOR: Duration = Duration::from_secs(60);

impl Driver {
    pub(super) fn handle_inbox(&mut self, inbox: Inbox) {
        let now = self.clock.now();
        if let Some(degraded) = inbox.degraded {
            self.core_degraded = degraded;
            self.review_degraded();
        }
        for (outer, entries) in inbox.shows {
            self.shown.insert(outer.clone(), entries);
            self.show(&outer);
        }
        let mut refusal = None;
        for ((outer, key), value) in inbox.shares {
            let error = self.endpoint.share(now, &outer, &key, value).err();
            let problem = error.map(|error| format!("{key} was not shared on {outer}: {error}"));
            refusal = refusal.or(problem.clone());
            let fault = problem.map(|problem| Warning::new(problem, "share fewer or smaller properties"));
            self.note_fault(format!("share {outer}"), fault);
        }
        for signal in inbox.signals {
            // For a member that has been removed, or is not live, the sender has been told `Gone`.
            let Some(to) = self.routes.members.get(&signal.to) else { continue };
            match self.endpoint.signal(now, &signal.outer, to, signal.topic, &signal.bytes) {
                Ok(()) | Err(Error::NotLive) => {}
                Err(error) => self.note_missed(signal.to, "signal_too_large", &error.to_string()),
            }
        }
        for place in inbox.lost_signals {
            let Some(member) = self.routes.members.get(&place) else { continue };
            self.endpoint.interrupt(now, member);
            self.note_missed(place, "signal_queue_full", &format!("more than {MAX_SIGNALS} were waiting"));
        }
        for (to, datagram) in inbox.datagrams {
            if let Some(key) = self.key_of(&to) {
                self.mesh.datagram(key.0, datagram);
            }
        }
        for (outer, place, asker) in inbox.readings {
            if let Some(member) = self.routes.members.get(&place)
                && let Some(proof) = self.endpoint.proof(&outer, member)
            {
                drop(asker.send(Reading::of(&proof, member.site)));
            }
        }
        inbox.pings.into_iter().for_each(|(place, pinger)| self.ping(&place, pinger));
        for waiter in inbox.waiters {
            self.drain();
            match &refusal {
                Some(refusal) => drop(waiter.send(Err(refusal.clone()))),
                None => self.disk.tell_when_stored(waiter),
            }
        }
    }

    pub(super) fn show(&mut self, outer: &str) {
        // The core may still be a version behind, and show on an outer name that has gone.
        let Some(entries) = self.shown.get(outer).filter(|_| self.running.slice.outer(outer).is_some())
        else {
            return;
        };
        let fault = self.endpoint.show(self.clock.now(), outer, entries.clone()).err().map(|error| {
            Warning::new(
                format!("this agent has left {outer}, because its view is too large ({error})"),
                "name less in its `shows`, or show a count",
            )
        });
        self.note_fault(format!("show {outer}"), fault);
    }

    fn note_missed(&mut self, place: String, reason: &'static str, cause: &str) {
        *self.dropped.entry(reason).or_default() += 1;
        let fault = Warning::new(
            format!("a message for {place} could not be sent ({cause}), so the session with it was ended"),
            "it starts again by itself. If this recurs, put fewer devices or people behind one agent",
        );
        self.note_fault(format!("signal {place}"), Some(fault));
        self.missed.insert(place, Instant::now());
    }

    pub(super) fn expire_missed(&mut self) {
        for (place, _) in self.missed.extract_if(.., |_, when| when.elapsed() > MISSED_FOR) {
            self.faults.remove(&format!("signal {place}"));
        }
    }
}
