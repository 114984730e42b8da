//! How views cross the link from a parent to its child.
//!
//! The child asks for the whole, and then gets changes. Both come in numbered parts that each fit a signal, and
//! an idle parent sends an empty part now and then. So the child notices whatever is lost, for whatever reason,
//! counts the sources as silent, and asks again. The first release knows only whole views in one signal.

use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};

use super::view::{Change, Clearance, Entry, Views};

/// The topic of the first release's signals.
pub const FIRST_TOPIC: u8 = 2;
pub const TOPIC: u8 = 3;
/// The topics of the signals that a core takes.
pub const TOPICS: [u8; 2] = [FIRST_TOPIC, TOPIC];
const FIRST_FORMAT: u32 = 1;
const FORMAT: u32 = 2;

/// The most bytes that federation takes in a signal.
pub const SIGNAL_BYTES: usize = 16 << 10;
/// More than a part's other fields take.
const OVERHEAD: usize = 128;
/// More than one sighting takes. The first release drops a larger signal and tells nobody, so one that comes
/// this close to the limit may be its last.
const HEADROOM: usize = 1 << 10;
/// Entries that a child takes from its parent: several times the people that an agent holds.
pub const MOST_ENTRIES: usize = 50_000;

/// How long a parent says nothing, and how long a child waits before it asks again.
const KEEP_ALIVE: SignedDuration = SignedDuration::from_secs(2);
const LEASE: SignedDuration = SignedDuration::from_secs(6);

/// From a parent of the first release.
#[derive(Serialize, Deserialize)]
struct Whole {
    format: u32,
    views: Views,
}

#[derive(Serialize, Deserialize)]
struct Part {
    format: u32,
    /// It is 0 in the first part of the whole, and then counts up.
    number: u64,
    /// True if the next part belongs with this one. They are applied together, so that a visitor is never late.
    more: bool,
    changes: Vec<Change>,
}

/// From a child. With no clearance, it asks for the whole.
#[derive(Serialize, Deserialize)]
struct Request {
    format: u32,
    clearance: Option<Clearance>,
}

fn encode(signal: &impl Serialize) -> Vec<u8> {
    // Maps here have text keys, so this cannot fail. If it did, the other end would refuse the empty signal.
    serde_json::to_vec(signal).unwrap_or_default()
}

pub fn request(clearance: Option<Clearance>) -> Vec<u8> {
    encode(&Request { format: FORMAT, clearance })
}

/// None if it cannot be read.
pub fn read_request(bytes: &[u8]) -> Option<Option<Clearance>> {
    serde_json::from_slice::<Request>(bytes).ok().filter(|it| it.format == FORMAT).map(|it| it.clearance)
}

/// The parent's end of the link to a child that has asked.
#[derive(Clone, Default)]
pub struct Sender {
    next: u64,
    sent_at: Timestamp,
}

impl Sender {
    pub fn is_idle(&self, now: Timestamp) -> bool {
        now.duration_since(self.sent_at).abs() >= KEEP_ALIVE
    }

    pub fn send_whole(&mut self, views: &Views, now: Timestamp) -> Vec<Vec<u8>> {
        let entries = views.iter().flat_map(|(source, view)| {
            view.entries().chain([Entry::Alive(view.alive)]).map(|entry| (source.clone(), entry))
        });
        self.next = 0;
        self.send(entries.collect(), now)
    }

    /// The signals that carry `changes`.
    pub fn send(&mut self, changes: Vec<Change>, now: Timestamp) -> Vec<Vec<u8>> {
        self.sent_at = now;
        let mut signals = Vec::new();
        let mut seal = |changes, more| {
            signals.push(encode(&Part { format: FORMAT, number: self.next, more, changes }));
            self.next += 1;
        };
        let (mut part, mut size) = (Vec::new(), OVERHEAD);
        for change in changes {
            let length = encode(&change).len() + 1;
            if size + length > SIGNAL_BYTES && !part.is_empty() {
                seal(std::mem::take(&mut part), true);
                size = OVERHEAD;
            }
            size += length;
            part.push(change);
        }
        seal(part, false);
        signals
    }
}

