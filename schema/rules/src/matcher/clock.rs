//! The time, with what the site's wall clock makes of it.
//!
//! So that a rule for a time of day acts once a day, the time of day never goes back and never jumps. It stands
//! still through an hour that the zone repeats, and runs quickly through one that the zone skips.

use jiff::{SignedDuration, Timestamp, civil, tz::TimeZone};

/// How many times too fast the time of day runs through a skipped hour, which then takes about a minute.
const HURRY: i32 = 60;
const TICK: SignedDuration = SignedDuration::from_nanos(1);

#[derive(Clone, Copy)]
pub(crate) struct Clock {
    now: Timestamp,
    pub trusted: bool,
    day: Day,
}

/// A stretch over which the wall clock runs evenly: it ends at midnight, or when its rate or the zone's offset changes.
#[derive(Clone, Copy)]
pub(super) struct Day {
    from: Timestamp,
    pub until: Timestamp,
    /// The time of day at `from`.
    time: SignedDuration,
    /// Seconds of the time of day to each real one.
    pub rate: i32,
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
            day: Day { from: now, until: now, time: SignedDuration::ZERO, rate: 1, start: None, weekday: 0 },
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
        let (local, rate, end) = catching_up(now, zone).unwrap_or_else(|| {
            let change = zone.following(now).next().map_or(Timestamp::MAX, |change| change.timestamp());
            (zone.to_datetime(now), 1, change)
        });
        let time = local.time().duration_since(civil::Time::midnight());
        let to_midnight = (SignedDuration::from_hours(24) - time - TICK).checked_div(rate);
        let midnight = to_midnight.and_then(|left| now.checked_add(left + TICK).ok());
        self.day = Day {
            from: now,
            until: midnight.map_or(end, |midnight| midnight.min(end)),
            time,
            rate,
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
        self.day.time + self.now.duration_since(self.day.from).saturating_mul(self.day.rate)
    }
}

/// While the time of day differs from the zone's: the local time, its rate, and when the two agree again.
fn catching_up(now: Timestamp, zone: &TimeZone) -> Option<(civil::DateTime, i32, Timestamp)> {
    let change = zone.preceding(now.checked_add(TICK).ok()?).next()?;
    let (at, just_before) = (change.timestamp(), change.timestamp().checked_sub(TICK).ok()?);
    let before = zone.to_offset(just_before);
    let skipped = change.offset().duration_since(before);
    let (rate, lasts) = if skipped.is_negative() { (0, -skipped) } else { (HURRY, skipped / (HURRY - 1)) };
    let end = at.checked_add(lasts).ok().filter(|end| (at..*end).contains(&now))?;
    let shown = if rate == 0 { just_before } else { at.checked_add(now.duration_since(at) * rate).ok()? };
    Some((before.to_datetime(shown), rate, end))
}
