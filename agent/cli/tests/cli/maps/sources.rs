//! Sources of location at a building's agent, with a room's agent below it, a real broker and real clients.

use std::fs;
use std::io::{Read, Write};

use serde_json::{Value as Json, json};

use super::{sample, serve};
use crate::bed::{self, Bed, LONDON, MEETING, PARIS, Running, wait_for};

const HQ: &str = "hq";
const ROOM: &str = "hq/board";

/// Around the position in OwnTracks' encrypted test vector.
const HERE: (f64, f64) = (-5.5407733, 50.1182933);

const SITE: &str = r#"
format = 1
domain = "test.internal"
rules = ["site.rules"]
maps = ["shed.json"]
[people]
ada = { authorized = true }
grace = { authorized = true }
[places.hq]
control = "Building"
agent = {}
props = { crs = "metres:hq@-5.5407733,50.1182933,0", geom = "POLYGON((-90 -90,90 -90,90 90,-90 90,-90 -90))" }
[places."hq/board"]
control = "MeetingRoom"
agent = {}
props = { geom = "POLYGON((-6 -6,6 -6,6 6,-6 6,-6 -6))" }
"#;

const RULES: &str =
    "hold private = MeetingRoom.( Persons{n >= 1, authorized = true} | !Person{authorized = false} | ... )
    --> MeetingRoom{label = \"private\"}.( Persons{n >= 1} | ... );";

/// The building has an outbuilding whose shape the map lacks.
const SHED: &str = r#"{"format": 1, "nodes": [{"id": "hq", "control": "Building", "parent": null},
    {"id": "osm:way/7", "control": "Building", "parent": "hq", "name": "shed"}]}"#;

struct Site(Bed);

impl Site {
    fn up(sources: &str) -> Option<Self> {
        Self::with_rules(sources, "")
    }

    fn with_rules(sources: &str, more_rules: &str) -> Option<Self> {
        let rules = format!("{RULES}{more_rules}");
        bed::need(&["curl", "openssl"]).then_some(())?;
        let site =
            Self(Bed::up(&format!("{SITE}{sources}"), &[("site.rules", &rules), ("shed.json", SHED)])?);
        site.put("tokens", "# readers\nany-token\nada adas-token\n");
        site.put("passphrase", "123\n");
        Some(site)
    }

    /// Writes into the state folder of the building's agent.
    fn put(&self, name: &str, text: &str) {
        fs::write(self.0.host(HQ).state.unwrap().join(name), text).unwrap();
    }

    fn sh(&self, script: &str) -> String {
        self.0.sh(HQ, &format!("cd '{}' && {script}", self.0.host(HQ).state.unwrap().display()))
    }

    fn certify(&self, name: &str) {
        self.sh(&format!(
            "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 -subj /CN={name} \
             -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=critical,CA:FALSE \
             -keyout {name}.key -out {name}.pem 2>&1"
        ));
    }

    /// The body, then the status.
    fn post(&self, options: &str, body: impl ToString) -> String {
        self.put("body", &body.to_string());
        self.sh(&format!(
            "curl -s --noproxy '*' -m 30 -w ' %{{http_code}}' --data-binary @body {options} || true"
        ))
    }

    /// To one of `readers`.
    fn report(&self, source: &str, body: Json) -> String {
        self.post(&format!("--oauth2-bearer any-token http://127.0.0.1:8083/{source}"), body)
    }

    /// The id of the place of each person that an agent has, by name.
    fn people(&self, agent: &str) -> Json {
        let tree = self.0.json(agent, &["tree"]);
        let people = tree["nodes"].as_array().unwrap().iter().filter(|node| node["control"] == "Person");
        people.map(|node| (node["name"].as_str().unwrap().to_owned(), node["parent"].clone())).collect()
    }

    #[track_caller]
    fn wait_until_private(&self, private: bool) {
        wait_for("the room's rule follows", || {
            (self.0.json(ROOM, &["status"])["holds"] == json!(["private"])) == private
        });
    }

