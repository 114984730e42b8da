//! Gives each instance addresses of its own on the room's network, which the agent's host answers for.

use std::cell::{OnceCell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, UdpSocket};
use std::time::Duration;

use anyhow::{Context, Result};
use bifrost_names::Task;
use bifrost_topology::Slice;
use futures::TryStreamExt;
use ipnet::IpNet;
use rtnetlink::Handle;
use rtnetlink::packet_route::address::{AddressAttribute, AddressHeaderFlags, AddressMessage, CacheInfo};
use sha2::{Digest, Sha256};

/// How often an address is looked for, and put back if the kernel has lost it.
const CHECK: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Addresses {
    netlink: OnceCell<Handle>,
    taken: RefCell<BTreeSet<IpAddr>>,
    restoring: RefCell<BTreeMap<IpAddr, Task>>,
}

impl Addresses {
    /// The same for one name each time, unless another has taken it. With no room, it is on the loopback.
    pub fn choose(&self, slice: &Slice, name: &str) -> Vec<IpAddr> {
        let (hash, mut taken) = (Sha256::digest(name), self.taken.borrow_mut());
        let mut v4: Vec<IpAddr> = match slice.agent.lan {
            Some(_) => slice.service_addresses().into_iter().map(IpAddr::from).collect(),
            None => (1..=254).map(|last| [127, hash[0] | 0x80, hash[1], last].into()).collect(),
        };
        let start = usize::from(hash[2]) % v4.len().max(1);
        v4.rotate_left(start);
        let v6 = slice.agent.lan.as_ref().map(|_| slice.service_address(name).into());
        v6.into_iter().chain(v4.into_iter().find(|address| taken.insert(*address))).collect()
    }

    pub async fn add(&self, slice: &Slice, addresses: &[IpAddr]) -> Result<()> {
        let Some((netlink, index)) = self.interface(slice)? else { return Ok(()) };
        for &address in addresses {
            take(netlink, index, address).await?;
            let (lan, gateway) =
                (slice.agent.lan.clone().unwrap_or_default(), slice.zone.gateway_v4().into());
            let task = Task::spawn(restore(netlink.clone(), lan, gateway, address));
            self.restoring.borrow_mut().insert(address, task);
        }
        Ok(())
    }

    pub async fn release(&self, slice: &Slice, addresses: &[IpAddr]) {
        self.restoring.borrow_mut().retain(|address, _| !addresses.contains(address));
        self.remove(slice, |address| addresses.contains(&address)).await;
        self.taken.borrow_mut().retain(|address| !addresses.contains(address));
    }

    /// Takes away those that an agent which crashed left behind.
    pub async fn sweep(&self, slice: &Slice) {
        let zone = [IpNet::from(slice.zone.prefix), slice.zone.v4.into()];
        self.remove(slice, |address| zone.iter().any(|network| network.contains(&address))).await;
    }

    /// The gateway's own addresses come with their networks' lengths, and so are never touched.
    async fn remove(&self, slice: &Slice, unwanted: impl Fn(IpAddr) -> bool) {
        let Ok(Some((netlink, index))) = self.interface(slice) else { return };
        let all =
            netlink.address().get().set_link_index_filter(index).execute().try_collect::<Vec<_>>().await;
        let is_unwanted = |message: &AddressMessage| {
            message.attributes.iter().any(|attribute| {
                matches!(attribute, AddressAttribute::Address(address)
                    if message.header.prefix_len == IpNet::from(*address).prefix_len() && unwanted(*address))
            })
        };
        for message in all.unwrap_or_default().into_iter().filter(is_unwanted) {
            _ = netlink.address().del(message).execute().await;
        }
    }

    fn interface(&self, slice: &Slice) -> Result<Option<(&Handle, u32)>> {
        let Some(lan) = &slice.agent.lan else { return Ok(None) };
        let index =
            nix::net::if_::if_nametoindex(lan.as_str()).with_context(|| format!("`{lan}` is gone"))?;
        if self.netlink.get().is_none() {
            let (connection, handle, _) = rtnetlink::new_connection()?;
            tokio::spawn(connection);
            self.netlink.get_or_init(|| handle);
        }
        Ok(self.netlink.get().map(|netlink| (netlink, index)))
    }
}

async fn take(netlink: &Handle, index: u32, address: IpAddr) -> Result<()> {
    let mut request = netlink.address().add(index, address, IpNet::from(address).prefix_len()).replace();
    request.message_mut().header.flags |= AddressHeaderFlags::Nodad;
    // Never preferred, so that the agent's own packets do not come from it.
    let mut lifetimes = CacheInfo::default();
    lifetimes.ifa_valid = u32::MAX;
    request.message_mut().attributes.push(AddressAttribute::CacheInfo(lifetimes));
    request.execute().await.with_context(|| format!("cannot take the address {address}"))
}

/// Takes `address` again after the room's adapter is replugged, but only once the gateway has its own back:
/// a room that is refused for the harm it would do must hold none.
async fn restore(netlink: Handle, lan: String, gateway: IpAddr, address: IpAddr) {
    let is_held = |address| UdpSocket::bind((address, 0)).is_ok();
    loop {
        tokio::time::sleep(CHECK).await;
        if !is_held(address)
            && is_held(gateway)
            && let Ok(index) = nix::net::if_::if_nametoindex(lan.as_str())
            && let Err(error) = take(&netlink, index, address).await
        {
            tracing::warn!("{error:#}");
        }
    }
}
