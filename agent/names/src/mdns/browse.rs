//! Hears, with mdns-sd, what the devices on one interface offer.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use hickory_proto::op::{Message, MessageType};
use hickory_proto::rr::RData;
use mdns_sd::{IfKind, ResolvedService, ServiceDaemon, ServiceEvent};
use tokio::net::UdpSocket;
use tokio::sync::{mpsc, watch};

use super::advert::{is_kind, within_one_packet};
use super::catalogue::Catalogue;
use super::socket::{self, MAX_RECEIVED};
use crate::{Offer, Task};

const KINDS: &str = "_services._dns-sd._udp";
const MAX_ADDRESSES: usize = 16;
/// mdns-sd keeps every record that it hears, so it is started afresh when a device floods it.
const MAX_CACHED: i64 = 8192;
const PAUSE: Duration = Duration::from_secs(2);
const BETWEEN_COMPLAINTS: Duration = Duration::from_secs(600);

/// Browses until it is dropped.
pub struct Browser {
    present: watch::Sender<BTreeSet<IpAddr>>,
    _tasks: [Task; 3],
}

struct Browsing {
    interface: String,
    catalogue: Catalogue,
    present: watch::Receiver<BTreeSet<IpAddr>>,
    overheard: mpsc::Receiver<String>,
    offers: watch::Sender<Vec<Offer>>,
}

struct Daemon(ServiceDaemon);

impl Browser {
    /// Keeps `offers` up to date, on the current tokio runtime.
    pub fn start(interface: &str, offers: watch::Sender<Vec<Offer>>) -> io::Result<Self> {
        let ((kinds, overheard), (sender, present)) = (mpsc::channel(16), watch::channel(BTreeSet::new()));
        let [v4, v6] =
            socket::join(interface)?.map(|(socket, _)| Task::spawn(overhear(socket, kinds.clone())));
        let browsing = Browsing {
            interface: interface.into(),
            catalogue: Catalogue::default(),
            present,
            overheard,
            offers,
        };
        Ok(Self { present: sender, _tasks: [v4, v6, Task::spawn(browsing.run())] })
    }

    /// Learns at which addresses devices answer. Their offers go before any other, and a newcomer is asked for its.
    pub fn set_present(&self, addresses: BTreeSet<IpAddr>) {
        self.present.send_if_modified(|present| std::mem::replace(present, addresses) != *present);
    }
}

impl Browsing {
    async fn run(mut self) {
        let mut complained = None::<Instant>;
        loop {
            let outcome = self.browse().await;
            if complained.is_none_or(|at| at.elapsed() > BETWEEN_COMPLAINTS) {
                complained = Some(Instant::now());
                match &outcome {
                    Ok(()) => tracing::warn!(self.interface, "too many mDNS records: asking for them afresh"),
                    Err(error) => tracing::warn!(self.interface, %error, "cannot browse mDNS"),
                }
            }
            self.catalogue.handle_timeout(Instant::now());
            self.catalogue.handle_restart(Instant::now());
            self.publish();
            if outcome.is_err() {
                tokio::time::sleep(PAUSE).await;
            }
        }
    }

    /// Returns when the cache has grown too large.
    async fn browse(&mut self) -> mdns_sd::Result<()> {
        let daemon = Daemon(ServiceDaemon::new()?);
        daemon.0.disable_interface(IfKind::All)?;
        daemon.0.enable_interface(self.interface.as_str())?;
        // An announcement comes before its type is browsed for.
        daemon.0.accept_unsolicited(true)?;
        let (sender, mut events) = mpsc::channel(64);
        let (ticks, mut tick) = mpsc::channel(1);
        let _watchdog = Task::spawn(watch_cache(daemon.0.clone(), ticks));
        let (mut following, mut ask_again) = (BTreeMap::new(), false);
        loop {
            daemon.follow(self.catalogue.kinds(), &mut following, &sender);
            tokio::select! {
                Some(event) = events.recv() => self.handle(event),
                Some(kind) = self.overheard.recv() => self.catalogue.handle_kind(&kind),
                Ok(()) = self.present.changed() => {
                    let present = self.present.borrow_and_update().clone();
                    // Questions grow rare with time, and a device that was just plugged in may stay quiet.
                    ask_again |= !present.is_subset(&self.catalogue.present);
                    self.catalogue.present = present;
                }
                tick = tick.recv() => {
                    if tick.is_none() {
                        return Ok(());
                    }
                    self.catalogue.handle_timeout(Instant::now());
                    if std::mem::take(&mut ask_again) {
                        following.clear();
                    }
                }
            }
            self.publish();
        }
    }

