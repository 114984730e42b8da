//! An agent's web console: in Chromium, and to clients that it must refuse.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use serde_json::Value;

use super::Lone;
use crate::bed::{self, MEETING_RULES, wait_for};
use crate::browser;

fn hall(console: &str) -> Lone {
    let topology = format!("format = 1\ndomain = 'test.internal'\n[places.hall]\nagent = {{ {console} }}");
    Lone::prepare(&topology, "", "hall")
}

impl Lone {
    fn url(&self) -> String {
        wait_for("the console listens", || self.json(&["status"])["console"].is_object());
        self.json(&["status"])["console"]["url"].as_str().unwrap().to_owned()
    }

    fn token(&self) -> String {
        self.url();
        self.json(&["console"])["token"].as_str().unwrap().to_owned()
    }

    fn show_to_chromium(&self, script: &str) {
        let link = format!("{}#{}", self.url(), self.token());
        browser::drive(script, &link, ("BIFROST_STATE", self.path("state").to_str().unwrap()));
    }

    /// The status, and the rest of the answer. HTTP/1.0 has no chunks.
    fn ask(&self, request: &str, headers: &[&str]) -> (u16, BufReader<TcpStream>) {
        let url = self.url();
        let address = url.trim_start_matches("http://").trim_end_matches('/');
        let host = format!("host: {address}");
        let own_host = headers.iter().all(|header| !header.starts_with("host:")).then_some(host.as_str());
        let headers: String =
            headers.iter().copied().chain(own_host).flat_map(|line| [line, "\r\n"]).collect();
        let mut stream = BufReader::new(TcpStream::connect(address).unwrap());
        stream.get_mut().write_all(format!("{request} HTTP/1.0\r\n{headers}\r\n").as_bytes()).unwrap();
        let mut line = String::new();
        stream.read_line(&mut line).unwrap();
        (line.split(' ').nth(1).unwrap().parse().unwrap(), stream)
    }
}

#[test]
fn a_rooms_console_works_in_chromium() {
    if bed::need(&["chromium"]) {
        let mut agent = Lone::room("");
        agent.kill();
        agent.clock = "untrusted";
        agent.start();
        agent.says(&["enter", "alan"]);
        agent.show_to_chromium("room.py");
    }
}

#[test]
fn dresdens_400_rooms_are_drawn_and_found_in_chromium() {
    let Some(map) = crate::maps::sample("osm/dresden-apb.osm").filter(|_| bed::need(&["chromium"])) else {
        return;
    };
    let topology = "format = 1\ndomain = 'test.internal'\nmaps = 'map.json'\nrules = 'meeting.rules'\n\
        people.ada = { authorized = true }\nplaces.world = { agent = {} }";
    let mut agent =
        Lone::prepare(topology, &MEETING_RULES[MEETING_RULES.find("hold blank").unwrap()..], "world");
    agent.says(&["import", "osm", &map, "-o", "map.json"]);
    agent.start();
    agent.show_to_chromium("dresden.py");
}

#[test]
fn only_the_consoles_own_page_with_the_token_is_told_anything() {
    let agent = Lone::room("");
    let status = |request, headers: &[&str]| agent.ask(request, headers).0;
    assert_eq!(status("GET /api/stream", &["authorization: Bearer "]), 401, "there is no token yet");
    let key = &format!("authorization: Bearer {}", agent.token());
    assert_eq!(fs::metadata(agent.path("state/console.token")).unwrap().permissions().mode() & 0o777, 0o600);
    assert!(!agent.says(&["status", "--json"]).contains(&agent.token()));

    assert_eq!(status("GET /api/stream", &[key]), 200);
    assert_eq!(status("GET /api/stream", &[key, "host: localhost:9000"]), 200, "as through `ssh -L`");
    assert_eq!(status("GET /api/stream", &[]), 401);
    assert_eq!(status("GET /api/stream", &[&key[..key.len() - 1]]), 401);
    for foreign in ["origin: http://elsewhere.test", "origin: null", "sec-fetch-site: same-site"] {
        assert_eq!(status("GET /api/stream", &[key, foreign]), 403, "{foreign}");
    }
    for name in ["host: elsewhere.test", "host: 127.0.0.1.elsewhere.test", "host: elsewhere.test@localhost"] {
        assert_eq!([status("GET /api/stream", &[key, name]), status("GET /", &[name])], [421; 2], "{name}");
    }
    assert_eq!(status("POST /api/move", &[key]), 403, "an agent's console changes nothing");
    assert_eq!(status("GET /../state/console.token", &[]), 404);
}

