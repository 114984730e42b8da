//! Puts the wall into the kernel, and back again when something removes or alters it.

use std::io;
use std::os::fd::AsRawFd;

use anyhow::{Context, anyhow};
use nix::sys::socket::{self, AddressFamily, NetlinkAddr, SockFlag, SockProtocol, SockType};
use tokio::net::UdpSocket;

use super::host::{self, PRIVILEGE};

/// The bit of NFNLGRP_NFTABLES.
const NFTABLES_CHANGES: u32 = 1 << 6;

/// What was last loaded.
#[derive(Default)]
pub(super) struct Standing {
    script: String,
    /// How the kernel listed its tables then.
    listing: String,
}

/// Hears of every change to the host's nftables. It is a netlink socket, read with the same calls as UDP.
pub(super) struct Changes(UdpSocket);

impl Standing {
    /// Makes `script` stand, and returns whether that took loading it. Asks the kernel only when `in_doubt`.
    pub async fn keep(&mut self, script: String, in_doubt: bool) -> anyhow::Result<bool> {
        if script == self.script && !self.listing.is_empty() {
            if !in_doubt || list(&script).await.is_ok_and(|listing| listing == self.listing) {
                return Ok(false);
            }
            tracing::warn!("something removed or altered the wall: raising it again");
        }
        // If loading fails, the next call must not take the wall for standing.
        self.listing.clear();
        self.script.clone_from(&script);
        nft(&["-f", "-"], &script).await?;
        *self = Self { listing: list(&script).await?, script };
        Ok(true)
    }

    /// The same, for the script that stands already.
    pub async fn keep_as_it_is(&mut self, in_doubt: bool) -> anyhow::Result<bool> {
        self.keep(self.script.clone(), in_doubt).await
    }
}

/// The kernel's listing of each table that `script` replaces.
async fn list(script: &str) -> anyhow::Result<String> {
    let mut listing = String::new();
    for table in script.lines().filter_map(|line| line.strip_prefix("delete table inet ")) {
        listing += &nft(&["--stateless", "--terse", "list", "table", "inet", table], "").await?;
    }
    Ok(listing)
}

pub(super) async fn nft(arguments: &[&str], input: &str) -> anyhow::Result<String> {
    host::run("nft", arguments, input).await.map_err(|error| match error.kind() {
        io::ErrorKind::NotFound => {
            anyhow!("the wall needs `nft`, which is not installed. Install it: sudo apt install nftables")
        }
        io::ErrorKind::PermissionDenied => anyhow!("not permitted to raise the wall. {PRIVILEGE}"),
        _ => anyhow!(
            "nft failed: {error}\nThe wall needs nftables 0.9.6 or newer, and a kernel with nf_tables"
        ),
    })
}

impl Changes {
    pub fn new() -> anyhow::Result<Self> {
        let open = || -> io::Result<_> {
            let flags = SockFlag::SOCK_NONBLOCK | SockFlag::SOCK_CLOEXEC;
            let fd =
                socket::socket(AddressFamily::Netlink, SockType::Raw, flags, SockProtocol::NetlinkNetFilter)?;
            socket::bind(fd.as_raw_fd(), &NetlinkAddr::new(0, NFTABLES_CHANGES))?;
            UdpSocket::from_std(fd.into())
        };
        open().map(Self).with_context(|| format!("cannot watch over the wall. {PRIVILEGE}"))
    }

    /// Returns once something has changed. An overflow of the socket counts as that too.
    pub async fn next(&self) {
        _ = self.0.recv(&mut [0; 1]).await;
        while self.0.try_recv(&mut [0; 1]).is_ok() {}
    }
}
