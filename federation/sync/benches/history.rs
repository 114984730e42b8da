//! Memory and delta latency after 10⁴ and after 10⁶ changes, beside Automerge with no epochs.
//!
//! Two endpoints in one process hand frames straight to each other. A delta's latency runs from `show` to the
//! peer's `View` event: diff, commit, sign, encode, decode, verify, screen and apply.

use std::error::Error;
use std::time::{Duration, Instant};

use automerge::transaction::Transactable;
use automerge::{Automerge, ROOT, ScalarValue};
use bifrost_sync::{Endpoint, Entries, Event, Kind, Member, Now, Outer, Plan, Root, Terms};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const EARLY: u64 = 10_000;
const LATE: u64 = 1_000_000;
/// Changes timed: enough for many epochs, so that snapshots count.
const SAMPLES: usize = 4000;
const PLACES: [&str; 2] = ["london", "paris"];

struct Pair {
    endpoints: Vec<Endpoint>,
    view: Entries,
    changes: u64,
}

impl Pair {
    fn new() -> Result<Self> {
        let root = Root::from_seed([1; 32]);
        let members = PLACES.map(|place| Member::new(root.site(), place)).to_vec();
        let prefixes = vec![String::new()];
        let av = Outer { name: "av".into(), kind: Kind::Peering, members, shows: Vec::new(), prefixes };
        let mut pair = Self { endpoints: Vec::new(), view: Entries::new(), changes: 0 };
        let now = pair.now();
        for (seed, place) in (2..).zip(PLACES) {
            let terms =
                Terms { place: place.into(), parent: None, issued_ms: 0, expires_ms: 1, slice: Vec::new() };
            let mut endpoint = Endpoint::redeem(&root.invite(terms, [seed; 32])?, [seed; 32], now)?;
            endpoint.configure(now, Plan { outers: vec![av.clone()], ..Plan::default() });
            endpoint.show(now, "av", Entries::new())?;
            pair.endpoints.push(endpoint);
        }
        for here in 0..2 {
            let there = pair.endpoints[1 - here].key();
            pair.endpoints[here].handle_connected(now, there);
        }
        pair.exchange();
        Ok(pair)
    }

    /// Virtual time, at 500 changes a second.
    fn now(&self) -> Now {
        Now { mono: Duration::from_millis(2 * self.changes), wall_ms: 2 * self.changes, trusted: true }
    }

    /// Passes frames until none is left, and returns the last view that arrived.
    fn exchange(&mut self) -> Option<Entries> {
        let (now, mut view) = (self.now(), None);
        let mut busy = true;
        while std::mem::take(&mut busy) {
            for here in 0..2 {
                while self.endpoints[here].poll_store().is_some() {}
                let mark = self.endpoints[here].store_mark();
                self.endpoints[here].handle_stored(now, mark);
                while let Some(event) = self.endpoints[here].poll_event() {
                    if let Event::View { entries, .. } = event {
                        view = Some(entries);
                    }
                }
                while let Some(transmit) = self.endpoints[here].poll_transmit() {
                    let from = self.endpoints[here].key();
                    self.endpoints[1 - here].handle_message(now, from, &transmit.bytes);
                    busy = true;
                }
            }
        }
        view
    }

    fn change(&mut self) -> Result<Duration> {
        self.changes += 1;
        let now = self.now();
        let due = self.endpoints.iter_mut().filter(|endpoint| endpoint.poll_timeout() <= now.mono);
        due.for_each(|endpoint| endpoint.handle_timeout(now));
        self.exchange();

        let (key, value) = write(self.changes);
        self.view.insert(key, value);
        let view = self.view.clone();
        let start = Instant::now();
        self.endpoints[0].show(now, "av", view)?;
        let arrived = self.exchange();
        let latency = start.elapsed();
        if arrived.as_ref() == Some(&self.view) { Ok(latency) } else { Err("a change did not arrive".into()) }
    }

    fn advance_to(&mut self, changes: u64) -> Result<()> {
        (self.changes..changes).try_for_each(|_| self.change().map(drop))
    }
}

/// One of a view's 16 entries, and its new 32 bytes.
fn write(change: u64) -> (String, Vec<u8>) {
    (format!("Display/{}", change % 16), change.to_le_bytes().repeat(4))
}

/// The same changes between two Automerge documents that keep all history, unsigned.
fn bare_automerge() -> Result<Vec<Duration>> {
    let (mut author, mut reader) = (Automerge::new(), Automerge::new());
    let mut latencies = Vec::new();
    for change in 0..EARLY + 500 {
        let (key, value) = write(change);
        let start = Instant::now();
        let mut transaction = author.transaction();
        transaction.put(ROOT, key, ScalarValue::Bytes(value))?;
        transaction.commit();
        reader.apply_changes(author.get_last_local_change())?;
        latencies.extend((change >= EARLY).then(|| start.elapsed()));
    }
    Ok(latencies)
}

/// The process's resident memory, less its code.
fn resident_kib() -> Result<f64> {
    let status = std::fs::read_to_string("/proc/self/status")?;
    let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:")).ok_or("no RssAnon")?;
    Ok(line.trim_end_matches("kB").trim().parse()?)
}

/// The median and the 99th percentile, in microseconds.
fn quantiles(mut latencies: Vec<Duration>) -> [f64; 2] {
    latencies.sort();
    [50, 99].map(|percent| latencies[latencies.len() * percent / 100].as_secs_f64() * 1e6)
}

fn main() -> Result<()> {
    let mut old = Pair::new()?;
    old.advance_to(EARLY)?;
    let early_kib = resident_kib()?;
    old.advance_to(LATE)?;
    let late_kib = resident_kib()?;

    // A second pair stands in for the first one's youth, and they take turns, so that noise falls on both.
    let mut young = Pair::new()?;
    young.advance_to(EARLY)?;
    let (mut early, mut late) = (Vec::new(), Vec::new());
    for _ in 0..SAMPLES {
        early.push(young.change()?);
        late.push(old.change()?);
    }
    let ([early, early_tail], [late, late_tail]) = (quantiles(early), quantiles(late));
    let [bare, bare_tail] = quantiles(bare_automerge()?);

    println!("| After | Median delta | 99th percentile | Memory of both ends |\n|---|---|---|---|");
    println!("| 10⁴ changes | {early:.0} µs | {early_tail:.0} µs | {early_kib:.0} KiB |");
    println!("| 10⁶ changes | {late:.0} µs | {late_tail:.0} µs | {late_kib:.0} KiB |");
    println!("| 10⁴ changes, Automerge alone with no epochs | {bare:.0} µs | {bare_tail:.0} µs | |\n");
    for (what, ratio) in [("latency", late / early), ("memory", late_kib / early_kib)] {
        let verdict = if ratio <= 1.2 { "met" } else { "MISSED" };
        println!(
            "{what} after 10⁶ changes is {ratio:.2} times that after 10⁴ (target: at most 1.20, {verdict})"
        );
    }
    Ok(())
}
