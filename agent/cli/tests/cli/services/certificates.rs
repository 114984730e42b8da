//! TLS by the gateway, the certificate capability, the site's authority, and ACME against Pebble.

use std::cell::Cell;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use bifrost_services::SiteAuthority;
use bifrost_topology::Topology;
use bifrost_wire::certificate_capnp::{certificates, renewal};
use capnp_rpc::rpc_twoparty_capnp::Side;
use capnp_rpc::{RpcSystem, twoparty};
use tokio_util::compat::{TokioAsyncReadCompatExt, TokioAsyncWriteCompatExt};

use super::*;
use crate::bed::{Answer, Attach};

const TLS: &str = "ports.https = { port = 443, to = 8000, tls = true }";
const KEY: &str = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -config /dev/null";

/// Runs a script in the test's own folder, on the laptop.
fn here(bed: &Bed, script: &str) -> Result<String, String> {
    let output = bed.exec(LAPTOP, &["sh", "-ec", &format!("cd {}; {script}", bed.dir().display())]);
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    if output.status.success() { Ok(text) } else { Err(text) }
}

/// Saves the chain that the gateway shows, and gives the first one's serial number.
fn fetch_chain(bed: &Bed, file: &str) -> String {
    let fetch = format!("openssl s_client -showcerts -connect {NAME}:443 </dev/null 2>/dev/null >{file}");
    let serial = here(bed, &format!("{fetch}; openssl x509 -noout -serial -in {file}")).unwrap();
    serial.trim().trim_start_matches("serial=").to_owned()
}

/// What OpenSSL makes of a chain, with the agent's latest root and revocations.
fn verify(bed: &Bed, file: &str) -> Result<String, String> {
    bed.sh(ROOM, &format!("cd {}; bifrost ca >root.pem; bifrost ca --crl >crl.pem", bed.dir().display()));
    let checks =
        format!("-x509_strict -purpose sslserver -verify_hostname {NAME} -crl_check -CRLfile crl.pem");
    here(bed, &format!("openssl verify {checks} -CAfile root.pem -untrusted {file} {file}"))
}

#[test]
fn the_gateway_gives_tls_offline_renews_it_and_revokes_it() {
    let topology = site(&(probe("probe", TLS) + "[certificates]\nlifetime = \"36s\""));
    let Some(bed) = up(&topology, WHILE_OCCUPIED).filter(|_| bed::need(&["openssl"])) else { return };
    let operator = format!("{} ca --key {} >site.pem", bed::BIFROST, bed.root_key().display());
    here(&bed, &operator).unwrap();
    bed.cut(ROOM);
    bed.bifrost(ROOM, &["enter", "ada"]);
    wait_for("it has a name", || bed.resolve(LAPTOP, NAME) != Answer::NoSuchName);
    let (url, root) = (format!("https://{NAME}/?early"), bed.dir().join("site.pem"));
    assert!(curl(&bed, LAPTOP, &["--cacert", root.to_str().unwrap(), &url]).unwrap().contains("early"));
    assert!(curl(&bed, LAPTOP, &[&url]).unwrap_err().contains("certificate"));

    let first = fetch_chain(&bed, "first.pem");
    wait_for("it is renewed", || fetch_chain(&bed, "second.pem") != first);
    verify(&bed, "second.pem").unwrap();
    bed.bifrost(ROOM, &["leave", "ada"]);
    wait_until_gone(&bed, ROOM);
    assert!(verify(&bed, "second.pem").unwrap_err().contains("certificate revoked"));
    let ledger = fs::read_to_string(bed.root_key().with_added_extension("ledger")).unwrap();
    assert!(!ledger.contains("PRIVATE KEY"));
}

#[test]
fn a_machine_that_believes_it_is_1970_issues_certificates_by_its_agents_time() {
    let bed = up(&site(&probe("probe", TLS)), WHILE_OCCUPIED);
    let Some(bed) = bed.filter(|_| bed::need(&["openssl"])) else { return };
    bed.stop(ROOM);
    let Some(_agent) = crate::site::upkeep::start_in_the_past(&bed, ROOM) else { return };
    wait_for("the agent answers", || bed.exec(ROOM, &["bifrost", "enter", "ada"]).status.success());
    wait_until(&bed, ROOM, "ready");
    fetch_chain(&bed, "chain.pem");
    verify(&bed, "chain.pem").unwrap();
}

