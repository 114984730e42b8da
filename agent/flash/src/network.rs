//! A Pi's uplink and its room's LAN, as NetworkManager's files.

use std::{fmt::Write, net::IpAddr, str::FromStr};

use anyhow::{Context, Result, bail, ensure};
use ipnet::IpNet;

pub(crate) const FILES: [&str; 4] = [UPLINK, ROOM, TRUNK, UNMANAGED];
const UPLINK: &str = "bifrost-uplink.nmconnection";
const ROOM: &str = "bifrost-room.nmconnection";
const TRUNK: &str = "bifrost-trunk.nmconnection";
const UNMANAGED: &str = "bifrost-room.conf";
/// The agent addresses the room. `ignore` leaves IPv6 on for it, which `disabled` would not.
const UNADDRESSED: &str = "\n[ipv4]\nmethod=disabled\n\n[ipv6]\nmethod=ignore\n";

/// ISO 3166. With any other code, such as UK, the kernel knows no radio rules.
const COUNTRIES: &str = "AD AE AF AG AI AL AM AO AQ AR AS AT AU AW AX AZ BA BB BD BE BF BG BH BI BJ BL BM BN \
    BO BQ BR BS BT BV BW BY BZ CA CC CD CF CG CH CI CK CL CM CN CO CR CU CV CW CX CY CZ \
    DE DJ DK DM DO DZ EC EE EG EH ER ES ET FI FJ FK FM FO FR GA GB GD GE GF GG GH GI GL \
    GM GN GP GQ GR GS GT GU GW GY HK HM HN HR HT HU ID IE IL IM IN IO IQ IR IS IT JE JM \
    JO JP KE KG KH KI KM KN KP KR KW KY KZ LA LB LC LI LK LR LS LT LU LV LY MA MC MD ME \
    MF MG MH MK ML MM MN MO MP MQ MR MS MT MU MV MW MX MY MZ NA NC NE NF NG NI NL NO NP \
    NR NU NZ OM PA PE PF PG PH PK PL PM PN PR PS PT PW PY QA RE RO RS RU RW SA SB SC SD \
    SE SG SH SI SJ SK SL SM SN SO SR SS ST SV SX SY SZ TC TD TF TG TH TJ TK TL TM TN TO \
    TR TT TV TW TZ UA UG UM US UY UZ VA VC VE VG VI VN VU WF WS YE YT ZA ZM ZW";

/// An interface, whose name tells its kind: `wlan0` is a radio, `eth0.20` a VLAN, and any other a wired port.
#[derive(Clone, Debug, PartialEq)]
pub struct Interface {
    name: String,
    vlan: Option<(String, u16)>,
}

/// A WPA2 network.
#[derive(Clone)]
pub struct Wifi {
    ssid: String,
    password: String,
}

/// An uplink's address, where no DHCP server gives one.
#[derive(Clone)]
pub struct Fixed {
    /// With the length of its prefix.
    pub address: IpNet,
    /// The default route.
    pub gateway: Option<IpAddr>,
    /// Name servers.
    pub dns: Vec<IpAddr>,
}

/// How one Pi is wired.
pub struct Network {
    /// The way to the rest of the site.
    pub uplink: Interface,
    /// Its address, if that is not from DHCP.
    pub fixed: Option<Fixed>,
    /// What it joins, if it is a radio.
    pub wifi: Option<Wifi>,
    /// The room's own network.
    pub lan: Option<Interface>,
    /// What that offers, if it is a radio.
    pub access_point: Option<Wifi>,
    /// Whose radio rules apply, as two letters.
    pub country: Option<String>,
}

impl FromStr for Interface {
    type Err = anyhow::Error;

    fn from_str(name: &str) -> Result<Self> {
        let plain = name.chars().all(|letter| letter.is_ascii_alphanumeric() || "_.-".contains(letter));
        ensure!(
            plain && name.len() <= 15 && name.starts_with(char::is_alphanumeric),
            "{name:?} is no interface: write one such as eth0, eth0.20 or wlan0"
        );
        let vlan = name.split_once('.').map(|(port, id)| {
            let id = id.parse().ok().filter(|id| (1..=4094).contains(id) && !port.starts_with("wl"));
            id.map(|id| (port.to_owned(), id))
                .with_context(|| format!("`{name}` is no VLAN: write a wired port, a dot and 1 to 4094"))
        });
        Ok(Self { name: name.to_owned(), vlan: vlan.transpose()? })
    }
}

impl Interface {
    /// Whether it is Wi-Fi.
    pub fn is_radio(&self) -> bool {
        self.name.starts_with("wl")
    }

    fn port(&self) -> &str {
        self.vlan.as_ref().map_or(&self.name, |(port, _)| port)
    }

    /// Its priority beats that of any profile which the system makes for itself.
    fn profile(&self, role: &str) -> String {
        let (kind, section) = match &self.vlan {
            Some((port, id)) => ("vlan", format!("\n[vlan]\nparent={port}\nid={id}\n")),
            None => (if self.is_radio() { "wifi" } else { "ethernet" }, String::new()),
        };
        format!(
            "[connection]\nid=bifrost-{role}\ntype={kind}\ninterface-name={}\n\
             autoconnect-priority=100\nautoconnect-retries=0\n{section}",
            self.name
        )
    }
}

impl Wifi {
    /// Checks both against what WPA2 allows.
    pub fn new(ssid: &str, password: &str) -> Result<Self> {
        ensure!((1..=32).contains(&ssid.len()), "{ssid:?} cannot name a Wi-Fi network: write 1 to 32 bytes");
        let is_phrase =
            (8..=63).contains(&password.len()) && password.bytes().all(|it| matches!(it, b' '..=b'~'));
        let is_key = password.len() == 64 && password.bytes().all(|it| it.is_ascii_hexdigit());
        ensure!(
            is_phrase || is_key,
            "the password of {ssid:?} must be one line of 8 to 63 printable ASCII characters, or 64 hex digits"
        );
        Ok(Self { ssid: ssid.to_owned(), password: password.to_owned() })
    }

