//! The sockets of mDNS on one interface.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};

use socket2::{Domain, InterfaceIndexOrAddress, Socket, Type};
use tokio::net::UdpSocket;

pub(super) const PORT: u16 = 5353;
/// RFC 6762, 17.
pub(super) const MAX_RECEIVED: usize = 9000;
const GROUP_V4: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 251);
const GROUP_V6: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 0xfb);

/// A socket for each IP version, with its group. They do not hear what this host sends from them.
pub(super) fn join(interface: &str) -> io::Result<[(UdpSocket, SocketAddr); 2]> {
    let index = nix::net::if_::if_nametoindex(interface)?;
    let open = |group: SocketAddr| {
        let socket = Socket::new(Domain::for_address(group), Type::DGRAM, None)?;
        socket.set_nonblocking(true)?;
        socket.set_reuse_address(true)?;
        socket.set_reuse_port(true)?;
        socket.bind_device(Some(interface.as_bytes()))?;
        // Bound to the group, it shares the port with Avahi and takes none of its unicast packets.
        socket.bind(&group.into())?;
        if group.is_ipv4() {
            socket.join_multicast_v4_n(&GROUP_V4, &InterfaceIndexOrAddress::Index(index))?;
            socket.set_multicast_loop_v4(false)?;
            socket.set_multicast_ttl_v4(255)?;
            socket.set_ttl_v4(255)?;
        } else {
            socket.join_multicast_v6(&GROUP_V6, index)?;
            socket.set_multicast_loop_v6(false)?;
            socket.set_multicast_hops_v6(255)?;
            socket.set_unicast_hops_v6(255)?;
        }
        io::Result::Ok((UdpSocket::from_std(socket.into())?, group))
    };
    Ok([open((GROUP_V4, PORT).into())?, open(SocketAddrV6::new(GROUP_V6, PORT, 0, index).into())?])
}
