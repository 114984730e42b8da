//! Which devices are on the room's network, and what they are called, without IO.

use std::collections::BTreeMap;
use std::fmt;
use std::net::IpAddr;

use bifrost_names::Offer;

use super::plan::Lan;

pub(super) const MAX_DEVICES: usize = 256;
const MAX_ADDRESSES: usize = 8;
const MAX_OFFERS: usize = 16;
/// Hosts look these up to find a proxy or a tunnel, so whoever held one would get their traffic.
const NEVER_GIVEN: [&str; 3] = ["wpad", "isatap", "localhost"];

/// A change in what is plugged in.
#[derive(Clone, Debug, PartialEq)]
pub enum Event {
    /// A device is new, or something about it has changed.
    Discovered(Device),
    /// A device no longer answers.
    Lost {
        /// Its hardware address.
        mac: String,
        /// The declared device that it was.
        declared: Option<String>,
    },
}

/// A device on the room's network.
#[derive(Clone, Debug, PartialEq)]
pub struct Device {
    /// Its hardware address, in lower case with colons.
    pub mac: String,
    /// The id of the declared device that has this `mac`.
    pub declared: Option<String>,
    /// A DNS label that nothing else in the room has.
    pub label: String,
    /// The addresses that it holds in the room's zone.
    pub addresses: Vec<IpAddr>,
    /// What it calls itself, in DHCP or mDNS.
    pub hostname: Option<String>,
    /// What it claims to offer.
    pub services: Vec<Offer>,
}

/// A hardware address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Mac(pub [u8; 6]);

#[derive(Default)]
pub(super) struct Roster {
    entries: BTreeMap<Mac, Entry>,
    offers: Vec<Offer>,
}

#[derive(Default)]
struct Entry {
    /// Oldest first. With none, the device is away, and only its host name is remembered.
    addresses: Vec<IpAddr>,
    hostname: Option<String>,
    reported: Option<Device>,
}

impl Mac {
    pub fn new(bytes: &[u8]) -> Option<Self> {
        <[u8; 6]>::try_from(bytes).ok().filter(|bytes| bytes[0] & 1 == 0 && *bytes != [0; 6]).map(Self)
    }
}

impl fmt::Display for Mac {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.map(|byte| format!("{byte:02x}")).join(":"))
    }
}

impl Roster {
    pub fn holder(&self, address: IpAddr) -> Option<Mac> {
        self.entries.iter().find(|(_, entry)| entry.addresses.contains(&address)).map(|(mac, _)| *mac)
    }

    pub fn addresses(&self) -> impl Iterator<Item = IpAddr> {
        self.entries.values().flat_map(|entry| entry.addresses.iter().copied())
    }

    pub fn offers(&self) -> &[Offer] {
        &self.offers
    }

    pub fn present(&self) -> usize {
        self.entries.values().filter(|entry| !entry.addresses.is_empty()).count()
    }

    /// Whether a device that is not declared would be left out.
    pub fn is_full(&self) -> bool {
        self.present() >= MAX_DEVICES
    }

    /// `mac` now holds `address`, or nobody does.
    pub fn handle_neighbour(&mut self, lan: &Lan, address: IpAddr, mac: Option<Mac>) {
        if self.holder(address) == mac {
            return;
        }
        for entry in self.entries.values_mut() {
            entry.addresses.retain(|held| *held != address);
        }
        let Some(mac) = mac.filter(|_| lan.is_host(address)) else { return };
        if self.entries.len() >= MAX_DEVICES {
            self.entries.retain(|held, entry| {
                *held == mac || !entry.addresses.is_empty() || entry.reported.is_some()
            });
        }
        // A flood of made-up devices keeps out other strangers, but never a declared device.
        if self.entries.len() < MAX_DEVICES || self.entries.contains_key(&mac) || declared(lan, mac).is_some()
        {
            let addresses = &mut self.entries.entry(mac).or_default().addresses;
            addresses.push(address);
            if addresses.len() > MAX_ADDRESSES {
                addresses.remove(addresses.iter().position(IpAddr::is_ipv6).unwrap_or(0));
            }
        }
    }