    #[track_caller]
    fn wait_for_warning(&self, words: &str) {
        wait_for(words, || self.0.json(HQ, &["status"])["warnings"].to_string().contains(words));
    }

    fn broker(&self) -> Running {
        self.0.spawn(
            HQ,
            &["mosquitto", "-c", &self.0.host(HQ).state.unwrap().join("broker.conf").display().to_string()],
        )
    }

    fn publish(&self, topic: &str, payload: impl ToString) {
        self.put("body", &payload.to_string());
        self.sh(&format!("mosquitto_pub -h 127.0.0.1 -p 8883 --cafile broker.pem -u all -P secret -q 1 -t '{topic}' -f body"));
    }

    #[track_caller]
    fn wait_for_source(&self, name: &str, alive: bool) {
        let is_so = |source: &Json| source["name"] == name && source["alive"] == alive;
        wait_for(name, || self.0.json(ROOM, &["status"])["sources"].as_array().unwrap().iter().any(is_so));
    }
}

/// A badge reader, `doors`, and a head counter, `heads`, both at one place.
fn readers(place: &str) -> String {
    let rest = format!(
        "agent = 'hq'\nsensors = {{ door = '{place}' }}\nhttp = {{ listen = '127.0.0.1:8083', token_file = 'tokens' }}"
    );
    format!(
        "[sources.doors]\nkind = 'badges'\npeople = {{ ada = '04A1' }}\nheartbeat = '1h'\n{rest}\n\
         [sources.heads]\nkind = 'headcount'\n{rest}"
    )
}

fn fix(degrees_east: f64, accuracy: u32) -> Json {
    let time = jiff::Timestamp::now().as_second();
    json!({"_type": "location", "lon": HERE.0 + degrees_east, "lat": HERE.1, "acc": accuracy, "tst": time})
}

#[test]
fn phones_and_receivers_speak_through_a_broker_with_tls_and_passwords_that_restarts() {
    let mqtt = r#"mqtt = { url = "mqtts://127.0.0.1", username = "all", password_file = "password", ca_file = "ca.pem" }"#;
    let sources = format!(
        "[sources.phones]\nkind = 'owntracks'\nplaces = ['hq']\npeople = {{ ada = 'ada' }}\n{mqtt}\n\
         [sources.ble]\nkind = 'espresense'\nagent = 'hq'\nlapse = '5s'\nsensors = {{ board = 'hq/board' }}\n\
         people = {{ grace = 'irk:g' }}\n{mqtt}"
    );
    let Some(site) = bed::need(&["mosquitto", "mosquitto_pub"]).then(|| Site::up(&sources)).flatten() else {
        return;
    };
    ["broker", "other"].into_iter().for_each(|name| site.certify(name));
    site.sh("mosquitto_passwd -c -b passwords all secret && cp other.pem ca.pem && echo wrong > password");
    let state = site.0.host(HQ).state.unwrap().display().to_string();
    site.put(
        "broker.conf",
        &format!(
            "user root\nlog_dest none\nlistener 8883 127.0.0.1\npassword_file {state}/passwords\n\
         certfile {state}/broker.pem\nkeyfile {state}/broker.key\n"
        ),
    );
    let broker = site.broker();
    site.wait_for_warning("its certificate is self-signed");
    site.sh("cp broker.pem ca.pem");
    site.wait_for_warning("NotAuthorized");
    site.put("password", "secret\n");
    site.wait_for_source("phones", true);

    site.publish("owntracks/ada/phone", fix(0.0, 40));
    wait_for("Ada is in the building", || site.people(HQ) == json!({"ada": HQ}));
    assert_eq!(site.people(ROOM), json!({}), "a coarse fix made a quorum");
    site.publish("owntracks/ada/phone", fix(0.0, 3));
    site.wait_until_private(true);
    wait_for("the building lets go of her", || site.people(HQ) == json!({}));

    drop(broker);
    site.wait_for_source("phones", false);
    let _broker = site.broker();
    site.wait_for_source("phones", true);
    site.publish("owntracks/ada/phone", fix(0.0005, 3));
    wait_for("she is back in the building", || {
        site.people(HQ) == json!({"ada": HQ}) && site.people(ROOM) == json!({})
    });

    wait_for("the receiver has Grace", || {
        site.publish("espresense/devices/irk:g/board", json!({"id": "irk:g", "distance": 1.2}));
        site.people(ROOM) == json!({"grace": ROOM})
    });
    wait_for("her sighting lapses", || site.people(ROOM) == json!({}));
}