#[test]
fn an_agents_authority_is_good_for_its_own_place_and_no_other() {
    let rooms = "[places.\"hq/room-102\"]\nagent = {}\n[places.annex]\nagent = {}";
    let files = [("site.rules", WHILE_OCCUPIED)];
    let bed = Bed::up_with(&site(&(probe("probe", TLS) + rooms)), &files, |options| options.start = false);
    let Some(bed) = bed.filter(|_| bed::need(&["openssl"])) else { return };
    let (topology, site) =
        (Topology::load(bed.topology()).unwrap(), SiteAuthority::new([7; 32], "acme.internal"));
    fs::write(bed.dir().join("root.pem"), site.root().unwrap()).unwrap();
    // Signs as whoever had stolen that agent's key could.
    let sign = |place: &str, name: &str| {
        let year = jiff::tz::Offset::UTC.to_datetime(jiff::Timestamp::now()).year();
        let authority = site.delegate(&topology.slice(place).unwrap(), year).unwrap();
        fs::write(bed.dir().join("agent.pem"), authority.chain.concat() + &authority.key).unwrap();
        let make = format!(
            "openssl req -x509 {KEY} -keyout key -subj /O=x -addext subjectAltName={name} -CA agent.pem"
        );
        here(
            &bed,
            &format!("{make} -out leaf.pem; openssl verify -CAfile root.pem -untrusted agent.pem leaf.pem"),
        )
    };
    sign(ROOM, &format!("DNS:{NAME}")).unwrap();
    sign("hq", "DNS:probe.lobby.hq.acme.internal").unwrap();
    for (place, name) in [
        (ROOM, "DNS:probe.room-102.hq.acme.internal"),
        (ROOM, "DNS:hq.acme.internal"),
        (ROOM, "DNS:example.org"),
        (ROOM, "IP:192.0.2.1"),
        ("hq", &format!("DNS:{NAME}")),
        ("hq", "DNS:probe.annex.acme.internal"),
    ] {
        assert!(sign(place, name).unwrap_err().contains("subtree violation"), "{place} {name}");
    }
}

struct Reminded(Rc<Cell<i64>>);

impl renewal::Server for Reminded {
    async fn due(self: Rc<Self>, params: renewal::DueParams, _: renewal::DueResults) -> capnp::Result<()> {
        self.0.set(params.get()?.get_expires());
        Ok(())
    }
}

fn with_capability(bed: &Bed, story: impl AsyncFnOnce(certificates::Client)) {
    let address = wait_until(bed, ROOM, "ready")["addresses"][0].as_str().unwrap().parse().unwrap();
    let stream = bed.connect(LAPTOP, SocketAddr::new(address, 9000)).unwrap();
    stream.set_nonblocking(true).unwrap();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    tokio::task::LocalSet::new().block_on(&runtime, async {
        let (reader, writer) = tokio::net::TcpStream::from_std(stream).unwrap().into_split();
        let network = twoparty::VatNetwork::new(
            reader.compat(),
            writer.compat_write(),
            Side::Client,
            Default::default(),
        );
        let mut system = RpcSystem::new(Box::new(network), None);
        let capability = system.bootstrap(Side::Server);
        tokio::task::spawn_local(system);
        tokio::time::timeout(Duration::from_secs(120), story(capability)).await.unwrap();
    });
}

/// Asks with a request that OpenSSL makes from these options. Saves the chain as own.pem.
async fn issue(bed: &Bed, capability: &certificates::Client, options: &str) -> capnp::Result<i64> {
    here(bed, &format!("openssl req -new {KEY} -keyout key -out request {options}")).unwrap();
    send(bed, capability, &fs::read(bed.dir().join("request")).unwrap()).await
}

async fn send(bed: &Bed, capability: &certificates::Client, bytes: &[u8]) -> capnp::Result<i64> {
    let mut request = capability.issue_request();
    request.get().set_request(bytes);
    let answer = request.send().promise.await?;
    fs::write(bed.dir().join("own.pem"), answer.get()?.get_chain()?.as_bytes()).unwrap();
    Ok(answer.get()?.get_expires())
}

