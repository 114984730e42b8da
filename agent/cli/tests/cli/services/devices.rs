//! Effects on devices: a real broker, HTTP servers and the wall, each with its undo.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::atomic::{AtomicU16, Ordering};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use serde_json::json;

use super::*;
use crate::bed::Attach;
use crate::room::stock::Avahi;

/// What a careless template would let out of its place.
const AWKWARD: &str = "../a b?c=d&e#+\"\r\nX-Evil: é";

/// An HTTP server on port 8080, which keeps each request whole. It ends when dropped.
pub struct Server(Arc<Served>);

struct Served {
    status: AtomicU16,
    /// Each with the files that were in `watched` as it arrived.
    requests: Mutex<Vec<(String, String)>>,
    watched: PathBuf,
    /// What it answers at /state.
    state: Mutex<Value>,
}

impl Server {
    pub fn start(bed: &Bed, host: &str) -> Self {
        let (listener, watched) = (bed.listen(host, 8080), state(bed, ROOM).join("effects"));
        let served = Arc::new(Served {
            status: 200.into(),
            requests: Mutex::default(),
            watched,
            state: Mutex::default(),
        });
        let weak = Arc::downgrade(&served);
        listener.set_nonblocking(true).unwrap();
        thread::spawn(move || {
            while let Some(served) = weak.upgrade() {
                match listener.accept() {
                    Ok((client, _)) => drop(served.serve(client)),
                    Err(_) => thread::sleep(Duration::from_millis(5)),
                }
            }
        });
        Self(served)
    }

    /// The next request that it granted, and the agent's undos at that moment.
    #[track_caller]
    fn next(&self) -> (String, String) {
        wait_for("a request arrives", || !self.0.requests.lock().unwrap().is_empty());
        self.0.requests.lock().unwrap().remove(0)
    }
}

impl Served {
    fn serve(&self, client: TcpStream) -> std::io::Result<()> {
        let (mut reader, mut request) = (BufReader::new(&client), String::new());
        while !request.ends_with("\r\n\r\n") && reader.read_line(&mut request)? > 0 {}
        let length = request.lines().find_map(|line| line.strip_prefix("Content-Length: ")?.parse().ok());
        reader.take(length.unwrap_or(0)).read_to_string(&mut request)?;
        let files = fs::read_dir(&self.watched).into_iter().flatten().flatten();
        let undos = files.filter_map(|file| fs::read_to_string(file.path()).ok()).collect();
        let status = self.status.load(Ordering::SeqCst);
        let answer =
            match request.split(' ').nth(1).unwrap_or_default().strip_prefix("/api/services/light/turn_") {
                // Home Assistant lists the states that a call has changed.
                Some(state) => {
                    json!([{ "entity_id": body(&request)["entity_id"], "state": state }]).to_string()
                }
                None if request.starts_with("GET /state ") => self.state.lock().unwrap().to_string(),
                None => "served".to_owned(),
            };
        if status == 200 && !request.starts_with("GET /state ") {
            self.requests.lock().unwrap().push((request, undos));
        }
        let length = answer.len();
        (&client)
            .write_all(format!("HTTP/1.1 {status} X\r\nContent-Length: {length}\r\n\r\n{answer}").as_bytes())
    }
}

fn body(request: &str) -> Value {
    serde_json::from_str(request.split_once("\r\n\r\n").unwrap().1).unwrap()
}

fn awkward(topology: &str) -> String {
    topology.replace("\"ada's key\"", &json!(AWKWARD).to_string())
}