#[test]
fn a_home_made_broker_that_wants_a_client_certificate_is_heard_past_an_oversized_packet() {
    let sources = "[sources.phones]\nkind = 'owntracks'\nplaces = ['hq']\npeople = { ada = 'ada' }\n\
        mqtt = { url = 'mqtts://localhost', ca_file = 'broker.pem', cert_file = 'own.pem', key_file = 'own.key' }";
    let Some(site) = bed::need(&["mosquitto", "mosquitto_pub"]).then(|| Site::up(sources)).flatten() else {
        return;
    };
    ["client", "own"].into_iter().for_each(|name| site.certify(name));
    site.sh("openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=localhost -keyout broker.key -out broker.pem 2>&1");
    let state = site.0.host(HQ).state.unwrap().display().to_string();
    let files = format!("cafile {state}/client.pem\ncertfile {state}/broker.pem\nkeyfile {state}/broker.key");
    site.put(
        "broker.conf",
        &format!(
            "user root\nlog_dest none\nallow_anonymous true\nlistener 1883 127.0.0.1\n\
             listener 8883 127.0.0.1\nrequire_certificate true\n{files}\n"
        ),
    );
    let _broker = site.broker();
    site.wait_for_warning("it refuses this agent's client certificate");
    site.sh("head -c 9000000 /dev/zero | mosquitto_pub -h 127.0.0.1 -q 1 -r -t owntracks/ada/phone/info -s");
    site.sh("cp client.key own.key && cp client.pem own.pem");
    site.wait_for_source("phones", true);
    site.put("body", &fix(0.0, 3).to_string());
    site.sh("mosquitto_pub -h 127.0.0.1 -q 1 -t owntracks/ada/phone -f body");
    site.wait_until_private(true);
    let refused = json!({"the message is too large": 1});
    wait_for("it is counted", || site.0.json(HQ, &["status"])["sources"][0]["refused"] == refused);
}

