//! The agent's time of day. A Pi has no clock battery, so the machine's own can be months behind.

use std::time::Instant;

use jiff::Timestamp;
use parking_lot::Mutex;

/// The last time that was set, and when.
static SET: Mutex<Option<(Timestamp, Instant)>> = Mutex::new(None);

/// The time that was last [`set`], carried forward. Until then, and in commands, it is the machine's.
pub fn now() -> Timestamp {
    let set = *SET.lock();
    set.and_then(|(time, at)| time.checked_add(at.elapsed()).ok()).unwrap_or_else(Timestamp::now)
}

/// Tells this whole process the time, as the agent has it from NTP, an RTC, its parent or its store.
pub fn set(time: Timestamp) {
    *SET.lock() = Some((time, Instant::now()));
}