#[test]
fn an_http_call_has_its_undo_on_disk_first_and_text_stays_text() {
    let effect = r#"
        [effects.profile]
        http.url = "http://${screen}:8080/v1"
        do = { method = "PUT", path = "/profile/${who}?in=${place}", headers.X-Who = "${who}", json = { who = "hi ${who}", n = "${n}" } }
        undo = { method = "DELETE", path = "/profile/${who}" }"#;
    let rules = "hold greet = Room.( any p:Person | any d:Display | ... )
        effect http_call(name = `profile`, who = p.key, screen = d.name, n = 1 + 1);";
    let Some(bed) = up(&awkward(&site(effect)), rules) else { return };
    let display = Server::start(&bed, DISPLAY);
    let path = "/v1/profile/..%2Fa%20b%3Fc%3Dd%26e%23%2B%22%0D%0AX-Evil%3A%20%C3%A9";
    bed.bifrost(ROOM, &["enter", "ada"]);
    let (request, undos) = display.next();
    assert!(request.starts_with(&format!("PUT {path}?in=room-101 HTTP/1.1\r\n")), "{request}");
    assert!(request.contains("\r\nX-Who: ../a b?c=d&e#+%22%0D%0AX-Evil: %C3%A9\r\n"), "{request}");
    assert_eq!(body(&request), json!({ "who": format!("hi {AWKWARD}"), "n": 2 }));
    assert!(undos.contains("DELETE"), "{undos}");

    // The undo outlasts a device that fails, and then the agent's death.
    display.0.status.store(500, Ordering::SeqCst);
    bed.bifrost(ROOM, &["leave", "ada"]);
    wait_for("status tells", || bed.bifrost(ROOM, &["status"]).contains("is not undone yet"));
    bed.kill(ROOM);
    display.0.status.store(200, Ordering::SeqCst);
    bed.start(ROOM);
    assert!(display.next().0.starts_with(&format!("DELETE {path} ")));
    wait_for("nothing is left", || fs::read_dir(&display.0.watched).unwrap().count() == 0);

    display.0.status.store(503, Ordering::SeqCst);
    bed.bifrost(ROOM, &["enter", "grace"]);
    wait_for("an alarm", || bed.bifrost(ROOM, &["status"]).contains("answers 503"));
    display.0.status.store(200, Ordering::SeqCst);
    assert!(display.next().0.starts_with("PUT /v1/profile/grace%27s%20key"));
    wait_for("the alarm ends", || bed.json(ROOM, &["status"])["alarms"] == json!([]));
    bed.stop(ROOM);
    assert!(display.next().0.starts_with("DELETE /v1/profile/grace"));
}

#[test]
fn home_assistant_is_called_with_its_token_and_a_changed_argument_is_undone_first() {
    let effect = r#"
        [effects.lamp]
        home_assistant = { url = "http://display:8080", token_file = "token" }
        do = { service = "light.turn_on", data = { entity_id = "light.${place}_${lamp}", brightness = "${level}" } }
        undo = { service = "light.turn_off", data.entity_id = "light.${place}_${lamp}" }"#;
    let rules = "control Room { level: int = 40; lamp: text = \"ceiling\"; }
        hold lit = r:Room.( any Person | ... ) effect home_assistant(name = `lamp`, lamp = r.lamp, level = r.level);";
    let Some(bed) = up(&site(effect), rules) else { return };
    let house = Server::start(&bed, DISPLAY);
    fs::write(state(&bed, ROOM).join("token"), "secret\n").unwrap();
    let expect = |service: &str, level: Value| {
        let (request, undos) = house.next();
        assert!(request.starts_with(&format!("POST /api/services/light/{service} ")), "{request}");
        assert!(request.contains("\r\nAuthorization: Bearer secret\r\n") && !undos.contains("secret"));
        assert_eq!(
            (&body(&request)["entity_id"], &body(&request)["brightness"]),
            (&json!("light.room_101_ceiling"), &level)
        );
    };
    bed.bifrost(ROOM, &["enter", "ada"]);
    expect("turn_on", json!(40));
    bed.bifrost(ROOM, &["set", ROOM, "level=80"]);
    expect("turn_off", Value::Null);
    expect("turn_on", json!(80));
    bed.bifrost(ROOM, &["set", ROOM, "lamp=x,lock.front"]);
    expect("turn_off", Value::Null);
    assert!(bed.bifrost(ROOM, &["why", "lit"]).contains("that is not one id"));
}