#[test]
fn phones_post_over_https_in_the_clear_or_encrypted_and_nominatim_places_what_the_map_cannot() {
    let Some(fixtures) = sample("owntracks/android-fixtures.jsonl") else { return };
    let http = "http = { listen = '127.0.0.1:8083', token_file = 'tokens', cert_file = 'web.pem', key_file = 'web.key' }";
    let Some(site) = Site::up(&format!(
        "[sources.phones]\nkind = 'owntracks'\nplaces = ['hq']\npeople = {{ ada = 'ada/my phone', grace = 'grace' }}\n\
         nominatim = 'http://127.0.0.1:8090'\n{http}\n\
         [sources.sealed]\nkind = 'owntracks'\nplaces = ['hq']\npeople = {{ grace = 'grace' }}\n\
         passphrase_file = 'passphrase'\n{http}"
    )) else {
        return;
    };
    site.certify("web");
    let phones = "--cacert web.pem https://127.0.0.1:8083/phones";
    wait_for("the agent serves", || site.post(&format!("-u x:any-token {phones}"), "") == "[] 200");
    assert!(site.post(&format!("-u grace:wrong {phones}"), fix(0.0, 3)).ends_with(" 401"));
    for ignored in [json!({"_type": "card"}).to_string(), "not JSON".into(), fix(0.0, 3).to_string()] {
        assert_eq!(
            site.post(&format!("-u ada:adas-token -H 'X-Limit-U: grace' {phones}"), ignored),
            "[] 200"
        );
    }
    let adas = format!("-u ada:adas-token {phones}'?u=ada&d=my%20phone'");
    site.post(&adas, fix(0.0, 3));
    wait_for("Ada alone is in the room", || site.people(ROOM) == json!({"ada": ROOM}));

    let shed =
        json!({"osm_type": "way", "osm_id": 7, "boundingbox": ["50.118", "50.119", "-5.531", "-5.530"]});
    let requests = serve(site.0.listen(HQ, 8090), vec![("200 OK", shed.to_string())]);
    site.post(&adas, fix(0.01, 5));
    wait_for("Ada is in the shed", || site.people(HQ) == json!({"ada": "osm:way/7"}));
    assert!(requests.recv().unwrap().contains("lat=50.11829&lon=-5.53077"));

    // The published vector is years old, so being called too old shows that it was decrypted and read.
    let fixtures = fs::read_to_string(fixtures).unwrap();
    let sealed: Json =
        serde_json::from_str(fixtures.lines().find(|line| line.contains("encrypted_test")).unwrap()).unwrap();
    for body in [sealed["payload"].as_str().unwrap().to_owned(), fix(0.0, 3).to_string()] {
        assert_eq!(
            site.post("-u grace:any-token --cacert web.pem https://127.0.0.1:8083/sealed", body),
            "[] 200"
        );
    }
    let refused =
        json!({"it is older than lapse": 1, "it is not encrypted, and the source has a passphrase": 1});
    wait_for("both are counted", || site.0.json(HQ, &["status"])["sources"][1]["refused"] == refused);
}

#[test]
fn badges_and_head_counts_decide_a_rooms_rule_across_crashes_and_silence() {
    let Some(site) = Site::up(&format!("requires = ['doors']\n{}", readers(ROOM))) else { return };
    let post = |source: &str, body: Json| site.report(source, body);
    site.0.bifrost(ROOM, &["enter", "grace"]);
    assert_eq!(site.0.json(ROOM, &["status"])["holds"], json!([]), "the reader has not been heard from");
    assert_eq!(post("doors", json!({"id": "04a1"})), "{} 200");
    site.wait_until_private(true);
    assert!(post("doors", json!({"id": "04a1", "sensor": "attic"})).ends_with(" 403"));
    assert!(post("heads", json!({"count": -1})).ends_with(" 400"));

    post("heads", json!({"count": 3}));
    site.wait_until_private(false);
    assert_eq!(site.people(ROOM).as_object().unwrap().len(), 3, "Ada, Grace and one visitor");
    post("heads", json!({"count": 2}));
    site.wait_until_private(true);
    post("heads", json!({"count": 0}));

    post("doors", json!({"id": "ffff"}));
    site.wait_until_private(false);
    for agent in [HQ, ROOM] {
        site.0.kill(agent);
        site.0.start(agent);
    }
    wait_for("the reader is heard again", || post("doors", json!({})) == "{} 200");
    site.wait_for_source("doors", true);
    assert!(site.people(ROOM).to_string().contains("unknown-"), "the visitor was forgotten");
    post("doors", json!({"id": "ffff", "event": "leave"}));
    site.wait_until_private(true);

    site.0.stop(HQ);
    site.wait_until_private(false);
}