    fn handle(&mut self, event: ServiceEvent) {
        match event {
            ServiceEvent::ServiceFound(list, kind) if list.starts_with(KINDS) => {
                plain_kind(&kind).into_iter().for_each(|kind| self.catalogue.handle_kind(kind));
            }
            ServiceEvent::ServiceResolved(service) => {
                if let Some(offer) = offer(&service) {
                    self.catalogue.handle_offer(service.fullname, offer);
                }
            }
            ServiceEvent::ServiceRemoved(_, instance) => self.catalogue.handle_removal(&instance),
            _ => {}
        }
    }

    fn publish(&self) {
        if !self.offers.borrow().iter().eq(self.catalogue.offers()) {
            self.offers.send_replace(self.catalogue.offers().cloned().collect());
        }
    }
}

impl Daemon {
    /// Browses for just these types, and for the list of all. What its full queue refuses waits for the next call.
    fn follow(
        &self,
        kinds: &[String],
        following: &mut BTreeMap<String, Task>,
        events: &mpsc::Sender<ServiceEvent>,
    ) {
        following.retain(|kind, _| {
            kind == KINDS || kinds.contains(kind) || self.0.stop_browse(&format!("{kind}.local.")).is_err()
        });
        for kind in kinds.iter().map(String::as_str).chain([KINDS]) {
            if !following.contains_key(kind)
                && let Ok(heard) = self.0.browse(&format!("{kind}.local."))
            {
                let events = events.clone();
                let task = Task::spawn(async move {
                    while let Ok(event) = heard.recv_async().await {
                        _ = events.send(event).await;
                    }
                });
                following.insert(kind.to_owned(), task);
            }
        }
    }
}

/// Picks the types out of announcements. Many small devices do not answer the question for all types, and
/// mdns-sd tells of no type that it was not asked for.
async fn overhear(socket: UdpSocket, kinds: mpsc::Sender<String>) {
    let mut packet = vec![0; MAX_RECEIVED];
    loop {
        let Ok(length) = socket.recv(&mut packet).await else { continue };
        let Ok(message) = Message::from_vec(&packet[..length]) else { continue };
        if message.metadata.message_type == MessageType::Response {
            for record in message.answers.iter().filter(|it| it.ttl > 0 && matches!(it.data, RData::PTR(_))) {
                if let Some(kind) = plain_kind(&record.name.to_ascii()) {
                    _ = kinds.send(kind.to_owned()).await;
                }
            }
        }
    }
}

/// Ticks for as long as the daemon is within bounds. It runs apart, because the daemon answers only while its
/// events are being taken.
async fn watch_cache(daemon: ServiceDaemon, ticks: mpsc::Sender<()>) {
    loop {
        tokio::time::sleep(PAUSE).await;
        let Ok(metrics) = daemon.get_metrics() else { return };
        let Ok(metrics) = metrics.recv_async().await else { return };
        let cached = metrics.iter().filter(|(name, _)| name.starts_with("cached-")).map(|(_, count)| count);
        if cached.sum::<i64>() > MAX_CACHED || ticks.send(()).await.is_err() {
            return;
        }
    }
}

/// `_ipp._tcp` from `_ipp._tcp.local.`, if it is well formed.
fn plain_kind(kind: &str) -> Option<&str> {
    kind.strip_suffix(".local.").filter(|kind| is_kind(kind))
}

fn offer(service: &ResolvedService) -> Option<Offer> {
    let mut addresses: Vec<_> = service.addresses.iter().map(|address| address.to_ip_addr()).collect();
    addresses.sort();
    addresses.dedup();
    addresses.truncate(MAX_ADDRESSES);
    let strings = service.txt_properties.iter().map(|property| match property.val() {
        Some(value) => [property.key().as_bytes(), b"=", value].concat(),
        None => property.key().into(),
    });
    Some(Offer {
        kind: plain_kind(&service.ty_domain)?.to_owned(),
        instance: mdns_sd::instance_name_unescaped(&service.fullname),
        host: service.host.trim_end_matches(".local.").to_owned(),
        port: service.port,
        txt: within_one_packet(strings),
        addresses,
    })
}

impl Drop for Daemon {
    fn drop(&mut self) {
        // Its queue of commands may be full, and it would then run for ever.
        let daemon = self.0.clone();
        if daemon.shutdown().is_err() {
            std::thread::spawn(move || {
                while matches!(daemon.shutdown(), Err(mdns_sd::Error::Again)) {
                    std::thread::sleep(PAUSE);
                }
            });
        }
    }
}