#[test]
fn a_door_is_unlocked_by_mqtt_until_the_last_guest_has_gone() {
    let effect = r#"
        [effects.unlock]
        mqtt.url = "mqtt://display"
        do = { topic = "door/${place}", json = { open = true, by = "${who}" }, retain = true }
        undo = { topic = "door/${place}", payload = "LOCK", retain = true }
        [effects.note]
        mqtt.url = "mqtt://display"
        do = { topic = "seen/${who}", payload = "in", retain = true }
        undo = { topic = "seen/${who}", payload = "out", retain = true }"#;
    let rules = "hold let_in = Room.( any p:Person | ... )
        effect mqtt_publish(name = `unlock`, who = p.key), effect mqtt_publish(name = `note`, who = p.key);";
    let Some(bed) = up(&awkward(&site(effect)), rules).filter(|_| bed::need(&["mosquitto", "mosquitto_sub"]))
    else {
        return;
    };
    let _broker = broker(&bed);
    let retained =
        |topic: &str| bed.sh(DISPLAY, &format!("mosquitto_sub -C 1 -W 1 -t '{topic}' 2>&1 || true"));
    let undos = || fs::read_dir(state(&bed, ROOM).join("effects")).unwrap().count();

    bed.bifrost(ROOM, &["enter", "ada"]);
    let door = || {
        let mut message = String::new();
        wait_for("the broker has a message for the door", || {
            message = retained("door/room-101");
            message.starts_with(['{', 'L'])
        });
        message
    };
    assert_eq!(serde_json::from_str::<Value>(&door()).unwrap(), json!({ "open": true, "by": AWKWARD }));
    wait_for("her key is one level of the topic", || retained("seen/+") == "in\n");
    bed.bifrost(ROOM, &["enter", "grace"]);
    wait_for("it is opened for Grace", || retained("door/+").contains("grace") && undos() == 4);
    bed.bifrost(ROOM, &["leave", "ada"]);
    wait_for("Ada's effects have ended", || undos() == 2);
    assert!(door().contains("open"));

    bed.kill(ROOM);
    fs::remove_file(state(&bed, ROOM).join("facts.redb")).unwrap();
    bed.start(ROOM);
    wait_for("an agent that has forgotten all else locks it", || retained("door/+") == "LOCK\n");
}