    /// A name as a list of bytes needs no escapes. `powersave=2` is off, so that a dozing radio delays no lease.
    fn sections(&self, mode: &str, security: &str) -> String {
        let ssid: String = self.ssid.bytes().map(|byte| format!("{byte};")).collect();
        let psk = self.password.replace('\\', r"\\").replace(' ', r"\s");
        format!(
            "\n[wifi]\nssid={ssid}\n{mode}\npowersave=2\n\n[wifi-security]\nkey-mgmt=wpa-psk\npsk={psk}\n{security}"
        )
    }
}

impl Fixed {
    fn check(&self) -> Result<()> {
        let (net, own) = (self.address, self.address.addr());
        // A /31 has two hosts, and neither a network nor a broadcast address (RFC 3021).
        let is_edge =
            own.is_ipv4() && net.prefix_len() < 31 && [net.network(), net.broadcast()].contains(&own);
        let is_special =
            own.is_unspecified() || own.is_loopback() || own.is_multicast() || net.prefix_len() == 0;
        ensure!(!is_edge && !is_special, "{net} is no host's address: write one such as 192.168.1.20/24");
        let Some(gateway) = self.gateway else { return Ok(()) };
        let is_link_local = matches!(gateway, IpAddr::V6(it) if it.is_unicast_link_local() && own.is_ipv6());
        ensure!(
            gateway != own && (net.contains(&gateway) || is_link_local),
            "{gateway} cannot be the gateway of {net}: name another host of that network"
        );
        Ok(())
    }
}

impl Network {
    /// Each file's name and text.
    pub(crate) fn files(&self) -> Result<Vec<(&'static str, String)>> {
        self.check()?;
        let joined = self.wifi.as_ref().map(|wifi| wifi.sections("mode=infrastructure", ""));
        let uplink = self.uplink.profile("uplink") + &joined.unwrap_or_default() + &self.addressing()?;
        let mut files = vec![(UPLINK, uplink)];
        // A port that carries only tagged frames must not ask for an address of its own.
        let mut interfaces = self.lan.iter().chain([&self.uplink]);
        if let Some(tagged) = interfaces.find(|it| it.vlan.is_some() && it.port() != self.uplink.name) {
            files.push((TRUNK, tagged.port().parse::<Interface>()?.profile("trunk") + UNADDRESSED));
        }
        let Some(lan) = &self.lan else { return Ok(files) };
        files.push(match (&self.access_point, &lan.vlan) {
            (Some(wifi), _) => {
                // `pmf=1` is off: the Pi's own radio cannot protect management frames as an access point.
                let radio =
                    wifi.sections("mode=ap\nband=bg", "proto=rsn;\npairwise=ccmp;\ngroup=ccmp;\npmf=1\n");
                (ROOM, lan.profile("room") + &radio + UNADDRESSED)
            }
            (None, Some(_)) => (ROOM, lan.profile("room") + UNADDRESSED),
            (None, None) => (
                UNMANAGED,
                format!("[device-bifrost]\nmatch-device=interface-name:{}\nmanaged=0\n", lan.name),
            ),
        });
        Ok(files)
    }

    fn check(&self) -> Result<()> {
        self.fixed.iter().try_for_each(Fixed::check)?;
        let uplink = &self.uplink.name;
        ensure!(
            self.lan.as_ref().is_none_or(|lan| lan.name != *uplink && lan.name != self.uplink.port()),
            "the room's `lan` cannot carry the uplink `{uplink}` too: change `lan`, or give --uplink or --wifi"
        );
        match (self.uplink.is_radio(), &self.wifi) {
            (true, None) => bail!("the uplink `{uplink}` is a radio: name its network with --wifi"),
            (false, Some(_)) => bail!("the uplink `{uplink}` is no radio: leave out --wifi or --uplink"),
            _ => {}
        }
        ensure!(
            self.lan.as_ref().is_some_and(Interface::is_radio) == self.access_point.is_some(),
            "a room has Wi-Fi of its own only if its `lan` is a radio, such as \"wlan0\""
        );
        match &self.country {
            Some(code) => ensure!(
                COUNTRIES.split(' ').any(|known| known == code),
                "{code:?} is no country: write its two letters, such as GB"
            ),
            None => ensure!(
                self.wifi.is_none() && self.access_point.is_none(),
                "a Pi's Wi-Fi stays off until it knows its country: give --country, such as GB"
            ),
        }
        Ok(())
    }

    fn addressing(&self) -> Result<String> {
        let mut text = String::new();
        for (family, is_v4) in [("ipv4", true), ("ipv6", false)] {
            writeln!(text, "\n[{family}]")?;
            match self.fixed.as_ref().filter(|fixed| fixed.address.addr().is_ipv4() == is_v4) {
                None => text += "method=auto\n",
                Some(Fixed { address, gateway, .. }) => {
                    writeln!(text, "method=manual\naddress1={address}")?;
                    if let Some(gateway) = gateway {
                        writeln!(text, "gateway={gateway}")?;
                    }
                }
            }
            let servers = self.fixed.iter().flat_map(|fixed| &fixed.dns).filter(|it| it.is_ipv4() == is_v4);
            let servers: String = servers.map(|server| format!("{server};")).collect();
            if !servers.is_empty() {
                writeln!(text, "dns={servers}")?;
            }
        }
        Ok(text)
    }
}
