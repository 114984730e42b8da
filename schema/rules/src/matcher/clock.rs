//! The time, with what the site's wall clock makes of it.

use jiff::{SignedDuration, Timestamp, civil, tz::TimeZone};

#[derive(Clone, Copy)]
pub(crate) struct Clock {
    now: Timestamp,
    pub trusted: bool,
    day: Day,
}

/// A stretch over which the wall clock runs evenly: it ends at midnight, or when the zone's offset changes.
#[derive(Clone, Copy)]
pub(super) struct Day {
    from: Timestamp,
    pub until: Timestamp,
    /// The time of day at `from`.
    time: SignedDuration,
    pub start: Option<Timestamp>,
    /// From Monday.
    pub weekday: u8,
}

impl Clock {
    /// For what never reads it.
    pub const STOPPED: Self = {
        let now = Timestamp::UNIX_EPOCH;
        Self {
            now,
            trusted: false,
            day: Day { from: now, until: now, time: SignedDuration::ZERO, start: None, weekday: 0 },
        }
    };

    pub fn new(now: Timestamp, trusted: bool, zone: &TimeZone) -> Self {
        let mut clock = Self { trusted, ..Self::STOPPED };
        clock.set(now, zone);
        clock
    }

    pub fn set(&mut self, now: Timestamp, zone: &TimeZone) {
        self.now = now;
        if (self.day.from..self.day.until).contains(&now) {
            return;
        }
        let local = zone.to_datetime(now);
        let time = local.time().duration_since(civil::Time::midnight());
        let midnight = now.checked_add(SignedDuration::from_hours(24) - time).unwrap_or(Timestamp::MAX);
        self.day = Day {
            from: now,
            until: zone
                .following(now)
                .next()
                .map_or(midnight, |transition| transition.timestamp().min(midnight)),
            time,
            start: zone.to_timestamp(local.start_of_day()).ok(),
            weekday: local.weekday().to_monday_zero_offset() as u8,
        };
    }

    pub fn now(&self) -> Timestamp {
        self.now
    }

    pub(super) fn day(&self) -> &Day {
        &self.day
    }

    pub(super) fn time_of_day(&self) -> SignedDuration {
        self.day.time + self.now.duration_since(self.day.from)
    }
}