#[test]
fn a_visitor_is_recorded_at_a_desk_that_a_rule_has_removed() {
    let sources = format!("[places.'hq/board/desk']\ncontrol = 'Desk'\n{}", readers("hq/board/desk"));
    for kind in ["hold", "react"] {
        let rule = format!("{kind} fold = MeetingRoom.(Desk | ...) --> MeetingRoom.(...);");
        let Some(site) = Site::with_rules(&sources, &rule) else { return };
        let is_private = || site.0.json(ROOM, &["status"])["holds"].to_string().contains("private");
        site.0.bifrost(ROOM, &["enter", "grace"]);
        assert!(is_private() && !site.0.bifrost(ROOM, &["tree"]).contains("desk"));

        wait_for("the agent serves", || site.report("heads", json!({"count": 2})) == "{} 200");
        wait_for("the head count shows a visitor", || !is_private());
        site.report("heads", json!({"count": 0}));
        wait_for("the visitor has gone", is_private);
        site.report("doors", json!({"id": "ffff"}));
        wait_for("the badge shows a visitor", || !is_private());
        assert!(site.people(ROOM).as_object().unwrap().values().all(|place| place == ROOM));
    }
}

#[test]
fn someone_who_loses_their_authority_in_the_room_is_still_there_after_a_crash() {
    let Some(site) = Site::up(&readers(ROOM)) else { return };
    wait_for("the agent serves", || site.report("doors", json!({"id": "04a1"})) == "{} 200");
    site.wait_until_private(true);
    site.0.bifrost(ROOM, &["set", "ada", "authorized=false"]);
    [HQ, ROOM].into_iter().for_each(|agent| site.0.kill(agent));
    site.0.start(ROOM);
    site.0.bifrost(ROOM, &["enter", "grace"]);
    assert_eq!(site.people(ROOM), json!({"ada": ROOM, "grace": ROOM}));
    assert_eq!(site.0.json(ROOM, &["status"])["holds"], json!([]));
}

/// Posts to a source on an agent's loopback, with no process to start. True if the answer is 200.
pub fn post(bed: &Bed, agent: &str, source: &str, body: Json) -> bool {
    let (body, mut answer) = (body.to_string(), String::new());
    let head = format!(
        "POST /{source} HTTP/1.1\r\nAuthorization: Bearer any-token\r\nContent-Length: {}",
        body.len()
    );
    bed.connect(agent, ([127, 0, 0, 1], 8083).into()).is_ok_and(|mut stream| {
        stream.set_read_timeout(None).unwrap();
        stream.write_all(format!("{head}\r\n\r\n{body}").as_bytes()).is_ok()
            && stream.read_to_string(&mut answer).is_ok()
            && answer.starts_with("HTTP/1.1 200")
    })
}

/// Lines for `[people]`, and for a source's `people`, of so many staff whose ids are their numbers.
pub fn staff(count: usize) -> (String, String) {
    let lines = |n| (format!("staff-{n}.authorized = true\n"), format!("staff-{n} = '{n}'\n"));
    (0..count).map(lines).unzip()
}

