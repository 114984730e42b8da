//! Exponential back-off. It reads no clock and never sleeps, so pure state machines and tasks share it.

use std::ops::Add;
use std::time::Duration;

/// The pauses between tries. Each is twice the one before, up to a limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Backoff {
    first: Duration,
    longest: Duration,
    next: Duration,
}

impl Backoff {
    /// Pauses that grow from `first` to `longest`.
    pub const fn new(first: Duration, longest: Duration) -> Self {
        Self { first, longest, next: first }
    }

    /// How long to wait after a try that failed.
    pub fn pause(&mut self) -> Duration {
        let doubled = self.next.saturating_mul(2).min(self.longest);
        std::mem::replace(&mut self.next, doubled)
    }

    /// When to try again, after a try that failed at `now`.
    pub fn next_try<Time: Add<Duration, Output = Time>>(&mut self, now: Time) -> Time {
        now + self.pause()
    }

    /// Starts again from the first pause, as after a success.
    pub fn reset(&mut self) {
        self.next = self.first;
    }

    /// Whether the pauses have stopped growing.
    pub fn is_longest(&self) -> bool {
        self.next >= self.longest
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_double_up_to_the_limit_and_start_again_after_a_success() {
        let mut backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(5));
        assert_eq!([(); 5].map(|()| backoff.pause().as_secs()), [1, 2, 4, 5, 5]);
        assert!(backoff.is_longest());
        backoff.reset();
        assert_eq!(backoff.next_try(Duration::from_secs(100)), Duration::from_secs(101));
        assert!(!backoff.is_longest());
    }
}
