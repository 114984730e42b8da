//! Bounds the incoming connections that have yet to finish their handshake.
//!
//! libp2p's own limit refuses newcomers, so one host with idle connections could keep every member out.
//! Here the host that has the most makes way.

use std::{
    collections::BTreeMap,
    io,
    net::IpAddr,
    pin::Pin,
    task::{Context, Poll},
};

use futures::{
    FutureExt,
    channel::oneshot,
    future::{self, BoxFuture, Either},
};
use libp2p::{
    Multiaddr, Transport,
    core::transport::{Boxed, DialOpts, ListenerId, TransportError, TransportEvent},
};

use crate::{Route, address};

/// Enough for a building's rooms to greet their parent all at once, over both QUIC and TCP.
const MAX_HANDSHAKES: usize = 512;

/// A transport whose incoming handshakes are bounded.
pub(crate) struct Bounded<T> {
    inner: Boxed<T>,
    /// Oldest first, with their hosts. Dropping a sender ends its handshake.
    pending: Vec<(Option<IpAddr>, oneshot::Sender<()>)>,
}

impl<T> Bounded<T> {
    pub(crate) fn new(inner: Boxed<T>) -> Self {
        Self { inner, pending: Vec::new() }
    }
}

/// Of connections that come from these hosts, the first from the host that has the most.
pub(crate) fn first_of_busiest(hosts: &[Option<IpAddr>]) -> Option<usize> {
    let mut counts = BTreeMap::<_, usize>::new();
    hosts.iter().for_each(|host| *counts.entry(host).or_default() += 1);
    let most = counts.values().max()?;
    hosts.iter().position(|host| counts[host] == *most)
}

impl<T: Send + 'static> Transport for Bounded<T> {
    type Output = T;
    type Error = io::Error;
    type ListenerUpgrade = BoxFuture<'static, io::Result<T>>;
    type Dial = <Boxed<T> as Transport>::Dial;

    fn listen_on(&mut self, id: ListenerId, address: Multiaddr) -> Result<(), TransportError<io::Error>> {
        self.inner.listen_on(id, address)
    }

    fn remove_listener(&mut self, id: ListenerId) -> bool {
        self.inner.remove_listener(id)
    }

    fn dial(
        &mut self,
        address: Multiaddr,
        options: DialOpts,
    ) -> Result<Self::Dial, TransportError<io::Error>> {
        self.inner.dial(address, options)
    }

    fn poll(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<TransportEvent<Self::ListenerUpgrade, io::Error>> {
        let event = std::task::ready!(Pin::new(&mut self.inner).poll(cx));
        let TransportEvent::Incoming { send_back_addr, .. } = &event else { return Poll::Ready(event) };
        self.pending.retain(|(_, handshake)| !handshake.is_canceled());
        if self.pending.len() >= MAX_HANDSHAKES
            && let Some(first) = first_of_busiest(&Vec::from_iter(self.pending.iter().map(|(host, _)| *host)))
        {
            self.pending.remove(first);
        }
        let (handshake, ended) = oneshot::channel();
        self.pending
            .push((address::route(send_back_addr).and_then(Route::address).map(|it| it.ip()), handshake));
        Poll::Ready(event.map_upgrade(|upgrade| {
            let outcome = future::select(upgrade, ended).map(|outcome| match outcome {
                Either::Left((done, _)) => done,
                Either::Right(_) => Err(io::Error::other("too many handshakes at once")),
            });
            outcome.boxed()
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_host_with_one_connection_never_makes_way_for_one_with_many() {
        let [member, laptop] = [1, 2].map(|last| Some(IpAddr::from([192, 0, 2, last])));
        assert_eq!(first_of_busiest(&[member, laptop, laptop]), Some(1));
        assert_eq!(first_of_busiest(&[member, laptop]), Some(0));
    }
}