#[test]
fn a_visitor_behind_three_hundred_staff_and_a_crowd_of_idle_connections_outlasts_kills_until_cleared() {
    let (records, ids) = staff(300);
    let doors = readers(ROOM).replace("people = { ada = '04A1' }\n", "");
    let text = format!(
        "{}requires = ['doors']\n{doors}\n[sources.doors.people]\n{ids}",
        SITE.replace("[people]\n", &format!("[people]\n{records}"))
    );
    let Some(site) = Bed::up(&text, &[("site.rules", RULES), ("shed.json", SHED)]).map(Site) else { return };
    site.put("tokens", "any-token");
    let badge = |id: &str| post(&site.0, HQ, "doors", json!({"id": id}));
    let people = || site.0.json(ROOM, &["status"])["people"].clone();
    wait_for("the agent serves", || badge("0"));
    assert!((1..300).all(|id| badge(&id.to_string())));
    wait_for("they are all in the room", || people() == 300);
    site.wait_until_private(true);

    let _idle = Vec::from_iter((0..200).map(|_| site.0.connect(HQ, ([127, 0, 0, 1], 8083).into()).unwrap()));
    site.0.kill(ROOM);
    assert!(badge("stranger"));
    site.0.kill(HQ);
    [HQ, ROOM].into_iter().for_each(|agent| site.0.start(agent));
    wait_for("the reader is heard again", || badge("0"));
    site.wait_for_source("doors", true);
    assert_eq!((people(), &site.0.json(ROOM, &["status"])["holds"]), (json!(301), &json!([])));

    let names = site.people(ROOM);
    let visitor = names.as_object().unwrap().keys().find(|name| name.starts_with("unknown-")).unwrap();
    site.0.bifrost(ROOM, &["leave", visitor]);
    site.0.kill(ROOM);
    site.0.start(ROOM);
    site.wait_until_private(true);
    assert!(badge("stranger"));
    site.wait_until_private(false);

    for size in [(256 << 10) + 1, 256 << 10] {
        let answer = site.post("--oauth2-bearer any-token http://127.0.0.1:8083/doors", " ".repeat(size));
        assert!(answer.ends_with(if size > 256 << 10 { " 413" } else { " 200" }), "{answer}");
        site.wait_for_source("doors", size == 256 << 10);
    }
    site.put("tokens", "");
    assert!(!badge("0"));
    site.wait_for_source("doors", false);
    site.wait_for_warning("has no token");
}

#[test]
fn a_visitor_is_heard_while_the_disk_hangs_and_the_source_then_counts_as_silent() {
    let doors = "[sources.doors]\nkind = 'badges'\nsensors.door = 'hq/board'\npeople.ada = '04A1'\nmqtt.url = 'mqtt://127.0.0.1'";
    let Some(site) = bed::need(&["mosquitto", "mosquitto_pub"]).then(|| Site::up(doors)).flatten() else {
        return;
    };
    site.put("broker.conf", "user root\nlog_dest none\nallow_anonymous true\nlistener 1883 127.0.0.1\n");
    let state = |agent| site.0.host(agent).state.unwrap().display().to_string();
    let _broker = site.0.spawn(ROOM, &["mosquitto", "-c", &format!("{}/broker.conf", state(HQ))]);
    let sh = |script: &str| site.0.sh(ROOM, &format!("cd '{}' && {script}", state(ROOM)));
    let badge = |body: Json| {
        sh(&format!("mosquitto_pub -h 127.0.0.1 -q 1 -t bifrost/doors/door -m '{body}' || true"))
    };
    let is_alive = || site.0.json(ROOM, &["status"])["sources"][0]["alive"] == true;
    let wait_until_heard = || wait_for("the reader is heard", || badge(json!({})).is_empty() && is_alive());
    wait_until_heard();

    // The thread that writes hangs at its next line of the audit log, which is about Ada.
    sh("mkfifo pipe && ln -f pipe audit.log");
    badge(json!({"id": "04a1"}));
    site.wait_until_private(true);
    badge(json!({"id": "ffff"}));
    site.wait_until_private(false);
    wait_for("status warns", || site.0.bifrost(ROOM, &["status"]).contains("its messages are not stored"));
    assert!(!is_alive());
    sh("rm audit.log && timeout 20 cat pipe");
    wait_until_heard();
}

#[test]
fn the_first_releases_file_of_visitors_is_taken_into_the_store() {
    let Some(site) = Site::up(&readers(ROOM)) else { return };
    site.0.stop(HQ);
    let visitor = json!({"place": ROOM, "agent": ROOM, "time": "1970-01-01T00:00:00Z", "coarse": false, "visitor": true});
    let doors = json!({"alive": false, "deaf": [], "people": {"unknown-84bc225d": visitor}, "counts": {}});
    site.put("location.json", &json!({"format": 1, "seen": {"doors": doors}, "told": {}}).to_string());
    site.0.start(HQ);
    wait_for("the file has gone", || !site.0.host(HQ).state.unwrap().join("location.json").exists());
    site.0.kill(HQ);
    site.0.start(HQ);
    wait_for("the reader is heard", || post(&site.0, HQ, "doors", json!({})));
    site.wait_for_source("doors", true);
    assert_eq!(site.people(ROOM), json!({"unknown-84bc225d": ROOM}));
    assert!(post(&site.0, HQ, "doors", json!({"id": "FF:EE", "event": "leave"})));
    wait_for("the visitor has badged out", || site.people(ROOM) == json!({}));
}