#[test]
fn the_capability_gives_one_name_calls_back_and_tears_down() {
    let keys = "certificate = true\nports.capability = \"tcp/9000\"\n[certificates]\nlifetime = \"36s\"";
    let Some(bed) = up(&site(&probe("probe", keys)), WHILE_OCCUPIED).filter(|_| bed::need(&["openssl"]))
    else {
        return;
    };
    bed.bifrost(ROOM, &["enter", "ada"]);
    with_capability(&bed, async |capability| {
        let hello = capability.hello_request().send().promise.await.unwrap();
        assert_eq!(hello.get().unwrap().get_name().unwrap(), NAME);
        let own = format!("-subj /CN={NAME} -addext subjectAltName=DNS:{NAME}");
        let (reminded, mut watch) = (Rc::new(Cell::new(0)), capability.watch_request());
        watch.get().set_renewal(capnp_rpc::new_client(Reminded(reminded.clone())));
        watch.send().promise.await.unwrap();
        let expires = issue(&bed, &capability, &format!("{own} -outform DER")).await.unwrap();
        verify(&bed, "own.pem").unwrap();

        let mut altered = fs::read(bed.dir().join("request")).unwrap();
        *altered.last_mut().unwrap() ^= 1;
        for bytes in [&altered[..], &altered[..50], b"", &[0x30; 20_000]] {
            assert!(send(&bed, &capability, bytes).await.is_err());
        }
        let other = "display.room-101.hq.acme.internal";
        for options in [
            format!("-subj /CN={other} -addext subjectAltName=DNS:{NAME}"),
            format!("-subj /CN={NAME}/CN={other}"),
            format!("-subj /CN={NAME}/O={other}"),
            format!("-subj /CN={NAME} -addext subjectAltName=DNS:{other}"),
            format!("{own},DNS:{other}"),
            format!("-subj /CN={NAME} -addext 'subjectAltName=DNS:*.{NAME}'"),
            format!("{own},IP:192.0.2.1"),
            format!("{own},email:ada@{NAME}"),
            format!("{own},URI:https://{other}/"),
            format!("{own} -addext issuerAltName=DNS:{other}"),
            format!("{own} -addext basicConstraints=CA:TRUE"),
            format!("{own} -addext keyUsage=keyCertSign"),
            format!("{own} -addext extendedKeyUsage=codeSigning"),
        ] {
            let refusal = issue(&bed, &capability, &options).await.unwrap_err().to_string();
            assert!(
                ["may only be", "only for", "asks for more"].iter().any(|it| refusal.contains(it)),
                "{options}: {refusal}"
            );
        }

        while reminded.get() != expires {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        assert!(issue(&bed, &capability, &own).await.unwrap() > expires);
        verify(&bed, "own.pem").unwrap();
        capability.teardown_request().send().promise.await.unwrap();
        assert!(verify(&bed, "own.pem").unwrap_err().contains("certificate revoked"));
        wait_for("its name is withdrawn", || bed.resolve(LAPTOP, NAME) == Answer::NoSuchName);
        assert!(issue(&bed, &capability, &own).await.unwrap_err().to_string().contains("torn down"));
    });
}

#[test]
fn pebble_binds_an_account_finds_its_challenge_and_is_asked_once_for_ten_meetings() {
    let acme = "[certificates]\nacme = { url = \"https://203.0.113.7:14000/dir\", ca_file = \"pebble.pem\" }
        external_account = { id = \"acme-ltd\", key_file = \"eab.key\" }";
    let bed = up(&site(&(probe("probe", TLS) + acme)), WHILE_OCCUPIED);
    let Some(bed) = bed.filter(|_| bed::need(&["openssl", "pebble", "dig"])) else { return };
    bed.add_host("ca", Attach::Backbone);
    bed.sh("ca", "ip address add 203.0.113.7 dev lo");
    bed.sh(ROOM, &format!("ip route add 203.0.113.7 via {}", bed.address("ca")));
    here(&bed, &format!("openssl req -x509 {KEY} -keyout key -subj /O=x -addext subjectAltName=IP:203.0.113.7 -out pebble.pem")).unwrap();
    fs::copy(bed.dir().join("pebble.pem"), state(&bed, ROOM).join("pebble.pem")).unwrap();
    let config = r#"{"pebble": {"listenAddress": ":14000", "managementListenAddress": ":15000",
        "certificate": "pebble.pem", "privateKey": "key", "httpPort": 5002, "tlsPort": 5001,
        "externalAccountBindingRequired": true, "externalAccountMACKeys": {"acme-ltd": "KEY"}}}"#;
    let key = "YW4gYWNjb3VudCdzIGtleSwgd2hpY2ggaXMgbG9uZyBlbm91Z2gh";
    fs::write(state(&bed, ROOM).join("eab.key"), format!("{key}\n")).unwrap();
    fs::write(bed.dir().join("pebble.json"), config.replace("KEY", key)).unwrap();
    // It asks the building, as a resolver that is pointed at the site would.
    let (dns, folder) = (bed.address("hq"), bed.dir().display());
    let run = format!(
        "cd {folder}; PEBBLE_VA_NOSLEEP=1 PEBBLE_WFE_NONCEREJECT=0 exec pebble -config pebble.json -dnsserver {dns}:53 >pebble.log"
    );
    let _pebble = bed.spawn("ca", &["sh", "-c", &run]);
    let trust = format!("{folder}/pebble.pem");
    let manage =
        |path: &str| curl(&bed, "ca", &["--cacert", &trust, &format!("https://203.0.113.7:15000/{path}")]);
    wait_for("Pebble answers", || manage("roots/0").is_ok());
    fs::write(bed.dir().join("root.pem"), manage("roots/0").unwrap()).unwrap();

    bed.bifrost(ROOM, &["enter", "ada"]);
    wait_for("it has a name", || bed.resolve(LAPTOP, NAME) != Answer::NoSuchName);
    let early =
        curl(&bed, LAPTOP, &["--cacert", &format!("{folder}/root.pem"), &format!("https://{NAME}/?early")]);
    assert!(early.unwrap().contains("early"));
    let outside = |question: &str| bed.sh("ca", &format!("dig +short @{dns} {question}"));
    assert_eq!(outside(&format!("_acme-challenge.{NAME} TXT")) + &outside(&format!("{NAME} AAAA")), "");
    let serial = fetch_chain(&bed, "chain.pem");
    for meeting in 2..=10 {
        bed.bifrost(ROOM, &["leave", "ada"]);
        wait_until_gone(&bed, ROOM);
        if meeting == 6 {
            bed.stop(ROOM);
            bed.start(ROOM);
        }
        bed.bifrost(ROOM, &["enter", "ada"]);
        wait_until(&bed, ROOM, "ready");
    }
    assert_eq!(fetch_chain(&bed, "chain.pem"), serial);
    let log = fs::read_to_string(bed.dir().join("pebble.log")).unwrap();
    assert_eq!(log.matches("Added order").count(), 1, "{log}");
    let standing = format!("cert-status-by-serial/{serial}");
    assert!(manage(&standing).unwrap().contains("Valid"));

    apply(&bed, |topology| topology.replace(TLS, ""));
    wait_for("a certificate that has no more use is revoked", || {
        manage(&standing).unwrap().contains("Revoked")
    });
}