#[test]
fn an_undo_that_is_acknowledged_stands_until_the_device_itself_confirms_it() {
    let effect = r#"
        [effects.gate]
        http.url = "http://display:8080"
        do = { path = "/open" }
        undo = { path = "/shut", confirm = { path = "/state", json.relay = { on = false } } }
        [effects.bolt]
        mqtt.url = "mqtt://display"
        do = { topic = "${place}/set", payload = "UNLOCK", confirm = { topic = "${place}", payload = "open" } }
        undo = { topic = "${place}/set", payload = "LOCK", confirm = { topic = "${place}", json.bolt = "shut" } }"#;
    let rules = "hold let_in = Room.( any Person | ... )
        effect http_call(name = `gate`), effect mqtt_publish(name = `bolt`);";
    let Some(bed) = up(&site(effect), rules).filter(|_| bed::need(&["mosquitto", "mosquitto_pub"])) else {
        return;
    };
    let (gate, _broker) = (Server::start(&bed, DISPLAY), broker(&bed));
    let bolt_says = |state: &str| bed.exec(DISPLAY, &["mosquitto_pub", "-r", "-t", "room-101", "-m", state]);
    wait_for("the broker runs", || bolt_says("open").status.success());
    *gate.0.state.lock().unwrap() = json!({ "relay": { "on": true } });
    bed.bifrost(ROOM, &["enter", "ada"]);
    let undos = || fs::read_dir(&gate.0.watched).map_or(0, Iterator::count);
    wait_for("both are made", || undos() == 2);
    assert!(gate.next().0.starts_with("POST /open "));

    bed.bifrost(ROOM, &["leave", "ada"]);
    wait_for("status tells what each still says", || {
        let status = bed.bifrost(ROOM, &["status"]);
        status.contains("room-101 says \"open\"") && status.contains("/state says")
    });
    assert_eq!(undos(), 2);
    *gate.0.state.lock().unwrap() = json!({ "relay": { "on": false, "watts": 0 } });
    bolt_says(r#"{"bolt": "shut", "battery": 90}"#);
    wait_for("both are undone", || undos() == 0 && !bed.bifrost(ROOM, &["status"]).contains("not undone"));
}

#[test]
fn a_dot_local_name_is_found_on_the_uplink_and_never_taken_from_a_laptop_in_the_room() {
    let effect = |name: &str| {
        format!(
            "[effects.{name}]\nhttp.url = \"http://{name}.local:8080\"\ndo.path = \"/on\"\nundo.path = \"/off\"\n"
        )
    };
    let rules = "hold lit = Room.( any Person | ... ) effect http_call(name = `hub`), effect http_call(name = `spy`);";
    let bed = up(&site(&(effect("hub") + &effect("spy"))), rules);
    let Some(bed) = bed.filter(|_| bed::need(&Avahi::PROGRAMS)) else { return };
    bed.add_host("hub", Attach::Backbone);
    let _responders = [Avahi::start(&bed, LAPTOP, "spy"), Avahi::start(&bed, "hub", "hub")];
    let [hub, spy] = ["hub", LAPTOP].map(|host| Server::start(&bed, host));
    bed.bifrost(ROOM, &["enter", "ada"]);
    assert!(hub.next().0.contains("\r\nHost: hub.local:8080\r\n"));
    wait_for("status tells", || {
        bed.bifrost(ROOM, &["status"]).contains("spy.local:8080: no neighbour answers")
    });
    assert!(spy.0.requests.lock().unwrap().is_empty());
    bed.kill(ROOM);
}

fn broker(bed: &Bed) -> bed::Running {
    let config = bed.dir().join("mosquitto.conf");
    fs::write(&config, "listener 1883\nallow_anonymous true\nuser root\nlog_dest none\n").unwrap();
    bed.spawn(DISPLAY, &["sh", "-c", &format!("PATH=$PATH:/usr/sbin exec mosquitto -c {}", config.display())])
}

#[test]
fn an_opening_in_the_wall_is_narrow_cuts_flows_and_lapses_with_a_dead_agent() {
    let effect =
        r#"effects.printing.firewall = { to = ["203.0.113.7", "2001:db8:ffff::7"], ports = "tcp/631" }"#;
    let rules = "hold print = Room.( any Person | ... ) effect open_firewall(name = `printing`);";
    let Some(bed) = up(&format!("{effect}\n{}", site("")), rules) else { return };
    bed.add_host("printer", Attach::Backbone);
    let printer: [SocketAddr; 2] =
        ["203.0.113.7:631", "[2001:db8:ffff::7]:631"].map(|it| it.parse().unwrap());
    for (address, via) in printer.iter().map(SocketAddr::ip).zip(bed.host("printer").addresses) {
        bed.sh("printer", &format!("ip address add {address} dev lo"));
        bed.sh(ROOM, &format!("ip route add {address} via {via}"));
    }
    let _echoes = [bed.echo("printer", 631), bed.echo("printer", 80)];
    let is_open = || printer.map(|to| bed.reaches(LAPTOP, to));
    assert_eq!(is_open(), [false; 2]);
    bed.bifrost(ROOM, &["enter", "ada"]);
    wait_for("it opens", || is_open() == [true; 2]);
    for beside in [(printer[0].ip(), 80), (bed.address("printer"), 631)] {
        assert!(!bed.reaches(LAPTOP, beside.into()));
    }
    let mut flow = bed.connect(LAPTOP, printer[0]).unwrap();
    flow.set_read_timeout(Some(Duration::from_secs(1))).unwrap();
    bed.bifrost(ROOM, &["leave", "ada"]);
    wait_for("it shuts", || is_open() == [false; 2]);
    assert!(flow.write_all(b"x").and_then(|()| flow.read_exact(&mut [0])).is_err());

    bed.bifrost(ROOM, &["enter", "ada"]);
    wait_for("it opens again", || is_open() == [true; 2]);
    bed.kill(ROOM);
    wait_for("its lease runs out", || is_open() == [false; 2]);
}