/// The day is played quickly, by reports that carry their own times. Each is answered before the next is sent,
/// so no two share a write. Only the first meeting is sat through, and what that writes is counted for each.
#[test]
#[ignore = "takes a minute"]
fn a_busy_rooms_working_day_writes_under_twenty_mebibytes() {
    let (_turn, (records, ids)) = (bed::heavy(), staff(60));
    let room = format!("[places.\"{PARIS}\"]\n");
    let shape = "props = { crs = 'metres:plan', geom = 'POLYGON((0 0,10 0,10 10,0 10,0 0))' }\n";
    let text = MEETING
        .replace("[people]\n", &format!("[people]\nguest = {{}}\n{records}"))
        .replace(&room, &format!("{room}{shape}"))
        + &format!(
            "[sources.tags]\nkind = 'positions'\nplaces = ['{PARIS}']\nlapse = '12h'\n\
             http = {{ listen = '127.0.0.1:8083', token_file = 'tokens' }}\n[sources.tags.people]\nguest = 'guest'\n{ids}"
        );
    let Some(bed) = Bed::up(&text, &[]) else { return };
    fs::write(bed.host(PARIS).state.unwrap().join("tokens"), "any-token").unwrap();
    ["ada", "grace"].into_iter().for_each(|person| drop(bed.bifrost(LONDON, &["enter", person])));
    wait_for("the agent serves", || post(&bed, PARIS, "tags", json!({})));
    let written = || {
        let io = fs::read_to_string(format!("/proc/{}/io", bed.host(PARIS).pid.unwrap())).unwrap();
        io.lines().find_map(|line| line.strip_prefix("write_bytes: ")?.parse::<u64>().ok()).unwrap()
    };
    let (morning, before) = (jiff::Timestamp::now().as_second() - 10 * 3600, written());
    let report = |id: &str, x: u32, second: i64| {
        let fix =
            json!({"id": id, "frame": "plan", "x": x, "y": 5, "accuracy": 0.5, "time": morning + second});
        assert!(post(&bed, PARIS, "tags", fix));
    };
    let wait_for_aperture = |open: bool| {
        wait_for("the aperture follows", || {
            (bed.json(PARIS, &["status"])["apertures"][0]["state"] == "open") == open
        });
    };
    // Ten meetings of twenty people, for fifty minutes. Their tags report twice a minute, and a guest looks in on each.
    let mut while_seated = 0;
    for hour in 0..10 {
        let (people, start) = (Vec::from_iter((0..20).map(|n| (hour % 3 * 20 + n).to_string())), hour * 3600);
        people.iter().for_each(|id| report(id, 5, start));
        wait_for_aperture(true);
        for (x, open) in [(5, false), (50, true)] {
            report("guest", x, start + i64::from(x));
            wait_for_aperture(open);
        }
        if hour == 0 {
            let seated = written();
            (1..100).for_each(|round| people.iter().for_each(|id| report(id, 5, start + 30 * round)));
            while_seated = written() - seated;
        }
        people.iter().for_each(|id| report(id, 50, start + 3000));
        wait_for_aperture(false);
    }
    let day = written() - before + 9 * while_seated;
    println!(
        "a working day: {} KiB, of which {} KiB while people sat still",
        day >> 10,
        (10 * while_seated) >> 10
    );
    assert!(day > 0, "the state folder is in memory, where no write is counted. Set TMPDIR to a disk");
    assert!(day < 20 << 20);
}
