//! Plain programs as services: their life, their walls and their limits.

use std::io::{Read, Write};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use serde_json::json;

use super::*;
use crate::bed::{Answer, Attach};
use crate::room::stock::Avahi;

fn addresses(status: &Value) -> Vec<IpAddr> {
    serde_json::from_value(status["addresses"].clone()).unwrap()
}

#[test]
fn a_service_exists_only_while_its_rule_holds_and_loses_no_early_connection() {
    let Some(bed) = up(&site(&probe("probe", "")), WHILE_OCCUPIED) else { return };
    assert_eq!(bed.resolve(LAPTOP, NAME), Answer::NoSuchName);
    bed.bifrost(ROOM, &["set", "display", "blank=true"]);
    bed.bifrost(ROOM, &["enter", "ada"]);
    wait_for("it has a name", || bed.resolve(LAPTOP, NAME) != Answer::NoSuchName);
    let both = addresses(&wait_until(&bed, ROOM, "starting"));
    assert_eq!(both.len(), 2);
    let early = |number: usize| {
        let mut client = bed.connect(LAPTOP, SocketAddr::new(both[number % 2], 80)).unwrap();
        client.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        write!(client, "GET /?client-{number}. HTTP/1.0\r\n\r\n").unwrap();
        client
    };
    let clients: Vec<_> = (0..100).map(early).collect();
    assert_eq!(instance(&bed, ROOM)["state"], "starting");
    bed.bifrost(ROOM, &["set", "display", "blank=false"]);
    for (number, mut client) in clients.into_iter().enumerate() {
        let mut answer = String::new();
        client.read_to_string(&mut answer).unwrap();
        assert!(answer.contains(&format!("client-{number}.")), "{answer}");
    }

    let first = ask(&bed, LAPTOP, "http://probe/");
    assert_eq!(
        (&first["arguments"], &first["env"]["BIFROST_NAME"]),
        (&json!(["--in=room-101"]), &json!(NAME))
    );
    assert!(first["env"]["BIFROST_STATE"].is_null() && first["env"]["BIFROST_CAPABILITY"].is_null());
    assert!(!first["context"].to_string().contains("grace"));
    bed.bifrost(ROOM, &["enter", "grace"]);
    wait_for("it is told Grace's key", || {
        ask(&bed, LAPTOP, "http://probe/").to_string().contains("grace's key")
    });
    assert_eq!(ask(&bed, LAPTOP, "http://probe/")["run"], first["run"]);
    assert!(bed.log(ROOM).contains("the probe is up"));
    assert_eq!(probes(&bed), 1);

    let mut lingering = bed.connect(LAPTOP, SocketAddr::new(both[0], 80)).unwrap();
    lingering.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    bed.bifrost(ROOM, &["leave", "ada"]);
    bed.bifrost(ROOM, &["leave", "grace"]);
    assert_eq!(bed.resolve(LAPTOP, NAME), Answer::NoSuchName);
    let end = lingering.read(&mut [0]).map_err(|error| error.kind());
    assert!(matches!(end, Ok(0) | Err(std::io::ErrorKind::ConnectionReset)), "{end:?}");
    wait_until_gone(&bed, ROOM);
    assert_eq!(probes(&bed), 0);
    let held = bed.sh(ROOM, "ip address");
    assert!(both.iter().all(|address| !held.contains(&format!("{address}/"))), "{held}");
}

#[test]
fn idle_connections_neither_crowd_a_client_out_nor_cost_the_service_its_threads() {
    let Some(bed) = up(&site(&probe("probe", "pids = 30")), WHILE_OCCUPIED) else { return };
    bed.bifrost(ROOM, &["enter", "ada"]);
    let gateway = SocketAddr::new(addresses(&wait_until(&bed, ROOM, "ready"))[0], 80);
    let run = ask(&bed, DISPLAY, "http://probe/")["run"].clone();
    let _idle: Vec<_> = (0..600).map(|_| bed.connect(LAPTOP, gateway).unwrap()).collect();
    for client in [DISPLAY, LAPTOP] {
        assert_eq!(ask(&bed, client, &format!("http://{gateway}/"))["run"], run);
    }
    wait_for("status tells", || instance(&bed, ROOM)["warnings"].to_string().contains("512 connections"));
    assert_eq!(instance(&bed, ROOM)["restarts"], 0);
}