#[test]
fn an_acme_server_that_says_to_wait_is_left_alone_across_meetings_and_restarts() {
    let acme = "[certificates]\nacme = { url = \"https://display:14000/dir\", ca_file = \"acme.pem\" }";
    let bed = up(&site(&(probe("probe", TLS) + acme)), WHILE_OCCUPIED);
    let Some(bed) = bed.filter(|_| bed::need(&["openssl"])) else { return };
    let subject = "-subj /O=x -addext subjectAltName=DNS:display";
    here(&bed, &format!("openssl req -x509 {KEY} -keyout key {subject} -out acme.pem")).unwrap();
    fs::copy(bed.dir().join("acme.pem"), state(&bed, ROOM).join("acme.pem")).unwrap();
    let folder = bed.dir().to_str().unwrap();
    let _server = bed.spawn(DISPLAY, &["/usr/bin/python3", "-c", include_str!("busy_acme.py"), folder]);
    let is_waiting = || instance(&bed, ROOM)["problem"].to_string().contains("is asked again in 60 min");

    bed.bifrost(ROOM, &["enter", "ada"]);
    wait_for("it has tried again, and waits", is_waiting);
    bed.bifrost(ROOM, &["leave", "ada"]);
    wait_until_gone(&bed, ROOM);
    bed.kill(ROOM);
    bed.start(ROOM);
    bed.bifrost(ROOM, &["enter", "ada"]);
    wait_for("it still waits", is_waiting);
    assert_eq!(fs::read_to_string(bed.dir().join("orders")).unwrap(), "order\n");
}