#[test]
fn a_page_is_sent_only_changes_until_its_token_is_replaced() {
    let agent = Lone::room("");
    let (_, stream) = agent.ask("GET /api/stream", &[&format!("authorization: Bearer {}", agent.token())]);
    let messages = stream.lines().filter_map(|line| serde_json::from_str::<Value>(&line.unwrap()).ok());
    let mut graphs = messages.filter(|message| message["type"] == "graph");
    assert_eq!(
        graphs.next().unwrap()["nodes"].as_array().unwrap().len(),
        4,
        "the room, two devices and `av`"
    );
    agent.says(&["enter", "alan"]);
    let change = graphs.next().unwrap();
    assert_eq!((&change["nodes"][0]["id"], &change["nodes"][1]), (&"person:alan".into(), &Value::Null));
    agent.says(&["leave", "alan"]);
    assert_eq!(graphs.next().unwrap()["gone"][0], "person:alan");

    agent.says(&["console", "--new-token"]);
    agent.says(&["enter", "edsger"]);
    assert_eq!(graphs.next(), None);
}

#[test]
fn agents_on_one_machine_each_find_a_port_on_loopback() {
    let agents = [Lone::room(""), Lone::room("")];
    assert_ne!(agents[0].url(), agents[1].url());
    for agent in &agents {
        assert!(agent.url().starts_with("http://127.0.0.1:"));
        let (mut page, (status, mut answer)) = (String::new(), agent.ask("GET /", &[]));
        answer.read_to_string(&mut page).unwrap();
        assert!(status == 200 && page.contains("default-src 'none'") && page.contains("<title>"), "{page}");
    }
}

#[test]
fn a_chosen_port_that_is_taken_is_a_warning_until_it_is_free() {
    let squatter = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = squatter.local_addr().unwrap();
    let mut agent = hall(&format!("console = '{address}'"));
    agent.start();
    wait_for("it warns", || agent.says(&["status"]).contains(&format!("cannot listen on {address}")));
    agent.refuses(&["console"], "serves no console");
    drop(squatter);
    assert_eq!(agent.url(), format!("http://{address}/"));
}

#[test]
fn a_console_can_be_turned_off_or_given_a_name_and_a_certificate() {
    let mut silent = hall("console = false");
    silent.start();
    silent.refuses(&["console"], "serves no console");
    let bare = hall("console = '192.0.2.1:7480'").run(&["check", "topology.toml"]);
    assert!(String::from_utf8_lossy(&[bare.stdout, bare.stderr].concat()).contains("in the clear"));
    hall("console = { key_file = 'k' }").refuses(&["check", "topology.toml"], "`cert_file` is missing");

    if !bed::need(&["curl", "openssl"]) {
        return;
    }
    let mut agent = hall("console = { hosts = 'hall.test', cert_file = '../c.pem', key_file = '../k.pem' }");
    let folder = agent.path("");
    let sh = |script: &str| Command::new("sh").args(["-c", script]).current_dir(&folder).output().unwrap();
    sh("openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 -subj /CN=hall.test \
        -addext subjectAltName=DNS:hall.test -keyout k.pem -out c.pem");
    agent.start();
    let url = agent.url();
    assert!(url.starts_with("https://hall.test:"), "{url}");
    let page =
        sh(&format!("curl -sSf --noproxy '*' --cacert c.pem --connect-to hall.test::127.0.0.1: {url}"));
    assert!(String::from_utf8_lossy(&page.stdout).contains("<title>"), "{page:?}");
}