#[test]
fn its_name_is_in_mdns_and_leaves_the_room_only_when_asked() {
    let rules = "hold run = Room.( any Person | ... ) effect spawn_process(name = `probe`);
        hold name = Room.( Persons{n >= 2} | ... ) effect expose_dns(name = `probe`);
        hold tell = Room.( Persons{n >= 3} | ... ) effect expose_dns(name = `probe`, outside = true);";
    let Some(bed) = up(&site(&probe("probe", "")), rules).filter(|_| bed::need(&Avahi::PROGRAMS)) else {
        return;
    };
    bed.add_host("outsider", Attach::Backbone);
    let avahi = Avahi::start(&bed, LAPTOP, "laptop");
    let outside = || bed.sh("outsider", &format!("dig +noall +answer @{} {NAME} AAAA", bed.address("hq")));
    bed.bifrost(ROOM, &["enter", "ada"]);
    let own = addresses(&wait_until(&bed, ROOM, "ready"));
    assert_eq!(bed.resolve(LAPTOP, NAME), Answer::NoSuchName);

    bed.bifrost(ROOM, &["enter", "grace"]);
    assert_eq!(bed.resolve(LAPTOP, NAME), Answer::Addresses(vec![own[0]]));
    wait_for("Avahi lists it", || {
        avahi
            .browse("_http._tcp")
            .iter()
            .any(|line| line.contains("probe-room-101.local") && line.contains(NAME))
    });
    assert_eq!(outside(), "");

    bed.bifrost(ROOM, &["enter", "visitor"]);
    let record = outside();
    assert_eq!(
        record.split_whitespace().skip(1).collect::<Vec<_>>(),
        ["1", "IN", "AAAA", &own[0].to_string()]
    );
    // A name opens no path, even for one who has a route.
    let via = bed.host(ROOM).addresses;
    for (address, via) in own.iter().zip(via.iter().rev()) {
        bed.sh("outsider", &format!("ip route add {address} via {via}"));
        assert!(bed.connect("outsider", SocketAddr::new(*address, 80)).is_err());
        assert!(bed.connect(LAPTOP, SocketAddr::new(*address, 80)).is_ok());
    }

    for person in ["visitor", "grace"] {
        bed.bifrost(ROOM, &["leave", person]);
    }
    assert_eq!(outside(), "");
    wait_for("Avahi forgets it", || avahi.browse("_http._tcp").is_empty());
}