    pub fn handle_hostname(&mut self, mac: Mac, hostname: Option<String>) {
        if let Some((entry, hostname)) = self.entries.get_mut(&mac).zip(hostname) {
            entry.hostname = tidy(&hostname);
        }
    }

    pub fn handle_offers(&mut self, offers: Vec<Offer>) {
        self.offers = offers;
    }

    /// The network is no longer served.
    pub fn handle_end(&mut self) {
        self.entries.values_mut().for_each(|entry| entry.addresses.clear());
    }

    /// What has changed since the last call. Losses come first, since they free labels.
    pub fn poll_events(&mut self, lan: &Lan) -> Vec<Event> {
        let (mut lost, mut found) = (Vec::new(), Vec::new());
        for mac in self.entries.keys().copied().collect::<Vec<_>>() {
            let now = self.describe(lan, mac);
            let Some(entry) = self.entries.get_mut(&mac).filter(|entry| entry.reported != now) else {
                continue;
            };
            let before = std::mem::replace(&mut entry.reported, now.clone());
            if let Some(before) =
                before.filter(|it| now.as_ref().is_none_or(|now| now.declared != it.declared))
            {
                lost.push(Event::Lost { mac: before.mac, declared: before.declared });
            }
            found.extend(now.map(Event::Discovered));
        }
        lost.extend(found);
        lost
    }

    fn describe(&self, lan: &Lan, mac: Mac) -> Option<Device> {
        let entry = self.entries.get(&mac).filter(|entry| !entry.addresses.is_empty())?;
        let holds = |address: &IpAddr| entry.addresses.contains(address);
        let declared = declared(lan, mac);
        // A device that is declared with no `mac` is whatever holds its planned address, and is known already.
        let mut unbound = lan.declared.iter().filter(|device| device.mac.is_none());
        if declared.is_none() && unbound.any(|device| holds(&device.v6.into()) || holds(&device.v4.into())) {
            return None;
        }
        let services = self.offers.iter().filter(|offer| offer.addresses.iter().any(holds));
        let services: Vec<Offer> = services.take(MAX_OFFERS).cloned().collect();
        let hostname = entry.hostname.clone().or_else(|| tidy(&services.first()?.host));
        let label = self.label(lan, mac, hostname.clone());
        let mut addresses = entry.addresses.clone();
        addresses.sort();
        Some(Device { mac: mac.to_string(), declared, label, addresses, hostname, services })
    }

    /// The label that a device gets if it gives this host name.
    pub fn label_for(&self, lan: &Lan, mac: Mac, hostname: Option<&str>) -> String {
        let known = || self.entries.get(&mac)?.reported.as_ref()?.hostname.clone();
        self.label(lan, mac, hostname.map_or_else(known, tidy))
    }

    fn label(&self, lan: &Lan, mac: Mac, hostname: Option<String>) -> String {
        match self.entries.get(&mac).and_then(|entry| entry.reported.as_ref()) {
            Some(before) if before.hostname == hostname && !lan.labels.contains(&before.label) => {
                before.label.clone()
            }
            _ => self.free_label(lan, mac, hostname.as_deref()),
        }
    }

    /// The first to use a name keeps it.
    fn free_label(&self, lan: &Lan, mac: Mac, hostname: Option<&str>) -> String {
        let hex = mac.to_string().replace(':', "");
        let stem = hostname.unwrap_or("device");
        let numbered = (2..).map(|n| format!("device-{hex}-{n}"));
        let wishes =
            hostname.map(str::to_owned).into_iter().chain([format!("{stem}-{}", &hex[6..])]).chain(numbered);
        let free = |label: &String| {
            let others = self.entries.iter().filter(|(other, _)| **other != mac);
            let mut others = others.filter_map(|(_, entry)| entry.reported.as_ref());
            !lan.labels.contains(label)
                && !NEVER_GIVEN.contains(&label.as_str())
                && others.all(|other| other.declared.is_some() || other.label != *label)
        };
        wishes.map(|wish| bifrost_bigraph::label(&wish)).find(free).unwrap_or(hex)
    }
}

fn declared(lan: &Lan, mac: Mac) -> Option<String> {
    lan.device(&mac.to_string()).map(|device| device.id.clone())
}

