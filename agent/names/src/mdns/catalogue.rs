//! The types of service and the offers that have been heard in a room, without IO.
//!
//! Anybody can announce anything, so both are bounded. What no device in the room stands behind gives way first.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use crate::Offer;

const MAX_KINDS: usize = 128;
const MAX_OFFERS: usize = 1024;
const MAX_FOR_AN_ADDRESS: usize = 32;
/// Time for a device to answer, after everything was asked for afresh.
const TO_CONFIRM: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct Catalogue {
    /// The addresses at which devices answer.
    pub present: BTreeSet<IpAddr>,
    /// Such as `_ipp._tcp`, oldest first.
    kinds: Vec<String>,
    /// By full name, each with when it lapses unless it is heard again.
    offers: BTreeMap<String, (Offer, Option<Instant>)>,
}

impl Catalogue {
    pub fn kinds(&self) -> &[String] {
        &self.kinds
    }

    pub fn offers(&self) -> impl Iterator<Item = &Offer> {
        self.offers.values().map(|(offer, _)| offer)
    }

    pub fn handle_kind(&mut self, kind: &str) {
        if self.kinds.iter().any(|known| known == kind) {
            return;
        }
        if self.kinds.len() >= MAX_KINDS {
            let backed: BTreeSet<_> =
                self.offers().filter(|it| self.is_backed(it)).map(|it| &it.kind).collect();
            let Some(idle) = self.kinds.iter().position(|kind| !backed.contains(kind)) else { return };
            let idle = self.kinds.remove(idle);
            self.offers.retain(|_, (offer, _)| offer.kind != idle);
        }
        self.kinds.push(kind.to_owned());
    }

    pub fn handle_offer(&mut self, name: String, offer: Offer) {
        self.offers.remove(&name);
        let shares_an_address =
            |other: &&Offer| other.addresses.iter().any(|it| offer.addresses.contains(it));
        if !self.kinds.contains(&offer.kind)
            || self.offers().filter(shares_an_address).count() >= MAX_FOR_AN_ADDRESS
        {
            return;
        }
        if self.offers.len() >= MAX_OFFERS {
            let Some((idle, _)) = self.offers.iter().find(|(_, (held, _))| !self.is_backed(held)) else {
                return;
            };
            self.offers.remove(&idle.clone());
        }
        self.offers.insert(name, (offer, None));
    }

    pub fn handle_removal(&mut self, name: &str) {
        self.offers.remove(name);
    }

    /// Browsing starts afresh. Offers stay for now, so that a flood does not empty far rooms' menus.
    pub fn handle_restart(&mut self, now: Instant) {
        self.offers.values_mut().for_each(|(_, lapses)| _ = lapses.get_or_insert(now + TO_CONFIRM));
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.offers.retain(|_, (_, lapses)| lapses.is_none_or(|lapses| now < lapses));
    }

    fn is_backed(&self, offer: &Offer) -> bool {
        offer.addresses.iter().any(|address| self.present.contains(address))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn announce(catalogue: &mut Catalogue, instance: &str, kind: &str, host: u16) {
        let addresses = vec![[0xfd00, 0, 0, 0, 0, 0, 0, host].into()];
        catalogue.handle_kind(kind);
        let offer = Offer { kind: kind.into(), instance: instance.into(), addresses, ..Offer::default() };
        catalogue.handle_offer(format!("{instance}.{kind}"), offer);
    }

    #[test]
    fn a_flood_displaces_no_device_and_keeps_out_no_newcomer() {
        let present = [1, 2, 3].map(|host| [0xfd00, 0, 0, 0, 0, 0, 0, host].into()).into();
        let mut catalogue = Catalogue { present, ..Catalogue::default() };
        announce(&mut catalogue, "tv", "_googlecast._tcp", 1);
        for n in 0..300 {
            announce(&mut catalogue, "own", &format!("_k{n}._tcp"), 3);
        }
        for n in 0..1200 {
            announce(&mut catalogue, &format!("made up {n}"), "_googlecast._tcp", 100 + n);
        }
        announce(&mut catalogue, "printer", "_ipp._tcp", 2);
        let has =
            |catalogue: &Catalogue, instance| catalogue.offers().any(|offer| offer.instance == instance);
        assert!(has(&catalogue, "tv") && has(&catalogue, "printer"));
        assert_eq!((catalogue.kinds().len(), catalogue.offers().count()), (MAX_KINDS, MAX_OFFERS));

        let now = Instant::now();
        catalogue.handle_restart(now);
        catalogue.handle_timeout(now + TO_CONFIRM / 2);
        assert!(has(&catalogue, "tv"));
        announce(&mut catalogue, "printer", "_ipp._tcp", 2);
        catalogue.handle_timeout(now + TO_CONFIRM);
        assert_eq!((has(&catalogue, "printer"), catalogue.offers().count()), (true, 1));
    }
}