#[test]
fn it_reaches_what_its_room_reaches_and_no_more() {
    for internet in [false, true] {
        let topology = site(&probe("probe", ""))
            .replace("agent.lan", &format!("agent.internet = {internet}\nagent.lan"));
        let Some(bed) = up(&topology, WHILE_OCCUPIED) else { return };
        bed.add_host("outsider", Attach::Backbone);
        let (neighbour, far) = (bed.address("outsider"), "203.0.113.7");
        bed.sh("outsider", &format!("ip address add {far} dev lo"));
        bed.sh(ROOM, &format!("ip route add {far} via {neighbour}"));
        let _servers = [DISPLAY, "outsider", ROOM].map(|host| devices::Server::start(&bed, host));
        bed.bifrost(ROOM, &["enter", "ada"]);
        wait_until(&bed, ROOM, "ready");
        let order = |order: &str| ask(&bed, LAPTOP, &format!("http://probe/{order}")).to_string();

        assert_eq!(order("fetch?http://display:8080/"), r#""served""#);
        assert_eq!(order(&format!("fetch?http://{far}:8080/")).contains("served"), internet);
        for barred in [neighbour.to_string(), "127.0.0.2".into(), "[::ffff:127.0.0.1]".into()] {
            assert!(
                curl(&bed, ROOM, &[&format!("http://{barred}:8080/")]).is_ok(),
                "the agent's host reaches it"
            );
            assert!(order(&format!("fetch?http://{barred}:8080/")).contains("this room does not reach"));
        }
        assert!(order(&format!("dial?{neighbour}:8080")).contains("unreachable"));
        assert!(!order(&format!("list?{}", state(&bed, ROOM).display())).contains("redb"));
        assert_eq!(order("list?/run"), r#"["bifrost"]"#);
        let seen = ask(&bed, LAPTOP, "http://probe/");
        assert_eq!((&seen["powers"], &seen["cpus"]), (&json!(0), &json!(1)));
        assert!(!seen["interfaces"].to_string().contains("eth"));
    }
}

#[test]
fn it_is_started_again_when_it_dies_sickens_or_passes_a_limit() {
    let Some(bed) = up(&site(&probe("probe", "memory = \"100M\"\npids = 30")), WHILE_OCCUPIED) else {
        return;
    };
    bed.bifrost(ROOM, &["enter", "ada"]);
    wait_until(&bed, ROOM, "ready");
    let ends = [
        ("crash", "status 3"),
        ("sicken", "answers 503"),
        ("hog", "`memory` of 100M"),
        ("swarm", "`pids` of 30"),
    ];
    for (restarts, (order, cause)) in (1..).zip(ends) {
        let before = ask(&bed, LAPTOP, "http://probe/")["run"].clone();
        _ = curl(&bed, LAPTOP, &[&format!("http://probe/{order}")]);
        wait_for(cause, || bed.log(ROOM).contains(cause));
        assert_ne!(ask(&bed, LAPTOP, "http://probe/")["run"], before, "the request is held for the next run");
        assert_eq!((&instance(&bed, ROOM)["restarts"], probes(&bed)), (&json!(restarts), 1));
    }
}

#[test]
fn after_a_crash_the_agent_adopts_what_is_still_wanted_and_reaps_the_rest() {
    // A restart begins a `wait` again, so the second is not wanted then.
    let rules = format!(
        "{WHILE_OCCUPIED} hold late = Room.( any p:Person | ... ) wait 3s effect spawn_process(name = `second`);"
    );
    let Some(bed) = up(&site(&(probe("probe", "") + &probe("second", ""))), &rules) else { return };
    let states = || bed.json(ROOM, &["status"])["services"].as_array().unwrap().clone();
    bed.bifrost(ROOM, &["enter", "ada"]);
    wait_for("both are ready", || states().iter().filter(|it| it["state"] == "ready").count() == 2);
    let before = ask(&bed, LAPTOP, "http://probe/")["run"].clone();

    bed.kill(ROOM);
    assert_eq!(probes(&bed), 2);
    bed.start(ROOM);
    assert_eq!(wait_until(&bed, ROOM, "ready")["adopted"], true);
    assert_eq!(ask(&bed, LAPTOP, "http://probe/")["run"], before);
    wait_for("the second is reaped, and in time started anew", || {
        states().get(1).is_some_and(|it| it["state"] == "ready" && it["adopted"] == false)
    });
    assert!(bed.log(ROOM).contains("reaping"));
    assert_eq!(probes(&bed), 2);

    bed.stop(ROOM);
    assert_eq!(probes(&bed), 0);
}

#[test]
fn one_that_cannot_start_rolls_its_react_back_or_raises_an_alarm() {
    let services = r#"
        [services]
        missing.command = ["/no/such/program"]
        broken = { command = ["sh", "-c", "echo no model >&2; exit 7"], ports.http = "tcp/80" }
        greeter.command = ["echo", "${who}"]"#;
    let rules = "react once = Room.( Person | ... ) --> Room.( Person | Service | ... ), effect spawn_process(name = `missing`);
        hold stubborn = Room.( Person | ... ) effect spawn_process(name = `broken`);
        hold greet = Room.( p:Person | ... ) effect spawn_process(name = `greeter`, who = p.key);";
    let Some(bed) = up(&site(services).replace("ada's key", "--help"), rules) else { return };
    bed.bifrost(ROOM, &["enter", "ada"]);
    wait_for("why tells", || bed.bifrost(ROOM, &["why", "once"]).contains("cannot run `/no/such/program`"));
    assert!(!bed.bifrost(ROOM, &["tree"]).contains("Service"));
    wait_for("status tells", || {
        bed.bifrost(ROOM, &["status"]).contains("status 7, after it wrote: no model")
    });
    assert!(bed.bifrost(ROOM, &["why", "greet"]).contains("would take that for an option"));
}

#[test]
fn a_service_gets_its_addresses_back_when_the_kernel_loses_them() {
    let Some(bed) = up(&site(&probe("probe", "")), WHILE_OCCUPIED) else { return };
    bed.bifrost(ROOM, &["enter", "ada"]);
    let both = addresses(&wait_until(&bed, ROOM, "ready"));
    bed.sh(ROOM, "ip address flush dev eth1; ip link set eth1 down");
    for address in both {
        wait_for("it is reached again", || bed.connect(LAPTOP, SocketAddr::new(address, 80)).is_ok());
    }
}
