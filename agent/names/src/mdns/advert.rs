//! One service as it is announced in `.local`, and its records (RFC 6763).

use std::net::IpAddr;

use hickory_proto::rr::rdata::{PTR, SRV};
use hickory_proto::rr::{Name, RData, Record};

use crate::Service;
use crate::records::{self, MAX_LABEL, clip, shorten, under};

/// Short, so that the menus of the room empty soon even if the agent dies with no goodbye.
pub(super) const TTL: u32 = 30;
/// What fits in the largest mDNS packet, beside the record's name (RFC 6762, 17).
const MAX_TXT_BYTES: usize = 8800;
pub(super) const CAST: &str = "_googlecast._tcp";

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Advert {
    /// Such as `_ipp._tcp`.
    pub kind: String,
    /// A menu shows `title (room)`.
    pub title: String,
    pub room: String,
    /// Its host's label.
    pub host: String,
    pub port: u16,
    pub txt: Vec<Vec<u8>>,
    pub addresses: Vec<IpAddr>,
}

impl Advert {
    /// `cast.room-101.…` is the host `cast-room-101.local`, and `cast (room-101)` in a menu.
    pub fn own(name: &str, addresses: &[IpAddr], service: &Service) -> Self {
        let mut labels = name.split('.');
        let (label, place) = (labels.next().unwrap_or_default(), labels.next().unwrap_or_default());
        Self {
            kind: service.kind(),
            title: label.into(),
            room: place.into(),
            host: format!("{label}-{place}"),
            port: *service.ports.start(),
            txt: vec![format!("name={name}").into()],
            addresses: addresses.into(),
        }
    }

    /// The name of its instance, after that many `conflicts` with other devices' names.
    pub fn instance(&self, conflicts: u32) -> Option<Name> {
        let number = if conflicts == 0 { String::new() } else { format!(" #{}", conflicts + 1) };
        // The far room chooses only the start of the name, so it cannot pass for a device that is here.
        let ending = self.ending() + &number;
        let title: String = self.title.chars().filter(|letter| !letter.is_control()).collect();
        under(
            [format!("{}{ending}", shorten(&title, MAX_LABEL - ending.len())).as_bytes()],
            &local(&self.kind)?,
        )
    }

    /// The same for the name of its host.
    pub fn host(&self, conflicts: u32) -> Option<Name> {
        let number = if conflicts == 0 { String::new() } else { format!("-{}", conflicts + 1) };
        local(&format!("{}{number}", shorten(&self.host, MAX_LABEL - number.len())))
    }

    /// `apps` are the subtypes under which Cast senders have looked for receivers.
    pub fn records(&self, instance: &Name, host: &Name, apps: &[Name]) -> Option<Vec<Record>> {
        let kind = local(&self.kind)?;
        let shared =
            |name: Name, target: &Name| Record::from_rdata(name, TTL, RData::PTR(PTR(target.clone())));
        let txt: Vec<_> = self.txt.iter().map(|string| self.as_seen_here(string, host)).collect();
        let mut all = vec![
            shared(records::kinds_of(&records::name("local")?)?, &kind),
            shared(kind.clone(), instance),
            unique(instance, RData::SRV(SRV::new(0, 0, self.port, host.clone()))),
            unique(instance, records::txt(txt.iter().map(Vec::as_slice))?),
        ];
        let subtypes = self.subtypes().filter_map(|subtype| under([subtype.as_bytes(), b"_sub"], &kind));
        let apps = apps.iter().filter(|_| self.kind == CAST).cloned();
        all.extend(subtypes.chain(apps).map(|subtype| shared(subtype, instance)));
        all.extend(self.addresses.iter().map(|address| unique(host, records::address(*address))));
        Some(all)
    }

    fn ending(&self) -> String {
        format!(" ({})", clip(&self.room, 30))
    }

    /// Subtypes cannot be listed, but a printer's TXT record implies those that AirPrint and IPP Everywhere ask for.
    fn subtypes(&self) -> impl Iterator<Item = &'static str> {
        let value =
            |key: &str| self.txt.iter().filter_map(|it| pair(it)).find(|it| it.0.eq_ignore_ascii_case(key));
        let prints = ["_ipp._tcp", "_ipps._tcp"].contains(&self.kind.as_str());
        let air_print = value("URF").is_some_and(|(_, formats)| !["", "none"].contains(&formats));
        let everywhere = value("pdl").is_some_and(|(_, formats)| formats.contains("image/pwg-raster"));
        [(air_print, "_universal"), (everywhere, "_print")]
            .into_iter()
            .filter(move |it| prints && it.0)
            .map(|it| it.1)
    }

    /// A Cast menu shows `fn`, and not the instance's name. A URL's `.local` host means nothing in this room.
    fn as_seen_here(&self, string: &[u8], host: &Name) -> Vec<u8> {
        let Some((key, value)) = pair(string) else { return string.into() };
        if self.kind == CAST && key.eq_ignore_ascii_case("fn") {
            let ending = self.ending();
            return format!("{key}={}{ending}", clip(value, 252 - ending.len())).into();
        }
        let Some((scheme, rest)) = value.split_once("://") else { return string.into() };
        let (far_host, rest) = rest.split_at(rest.find([':', '/', '?', '#']).unwrap_or(rest.len()));
        if !far_host.trim_end_matches('.').to_ascii_lowercase().ends_with(".local") {
            return string.into();
        }
        format!("{key}={scheme}://{}{rest}", host.to_ascii().trim_end_matches('.')).into()
    }
}

/// Whether `kind` is well formed, as `_ipp._tcp` is.
pub(super) fn is_kind(kind: &str) -> bool {
    let name =
        kind.strip_suffix("._tcp").or_else(|| kind.strip_suffix("._udp")).and_then(|it| it.strip_prefix('_'));
    name.is_some_and(|name| {
        !name.is_empty() && name.bytes().all(|it| it.is_ascii_alphanumeric() || b"-_".contains(&it))
    })
}

/// As many of a TXT record's strings as can be announced.
pub(super) fn within_one_packet(strings: impl Iterator<Item = Vec<u8>>) -> Vec<Vec<u8>> {
    let mut bytes = 0;
    let fits = |string: &Vec<u8>| {
        bytes += string.len() + 1;
        bytes <= MAX_TXT_BYTES
    };
    strings.take_while(fits).collect()
}

pub(super) fn local(labels: &str) -> Option<Name> {
    records::name(&format!("{labels}.local"))
}

/// A record at a name that only this responder has, so that it replaces what caches hold (RFC 6762, 10.2).
pub(super) fn unique(name: &Name, data: RData) -> Record {
    let mut record = Record::from_rdata(name.clone(), TTL, data);
    record.mdns_cache_flush = true;
    record
}

fn pair(string: &[u8]) -> Option<(&str, &str)> {
    str::from_utf8(string).ok()?.split_once('=')
}