/// The signal for a child of the first release, and whether all of `views` fitted.
///
/// What does not fit is given up in the order that fails closed, and the child takes its sources for silent.
pub fn for_first_release(mut views: Views) -> (Vec<u8>, bool) {
    // That release would count an unconfirmed person towards a quorum.
    views.values_mut().for_each(|view| view.people.retain(|_, it| it.visitor || !it.unconfirmed));
    let mut whole = Whole { format: FIRST_FORMAT, views };
    let fitting = |whole: &Whole| Some(encode(whole)).filter(|bytes| bytes.len() <= SIGNAL_BYTES);
    if let Some(bytes) = fitting(&whole) {
        return (bytes, true);
    }
    for view in whole.views.values_mut() {
        view.alive = false;
        view.deaf.clear();
        view.people.retain(|_, sighting| sighting.visitor);
    }
    // Leaving out a visitor would say that they have gone. A format that it cannot read makes it keep them all.
    (fitting(&whole).unwrap_or_else(|| encode(&Whole { format: FORMAT, views: Views::new() })), false)
}

/// The child's end.
#[derive(Clone)]
pub struct Receiver {
    pub is_first_release: bool,
    /// Why the parent's sources count as silent.
    pub fault: Option<&'static str>,
    /// The number of the next part. None until the whole has begun to come.
    next: Option<u64>,
    is_whole: bool,
    waiting: Vec<Change>,
    /// When to give up on the next part, or else when to ask again.
    due: Timestamp,
}

/// What a child learns from a signal.
pub enum News {
    Whole(Views),
    Changes(Vec<Change>),
    /// Something was lost.
    Doubt,
}

impl Receiver {
    pub fn new(is_first_release: bool) -> Self {
        Self {
            is_first_release,
            fault: None,
            next: None,
            is_whole: false,
            waiting: Vec::new(),
            due: Timestamp::MIN,
        }
    }

    /// `held` is how many entries the child has from its parent.
    pub fn receive(&mut self, topic: u8, bytes: &[u8], held: usize, now: Timestamp) -> Option<News> {
        if topic == FIRST_TOPIC {
            return self.receive_first(bytes);
        }
        let Some(part) = serde_json::from_slice::<Part>(bytes).ok().filter(|it| it.format == FORMAT) else {
            return self.fail("they cannot be read");
        };
        if part.number == 0 {
            (self.is_whole, self.waiting) = (true, Vec::new());
        } else if part.number != self.next? {
            self.due = now;
            return self.fail("some were lost on the way");
        }
        (self.next, self.due) = (Some(part.number + 1), later(now, LEASE));
        self.waiting.extend(part.changes);
        if self.waiting.len() + if self.is_whole { 0 } else { held } > MOST_ENTRIES {
            return self.fail("there are more than an agent takes");
        }
        if part.more {
            return None;
        }
        self.fault = None;
        let changes = std::mem::take(&mut self.waiting);
        if !std::mem::take(&mut self.is_whole) {
            return Some(News::Changes(changes));
        }
        let mut views = Views::new();
        for (source, entry) in changes {
            views.entry(source).or_default().apply(entry);
        }
        Some(News::Whole(views))
    }

    fn receive_first(&mut self, bytes: &[u8]) -> Option<News> {
        let Some(mut whole) =
            serde_json::from_slice::<Whole>(bytes).ok().filter(|it| it.format == FIRST_FORMAT)
        else {
            return self.fail("they cannot be read");
        };
        let is_full = bytes.len() > SIGNAL_BYTES - HEADROOM;
        self.fault = is_full.then_some("its release cannot send so many");
        whole.views.values_mut().filter(|_| is_full).for_each(|view| view.lose_touch());
        Some(News::Whole(whole.views))
    }

    fn fail(&mut self, fault: &'static str) -> Option<News> {
        (self.fault, self.next, self.waiting) = (Some(fault), None, Vec::new());
        Some(News::Doubt)
    }

    /// Gives up on a parent that has said nothing for the lease.
    pub fn expire(&mut self, now: Timestamp) -> Option<News> {
        self.next.filter(|_| self.due <= now).and_then(|_| self.fail("they have stopped coming"))
    }

    /// The request for the whole, if one is due.
    pub fn poll_request(&mut self, now: Timestamp) -> Option<Vec<u8>> {
        (!self.is_first_release && self.next.is_none() && self.due <= now).then(|| {
            self.due = later(now, KEEP_ALIVE);
            request(None)
        })
    }

    pub fn clock_stepped(&mut self, by: SignedDuration) {
        self.due = later(self.due, by);
    }
}

pub fn later(time: Timestamp, by: SignedDuration) -> Timestamp {
    time.saturating_add(by).unwrap_or(time)
}