/// A host name without its domain, and with nothing that could steer a terminal.
fn tidy(hostname: &str) -> Option<String> {
    // A domain has no spaces, so the dot of `Dr. Lee laptop` begins none.
    let last_word = hostname.trim_end().rfind(char::is_whitespace).unwrap_or(0);
    let end = hostname[last_word..].find('.').map_or(hostname.len(), |dot| last_word + dot);
    let first: String = hostname[..end].chars().filter(|it| !it.is_control()).take(63).collect();
    first.chars().any(char::is_alphanumeric).then_some(first)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn plug(roster: &mut Roster, device: u8, host: u8, hostname: &str) -> Vec<Event> {
        let mac = Mac([2, 0, 0, 0, 0, device]);
        roster.handle_neighbour(&Lan::example(), [10, 0, 1, host].into(), Some(mac));
        roster.handle_hostname(mac, Some(hostname.into()));
        roster.poll_events(&Lan::example())
    }

    fn only(events: Vec<Event>) -> Device {
        match &events[..] {
            [Event::Discovered(device)] => device.clone(),
            other => panic!("{other:?}"),
        }
    }

    #[test]
    fn a_device_gets_the_name_that_it_asks_for_unless_that_is_taken_or_dangerous() {
        let mut roster = Roster::default();
        let cases = [
            ("Kitchen TV.lan", "kitchen-tv"),
            ("kitchen-tv", "kitchen-tv-000011"),
            ("display", "display-000012"),
            ("WPAD", "wpad-000013"),
            ("\u{1b}\0", "device-000014"),
            ("café", "xn--caf-dma"),
            ("Dr. Lee laptop", "dr-lee-laptop"),
            ("nas.example.org\0", "nas"),
        ];
        for (device, (hostname, label)) in (0x10..).zip(cases) {
            let found = only(plug(&mut roster, device, device, hostname));
            assert_eq!((found.label.as_str(), found.declared), (label, None));
        }
    }

    #[test]
    fn a_declared_device_is_known_by_its_mac_and_loses_an_address_that_a_stranger_takes() {
        let mut roster = Roster::default();
        assert_eq!(only(plug(&mut roster, 0xd1, 2, "tv")).declared.as_deref(), Some("display"));
        let events = plug(&mut roster, 0x66, 2, "display");
        let lost = Event::Lost { mac: "02:00:00:00:00:d1".into(), declared: Some("display".into()) };
        assert_eq!(events[0], lost);
        assert_eq!(only(events[1..].to_vec()).declared, None);
    }

    #[test]
    fn a_device_at_a_planned_address_is_not_discovered_twice() {
        assert_eq!(plug(&mut Roster::default(), 9, 3, "mic"), []);
    }

    #[test]
    fn a_device_that_slept_returns_under_its_name() {
        let (mut roster, lan, address) = (Roster::default(), Lan::example(), IpAddr::from([10, 0, 1, 9]));
        plug(&mut roster, 9, 9, "phone");
        roster.handle_neighbour(&lan, address, None);
        assert!(matches!(roster.poll_events(&lan)[..], [Event::Lost { .. }]));
        roster.handle_neighbour(&lan, address, Some(Mac([2, 0, 0, 0, 0, 9])));
        assert_eq!(only(roster.poll_events(&lan)).label, "phone");
    }

    #[test]
    fn a_flood_of_devices_is_bounded_and_leaves_room_for_declared_ones() {
        let (mut roster, lan) = (Roster::default(), Lan::example());
        for n in 0..4000u16 {
            let [high, low] = (n / 10).to_be_bytes();
            roster.handle_neighbour(
                &lan,
                [0xfd00, 1, 0, 0, 0, 0, 1, n].into(),
                Some(Mac([2, 1, 0, 0, high, low])),
            );
        }
        assert_eq!(roster.poll_events(&lan).len(), MAX_DEVICES);
        assert_eq!(roster.addresses().count(), MAX_DEVICES * MAX_ADDRESSES);
        assert_eq!(plug(&mut roster, 9, 9, "late"), []);
        assert!(only(plug(&mut roster, 0xd1, 2, "tv")).declared.is_some());
    }
}
