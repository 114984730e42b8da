//! Names across real agents: the horizon, the tree, and far services in mDNS.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::Duration;

use super::stock::Avahi;
use super::{LAPTOP, NEXT_DOOR, PRINTER, ROOM, dig, dig_afar, two_rooms};
use crate::bed::{self, Answer, Attach, Bed, DISPLAY, DISPLAY_NAME, LONDON};

const EXPOSE: &str = "hold signpost = Room.( any Person | ... ) effect expose_dns(name = `laptop`);";

#[test]
fn a_name_leaves_its_room_only_while_a_rule_exposes_it() {
    if !bed::need(&["dig"]) {
        return;
    }
    let topology = format!("rules = [\"expose.rules\"]\n{}", two_rooms(""));
    let Some(bed) = Bed::up(&topology, &[("expose.rules", EXPOSE)]) else { return };
    bed.add_host("outsider", Attach::Backbone);
    let (name, address) = ("laptop.room-1.hq.acme.internal", bed.address(LAPTOP));
    for short in [name, "laptop", "laptop.room-1", "+tcp laptop"] {
        assert_eq!(dig(&bed, LAPTOP, &format!("{short} AAAA")), address.to_string());
    }
    assert_eq!(dig(&bed, LAPTOP, &format!("-x {address}")), format!("{name}."));
    assert_eq!(bed.resolve(PRINTER, name), Answer::NoSuchName);

    bed.bifrost(ROOM, &["enter", "ada"]);
    bed::wait_for("next door finds it", || bed.resolve(PRINTER, name) == Answer::Addresses(vec![address]));
    let building = bed.address("hq");
    assert_eq!(dig_afar(&bed, "outsider", &format!("@{building} {name} AAAA")), address.to_string());
    let referral = bed.sh("outsider", &format!("dig +norecurse @{building} {name} AAAA"));
    assert!(referral.contains("_ns.room-1.hq.acme.internal."), "{referral}");

    bed.bifrost(ROOM, &["leave", "ada"]);
    assert_eq!(bed.resolve(PRINTER, name), Answer::NoSuchName);
}

