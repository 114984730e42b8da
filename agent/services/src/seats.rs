//! Who keeps a place at a gateway that is full. Those who hoard connections or sit idle make way.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};

/// Connections for one instance.
const MOST: usize = 512;
/// More than any browser opens. A host with more is the first to lose them.
const SHARE: usize = 32;
/// Connections of one host that reach the service before either side has said anything.
const MOST_SILENT: usize = 8;
/// A connection that has carried something this recently is in use.
const BUSY: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Seats {
    table: Mutex<Table>,
    crowded: Notify,
}

#[derive(Default)]
struct Table {
    next: u64,
    hosts: BTreeMap<IpAddr, Host>,
    /// The host that had the most connections when the gateway was last full.
    greediest: Option<IpAddr>,
}

struct Host {
    connections: BTreeMap<u64, Arc<Connection>>,
    silent: Arc<Semaphore>,
}

struct Connection {
    /// Whether it has carried nothing yet, and when it last did or else began.
    stirred: Mutex<(bool, Instant)>,
    lost: Notify,
}

/// One connection's place. Dropping it makes room.
pub struct Seat {
    seats: Arc<Seats>,
    key: (IpAddr, u64),
    connection: Arc<Connection>,
    silent: Arc<Semaphore>,
}

impl Seats {
    /// None if the gateway is full of connections that are all in use. Nobody is made to queue, since a real
    /// client would then wait behind every stranger.
    pub fn take(self: &Arc<Self>, from: IpAddr, now: Instant) -> Option<Seat> {
        let mut table = self.table.lock();
        if table.hosts.values().map(|host| host.connections.len()).sum::<usize>() >= MOST {
            table.greediest =
                table.hosts.iter().max_by_key(|(_, it)| it.connections.len()).map(|(ip, _)| *ip);
            self.crowded.notify_one();
            let victim = table.victim(from, now)?;
            table.remove(victim)?.lost.notify_one();
        }
        table.next += 1;
        let key = (from, table.next);
        let connection = Arc::new(Connection { stirred: Mutex::new((true, now)), lost: Notify::new() });
        let fresh = || Host { connections: BTreeMap::new(), silent: Semaphore::new(MOST_SILENT).into() };
        let host = table.hosts.entry(from).or_insert_with(fresh);
        host.connections.insert(key.1, connection.clone());
        Some(Seat { seats: self.clone(), key, connection, silent: host.silent.clone() })
    }

    pub async fn crowded(&self) -> String {
        self.crowded.notified().await;
        let host = self.table.lock().greediest.map(|host| host.to_string()).unwrap_or_default();
        format!("its gateway has reached {MOST} connections, and cuts idle ones; {host} had the most")
    }
}

impl Table {
    /// Of the host that is furthest over its share, or else of any: a silent one first, then the longest idle.
    fn victim(&self, newcomer: IpAddr, now: Instant) -> Option<(IpAddr, u64)> {
        let ranked = self.hosts.iter().flat_map(|(address, host)| {
            let excess = host.connections.len().saturating_sub(SHARE);
            host.connections.iter().filter_map(move |(id, connection)| {
                let (is_silent, since) = *connection.stirred.lock();
                let idle = now.saturating_duration_since(since);
                let may_go = is_silent || idle >= BUSY || (excess > 0 && *address != newcomer);
                may_go.then_some(((excess, is_silent, idle), (*address, *id)))
            })
        });
        ranked.max().map(|(_, key)| key)
    }

    fn remove(&mut self, (address, id): (IpAddr, u64)) -> Option<Arc<Connection>> {
        let host = self.hosts.get_mut(&address)?;
        let connection = host.connections.remove(&id);
        if host.connections.is_empty() {
            self.hosts.remove(&address);
        }
        connection
    }
}

impl Seat {
    /// Notes that the connection has carried something.
    pub fn stir(&self, now: Instant) {
        *self.connection.stirred.lock() = (false, now);
    }

    /// Returns once the place has been given to another.
    pub async fn lost(&self) {
        self.connection.lost.notified().await;
    }

    pub async fn turn_to_listen(&self) -> Option<OwnedSemaphorePermit> {
        self.silent.clone().acquire_owned().await.ok()
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.seats.table.lock().remove(self.key);
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    fn host(number: usize) -> IpAddr {
        std::net::Ipv6Addr::from(number as u128).into()
    }

    fn lost(seats: &[Seat]) -> Vec<usize> {
        (0..seats.len()).filter(|at| seats[*at].lost().now_or_never().is_some()).collect()
    }

    #[test]
    fn silent_strangers_at_many_addresses_make_way_before_a_quiet_client_does() {
        let (seats, began) = (Arc::<Seats>::default(), Instant::now());
        let at = |number: usize| began + Duration::from_secs(number as u64);
        let all: Vec<Seat> = (0..MOST).filter_map(|number| seats.take(host(number), at(number))).collect();
        all[0].stir(began);
        assert_eq!((all.len(), lost(&all), seats.crowded().now_or_never()), (MOST, vec![], None));
        assert!(seats.take(host(MOST), at(MOST)).is_some());
        assert_eq!(lost(&all), [1]);
        assert!(seats.crowded().now_or_never().is_some());
    }

    #[test]
    fn a_host_that_keeps_every_seat_busy_gets_no_more_and_makes_way_for_another() {
        let (seats, now) = (Arc::<Seats>::default(), Instant::now());
        let all: Vec<Seat> = (0..MOST).filter_map(|_| seats.take(host(1), now)).collect();
        all.iter().for_each(|seat| seat.stir(now));
        assert!(seats.take(host(1), now).is_none());
        assert!(seats.take(host(2), now).is_some());
        assert_eq!(lost(&all).len(), 1);
    }

    #[test]
    fn clients_that_are_all_at_work_keep_their_seats_until_one_goes_idle() {
        let (seats, now) = (Arc::<Seats>::default(), Instant::now());
        let all: Vec<Seat> = (0..MOST).filter_map(|number| seats.take(host(number), now)).collect();
        all.iter().for_each(|seat| seat.stir(now + BUSY));
        all[7].stir(now);
        assert!(seats.take(host(MOST), now + BUSY / 2).is_none());
        assert!(seats.take(host(MOST), now + BUSY).is_some());
        assert_eq!(lost(&all), [7]);
    }
}
