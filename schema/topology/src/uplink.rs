//! A place's `testnet` table: how a testnet joins it to the rest. Real agents never see it.

use std::time::Duration;

use crate::reader::Item;

/// The kind of a simulated router's address translation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Nat {
    /// It only routes.
    None,
    /// It keeps a host's port for every destination, so a hole can be punched.
    Easy,
    /// It picks a random port for each destination.
    Hard,
}

/// A simulated uplink.
#[derive(Clone, Debug, PartialEq)]
pub struct Uplink {
    /// Its router, if it has one.
    pub nat: Option<Nat>,
    /// Whether UDP passes.
    pub udp: bool,
    /// The share of packets that it loses.
    pub loss: f64,
    /// Its delay each way.
    pub delay: Duration,
    /// Its rate in bits a second.
    pub rate: Option<u64>,
}

impl Uplink {
    pub(crate) fn read(item: &Item) -> Self {
        let table = item.table(&["nat", "udp", "loss", "delay", "rate"]);
        let nats = [("none", Nat::None), ("easy", Nat::Easy), ("hard", Nat::Hard)];
        let loss = |item: &Item| match item.number()? {
            share @ 0.0..=1.0 => Some(share),
            _ => item.refuse("`loss` is a share from 0 to 1", "write 5% as 0.05"),
        };
        let delay = |text: &str| {
            let delay = Duration::try_from(bifrost_source::duration(text)?).ok()?;
            (delay <= Duration::from_secs(10)).then_some(delay)
        };
        Self {
            nat: table.get("nat").and_then(|item| item.choice(&nats)),
            udp: table.get("udp").and_then(Item::flag).unwrap_or(true),
            loss: table.get("loss").and_then(loss).unwrap_or_default(),
            delay: (table
                .get("delay")
                .and_then(|item| item.read("a delay of at most 10 s", r#""20ms""#, delay)))
            .unwrap_or_default(),
            rate: table
                .get("rate")
                .and_then(|item| item.read("a rate", r#""500kbit", "10mbit" or "1gbit""#, rate)),
        }
    }
}

fn rate(text: &str) -> Option<u64> {
    let text = text.to_ascii_lowercase();
    let units = [("kbit", 1_000), ("mbit", 1_000_000), ("gbit", 1_000_000_000)];
    let (digits, unit) = units.iter().find_map(|(name, unit)| Some((text.strip_suffix(name)?, *unit)))?;
    digits.trim().parse::<u64>().ok()?.checked_mul(unit).filter(|rate| *rate > 0)
}