#[test]
fn claiming_a_source_in_the_room_does_not_put_a_query_inside() {
    if !bed::need(&["dig"]) {
        return;
    }
    // An observing wall lets everything else through, so the horizon has to hold by itself.
    let Some(bed) = Bed::up(&two_rooms(r#", wall = "observe""#), &[]) else { return };
    bed.add_host("outsider", Attach::Backbone);
    let gateway = bed.host(LAPTOP).resolver.unwrap();
    let uplink = |host| bed.host(host).addresses.into_iter().find(IpAddr::is_ipv6).unwrap();
    let claimed = format!("{gateway}00");
    bed.sh("outsider", &format!("ip address add {claimed} dev lo"));
    bed.sh(ROOM, &format!("ip route add {claimed} via {}", uplink("outsider")));

    let ask =
        |server: IpAddr, question: &str| dig(&bed, "outsider", &format!("-b {claimed} @{server} {question}"));
    for transport in ["+notcp", "+tcp"] {
        let zone = format!("{transport} room-1.hq.acme.internal NS");
        assert_eq!(
            ask(uplink(ROOM), &zone),
            "_ns.room-1.hq.acme.internal.",
            "replies do reach the claimed source"
        );
        for server in [uplink(ROOM), gateway] {
            assert_eq!(ask(server, &format!("{transport} laptop.room-1.hq.acme.internal AAAA")), "");
        }
    }
}

#[test]
fn the_agent_runs_beside_a_stub_resolver_and_avahi_and_forwards_for_its_own_room() {
    if !bed::need(&["dig", "dnsmasq"]) || !bed::need(&Avahi::PROGRAMS) {
        return;
    }
    let topology = two_rooms(r#", resolvers = ["127.0.0.53"]"#);
    let Some(bed) = Bed::up_with(&topology, &[], |options| options.start = false) else { return };
    // It holds the sockets that systemd-resolved holds.
    let stub = "exec dnsmasq -d -C /dev/null -R -z -a 127.0.0.53 --host-record=www.example.org,203.0.113.7 2>/dev/null";
    let _stub = bed.spawn(ROOM, &["sh", "-c", stub]);
    bed::wait_for("the stub answers", || !dig(&bed, ROOM, "@127.0.0.53 www.example.org").is_empty());
    let _avahi = Avahi::start(&bed, ROOM, "pi");
    bed.start(ROOM);

    assert_eq!(dig(&bed, LAPTOP, "www.example.org"), "203.0.113.7");
    assert_eq!(dig(&bed, LAPTOP, "+tcp laptop AAAA"), bed.address(LAPTOP).to_string());
    let refusal = bed.sh(NEXT_DOOR, &format!("dig @{} www.example.org", bed.address(ROOM)));
    assert!(refusal.contains("REFUSED"), "{refusal}");
}

#[test]
fn the_far_display_is_in_the_cast_menu_while_the_aperture_is_open() {
    if !bed::need(&["dig"]) || !bed::need(&Avahi::PROGRAMS) {
        return;
    }
    let Some(bed) = Bed::meeting() else { return };
    let _echo = bed.echo(DISPLAY, 8009);
    let display = Avahi::start(&bed, DISPLAY, "tv");
    let _cast = display.publish(&["Big screen", "_googlecast._tcp", "8009", "fn=Paris"]);
    let _admin = display.publish(&["Settings", "_http._tcp", "80"]);
    let laptop = Avahi::start(&bed, bed::LAPTOP, "laptop");
    bed.quorum();

    let mut menu = Vec::new();
    bed::wait_for("the display is in the menu", || {
        menu = laptop.browse("_googlecast._tcp");
        !menu.is_empty()
    });
    for entry in &menu {
        let fields: Vec<_> = entry.split(';').collect();
        assert_eq!(
            (fields[3], fields[9]),
            (r"Big\032screen\032\040room-204\041", r#""fn=Paris (room-204)""#)
        );
        let target = SocketAddr::new(fields[7].parse().unwrap(), fields[8].parse().unwrap());
        bed::wait_for("the menu's address works", || bed.reaches(bed::LAPTOP, target));
    }
    assert_eq!(laptop.browse("_http._tcp"), [""; 0], "port 80 is not allowed");

    // A laptop with only IPv4 gets there too.
    let alias = dig_afar(&bed, bed::LAPTOP, &format!("{DISPLAY_NAME} A"));
    bed::wait_for("the IPv4 address works", || {
        bed.reaches(bed::LAPTOP, SocketAddr::new(alias.parse().unwrap(), 8009))
    });

    let listener = listen_to_mdns(&bed, "london/floor-1/room-101/display");
    bed.bifrost(LONDON, &["enter", "visitor"]);
    assert_eq!(bed.resolve(bed::LAPTOP, DISPLAY_NAME), Answer::NoSuchName);
    // Records would lapse anyway. A goodbye is a PTR record, of class IN, with no time to live.
    let (goodbye, mut packet) = ([0, 12, 0, 1, 0, 0, 0, 0], [0; 1500]);
    bed::wait_for("the gateway says goodbye", || {
        let length = listener.recv(&mut packet).unwrap();
        packet[..length].windows(goodbye.len()).any(|bytes| bytes == goodbye)
    });
    bed::wait_for("the display leaves the menu", || laptop.browse("_googlecast._tcp").is_empty());
}

fn listen_to_mdns(bed: &Bed, host: &str) -> UdpSocket {
    let socket = bed.udp(host, 5353);
    socket.join_multicast_v6(&"ff02::fb".parse().unwrap(), 0).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    socket
}

#[test]
fn long_names_and_a_long_txt_record_reach_the_far_menu_whole() {
    if !bed::need(&Avahi::PROGRAMS) {
        return;
    }
    let Some(bed) = Bed::meeting() else { return };
    let laptop = Avahi::start(&bed, bed::LAPTOP, "laptop");
    let txt: Vec<_> = (0..10).map(|key| format!("k{key}={}", "v".repeat(142))).collect();
    // Avahi cannot send so long a record.
    for side in ["left", "right"] {
        super::announce(&bed, DISPLAY, bed.address(DISPLAY), &format!("{}-{side}", "n".repeat(55)), &txt);
    }
    bed.quorum();
    bed::wait_for("both are in the menu", || {
        let menu = laptop.browse("_googlecast._tcp");
        let whole = menu.iter().filter(|entry| txt.iter().all(|string| entry.contains(string)));
        whole.map(|entry| entry.split(';').nth(3)).collect::<std::collections::BTreeSet<_>>().len() == 2
    });
}

#[test]
fn a_link_local_resolver_is_reached_by_the_interface_that_resolv_conf_names() {
    if !bed::need(&["dig", "dnsmasq"]) {
        return;
    }
    let Some(bed) = Bed::up_with(&two_rooms(""), &[], |options| options.start = false) else { return };
    bed.add_host("router", Attach::Backbone);
    bed.sh("router", "ip address add fe80::53/64 dev eth0");
    let dnsmasq = "exec dnsmasq -d -C /dev/null -R --host-record=www.example.org,203.0.113.7 2>/dev/null";
    let _router = bed.spawn("router", &["sh", "-c", dnsmasq]);
    // Without its interface, the address would be looked for in the room.
    bed.sh(ROOM, "ip route add fe80::/64 dev eth1 metric 1");
    let conf = bed.dir().join("resolv.conf");
    std::fs::write(&conf, "nameserver fe80::53%eth0\n").unwrap();
    let agent = format!(
        "mount --bind {} /etc/resolv.conf; exec {} agent {} --place {ROOM} --state {}",
        conf.display(),
        bed::BIFROST,
        bed.topology().display(),
        bed.host(ROOM).state.unwrap().display()
    );
    let _agent = bed.spawn(ROOM, &["unshare", "--mount", "sh", "-ec", &agent]);
    assert_eq!(dig_afar(&bed, LAPTOP, "www.example.org"), "203.0.113.7");
}

#[test]
fn a_far_printer_is_found_as_airprint_looks_for_it_and_yields_its_name_to_a_device_here() {
    if !bed::need(&["ippeveprinter", "ippfind"]) || !bed::need(&Avahi::PROGRAMS) {
        return;
    }
    let Some(bed) = Bed::up(&bed::MEETING.replace("tcp/8009", "tcp/631"), &[]) else { return };
    let (far, laptop) = (Avahi::start(&bed, DISPLAY, "officejet"), Avahi::start(&bed, bed::LAPTOP, "laptop"));
    let spool = bed.dir().to_str().unwrap();
    let printer = format!(
        "hostname officejet; exec ippeveprinter -p 631 -f image/urf,image/pwg-raster -d {spool} -K {spool} Office 2>&1"
    );
    let _printer = bed::Running::new(&mut far.command(&["unshare", "--uts", "sh", "-c", &printer]));
    let _namesake = laptop.publish(&["Office (room-204)", "_ipp._tcp", "9"]);
    bed::wait_for("the namesake is announced", || !laptop.browse("_ipp._tcp").is_empty());
    bed.quorum();

    let printed = |words: &[&str]| String::from_utf8(laptop.command(words).output().unwrap().stdout).unwrap();
    let mut found = String::new();
    for subtype in ["_ipp._tcp,_universal", "_ipp._tcp,_print"] {
        bed::wait_for(&format!("it is found under {subtype}"), || {
            found = printed(&[
                "ippfind",
                "-T",
                "3",
                subtype,
                "--exec",
                "echo",
                "{service_name}|{txt_adminurl}",
                ";",
            ]);
            found.starts_with("Office (room-204) #2|")
        });
    }
    let host = found.split("://").nth(1).and_then(|url| url.split(':').next()).unwrap();
    let address = printed(&["avahi-resolve", "-n", host]).split_whitespace().nth(1).unwrap().parse().unwrap();
    assert!(bed.connect(bed::LAPTOP, SocketAddr::new(address, 631)).is_ok());
}
