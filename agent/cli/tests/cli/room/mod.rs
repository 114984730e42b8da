//! The room's network, seen from plain hosts: its wall, its names, and devices that are plugged in.

mod dhcp;
mod discovery;
mod harm;
mod names;
mod repair;
pub mod stock;
mod wall;

use std::net::{IpAddr, SocketAddr};

use serde_json::Value;

use crate::bed::Bed;

const ROOM: &str = "hq/room-1";
const NEXT_DOOR: &str = "hq/room-2";
const LAPTOP: &str = "hq/room-1/laptop";
const PRINTER: &str = "hq/room-2/printer";

/// Two rooms of one building, with nothing allowed between them. `keys` go into the first one's `agent`.
fn two_rooms(keys: &str) -> String {
    format!(
        r#"
        format = 1
        domain = "acme.internal"
        places.hq = {{ control = "Building", agent = {{}} }}

        [places."hq/room-2"]
        control = "Room"
        agent.lan = "eth1"
        devices.printer = {{ control = "Device" }}

        [places."hq/room-1"]
        control = "Room"
        agent = {{ lan = "eth1"{keys} }}
        devices.laptop = {{ control = "Laptop" }}
        "#
    )
}

/// A port at each of a host's addresses, IPv4 and IPv6.
fn sockets(bed: &Bed, host: &str, port: u16) -> Vec<SocketAddr> {
    let addresses = bed.host(host).addresses;
    assert!(addresses.iter().any(IpAddr::is_ipv4) && addresses.iter().any(IpAddr::is_ipv6));
    addresses.into_iter().map(|address| (address, port).into()).collect()
}

fn status(bed: &Bed, place: &str) -> Value {
    bed.json(place, &["status"])
}

/// Rolls out a new version of the topology.
fn apply(bed: &Bed, topology: &str) {
    std::fs::write(bed.topology(), topology).unwrap();
    let files = [bed.topology(), bed.root_key(), bed.net.address_book()];
    let [topology, key, book] = files.each_ref().map(|file| file.to_str().unwrap());
    bed.bifrost("hq", &["apply", "--yes", "--topology", topology, "--key", key, "--address-book", book]);
}

/// Announces a Cast receiver in mDNS once, as a device would that answers no question.
fn announce(bed: &Bed, host: &str, address: IpAddr, instance: &str, txt: &[String]) {
    let IpAddr::V6(address) = address else { panic!("{address} is not IPv6") };
    let counted = |text: &str| [&[text.len() as u8], text.as_bytes()].concat();
    let (kind, name) = (&b"\x0b_googlecast\x04_tcp\x05local\0"[..], &b"\x06gadget\x05local\0"[..]);
    let instance = [&counted(instance), kind].concat();
    let record = |name: &[u8], code: u8, data: &[u8]| {
        let flush = if code == 12 { 0 } else { 0x80 };
        [name, &[0, code, flush, 1, 0, 0, 0, 120], &(data.len() as u16).to_be_bytes(), data].concat()
    };
    let announcement = [
        vec![0, 0, 0x84, 0, 0, 0, 0, 4, 0, 0, 0, 0],
        record(kind, 12, &instance),
        record(&instance, 33, &[&[0, 0, 0, 0, 0x1f, 0x49], name].concat()),
        record(&instance, 16, &txt.iter().flat_map(|string| counted(string)).collect::<Vec<_>>()),
        record(name, 28, &address.octets()),
    ];
    bed.udp(host, 5353).send_to(&announcement.concat(), "[ff02::fb]:5353").unwrap();
}

/// The data of the answers, one to a line.
fn dig(bed: &Bed, host: &str, question: &str) -> String {
    let output = bed.exec(host, &["sh", "-c", &format!("dig +short +tries=1 +time=2 {question}")]);
    let text = String::from_utf8(output.stdout).unwrap();
    text.lines().filter(|line| !line.starts_with(';')).collect::<Vec<_>>().join("\n").trim().to_owned()
}

/// The first answer to a question that one agent passes to another, which on a busy machine may be too late.
fn dig_afar(bed: &Bed, host: &str, question: &str) -> String {
    let mut answer = String::new();
    crate::bed::wait_for(&format!("`{question}` is answered"), || {
        answer = dig(bed, host, question);
        !answer.is_empty()
    });
    answer
}
