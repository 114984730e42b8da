//! Services in real containers: under Docker, under Podman, and on another host.

use std::io::{Read, Write};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::process::Command;
use std::thread;

use serde_json::json;

use super::*;
use crate::bed::{Answer, Attach, Running};

const IN_A_CONTAINER: &str = "hold serve = Room.( any Person | ... )
    effect spawn_container(name = `probe`), effect expose_dns(name = `probe`);";

/// An image of nothing but links into /usr, which a volume fills. So no registry is needed.
struct Image {
    engine: Vec<String>,
    tag: String,
}

impl Image {
    fn in_docker() -> Option<Self> {
        let answers = Command::new("docker").arg("version").output().is_ok_and(|it| it.status.success());
        if answers { Some(Self::import(&[])) } else { bed::skip("no Docker engine answers") }
    }

    fn import(engine: &[&str]) -> Self {
        let (root, engine) = (tempfile::tempdir().unwrap(), engine.iter().map(|it| it.to_string()).collect());
        let image = Self { engine, tag: format!("bifrost-{}:local", bed::unique_name()) };
        for folder in ["bin", "lib", "lib64"] {
            symlink(format!("usr/{folder}"), root.path().join(folder)).unwrap();
        }
        fs::write(root.path().join("mark"), &image.tag).unwrap();
        let archive = root.path().join("image.tar");
        let mut tar = Command::new("tar");
        tar.arg("-cf").arg(&archive).args(["bin", "lib", "lib64", "mark"]).current_dir(&root);
        assert!(tar.status().unwrap().success());
        image.docker(&["import", archive.to_str().unwrap(), &image.tag]).unwrap();
        image
    }

    fn keys(&self) -> String {
        format!("image = {:?}\nvolumes = [\"/usr:/usr\"]\nmemory = \"100M\"\ncpus = 0.5\npids = 64", self.tag)
    }

    fn docker(&self, words: &[&str]) -> Result<String, String> {
        let output = Command::new("docker").args(&self.engine).args(words).output().unwrap();
        let [stdout, stderr] = [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
        if output.status.success() { Ok(stdout) } else { Err(stderr) }
    }

    fn inspect(&self, instance: &Value) -> Option<Value> {
        let listing = self.docker(&["container", "inspect", instance["container"].as_str().unwrap()]).ok()?;
        Some(serde_json::from_str::<Value>(&listing).unwrap()[0].clone())
    }
}

impl Drop for Image {
    fn drop(&mut self) {
        let own = self.docker(&["ps", "-aq", &format!("--filter=ancestor={}", self.tag)]).unwrap_or_default();
        own.lines().for_each(|container| drop(self.docker(&["rm", "-f", container])));
        _ = self.docker(&["rmi", "-f", &self.tag]);
    }
}

#[test]
fn the_papers_listing_runs_as_printed() {
    let paper = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../../shared/paper.tex");
    let Some(paper) = fs::read_to_string(paper).ok().or_else(|| bed::skip("../shared has no paper.tex"))
    else {
        return;
    };
    let listing = &paper[paper.find("react start_transcription").unwrap()..];
    let listing = &listing[..listing.find("\\end{lstlisting}").unwrap()];
    let end = "react end = MeetingRoom.(TranscriptionService | Persons{n < q} | ...) --> MeetingRoom.(...);";
    let Some(image) = Image::in_docker() else { return };
    let peering = "[peerings.intra_av]\nkind = \"av\"\nmembers = [\"hq\", \"hq/room-101\"]";
    let topology = site(&(probe("transcribe", &image.keys()) + peering));
    let Some(bed) = up(&topology, &format!("const q = 2; {listing} {end}")) else { return };
    let url = "http://transcribe.room-101/";

    bed.bifrost(ROOM, &["enter", "ada"]);
    assert!(instance(&bed, ROOM).is_null());
    bed.bifrost(ROOM, &["enter", "grace"]);
    let ready = wait_until(&bed, ROOM, "ready");
    assert_eq!(ask(&bed, LAPTOP, url)["env"]["BIFROST_PLACE"], "room-101");
    assert!(bed.bifrost(ROOM, &["tree"]).contains("TranscriptionService"));
    assert_eq!(image.inspect(&ready).unwrap()["State"]["Running"], true);

    bed.bifrost(ROOM, &["leave", "ada"]);
    assert_eq!(bed.resolve(LAPTOP, ready["name"].as_str().unwrap()), Answer::NoSuchName);
    wait_until_gone(&bed, ROOM);
    assert_eq!(image.inspect(&ready), None);
}

#[test]
fn a_container_is_limited_restarted_adopted_and_reaped() {
    let Some(image) = Image::in_docker() else { return };
    let rules = format!(
        "{IN_A_CONTAINER} hold other = Room.( Persons{{n >= 2}} | ... ) effect spawn_container(name = `unbuilt`);"
    );
    let topology =
        site(&(probe("probe", &image.keys()) + "[services.unbuilt]\nimage = \"bifrost-unbuilt:local\""));
    let Some(bed) = up(&topology, &rules) else { return };
    bed.bifrost(ROOM, &["enter", "ada"]);
    let ready = wait_until(&bed, ROOM, "ready");
    let host = image.inspect(&ready).unwrap()["HostConfig"].clone();
    let limits = ["NetworkMode", "Memory", "NanoCpus", "PidsLimit"].map(|key| host[key].clone());
    assert_eq!(json!(limits), json!(["none", 100 << 20, 500_000_000, 64]));
    assert!(!ready["warnings"].to_string().contains("no cgroup"), "{ready}");
    let _display = devices::Server::start(&bed, DISPLAY);
    assert_eq!(ask(&bed, LAPTOP, "http://probe/fetch?http://display:8080/"), "served");

    assert!(curl(&bed, LAPTOP, &["http://probe/hog"]).is_err());
    wait_for("it is started again", || instance(&bed, ROOM)["restarts"] == 1);
    let before = ask(&bed, LAPTOP, "http://probe/")["run"].clone();
    bed.kill(ROOM);
    bed.start(ROOM);
    assert_eq!(wait_until(&bed, ROOM, "ready")["adopted"], true);
    assert_eq!(ask(&bed, LAPTOP, "http://probe/")["run"], before);

    bed.bifrost(ROOM, &["enter", "grace"]);
    wait_for("why tells", || {
        bed.bifrost(ROOM, &["why", "other"]).contains("has no image `bifrost-unbuilt:local`")
    });

    bed.kill(ROOM);
    assert!(image.inspect(&ready).is_some());
    fs::remove_file(state(&bed, ROOM).join("facts.redb")).unwrap();
    bed.start(ROOM);
    wait_for("the leftover is reaped", || image.inspect(&ready).is_none());

    // An agent whose store had gone grants nothing until its next start.
    bed.kill(ROOM);
    bed.start(ROOM);
    bed.bifrost(ROOM, &["enter", "ada"]);
    wait_until(&bed, ROOM, "ready");
    drop(bed);
    wait_for("it ends by itself with its testnet", || image.inspect(&ready).is_none());
}

#[test]
fn podmans_socket_serves_as_well() {
    under_podman(
        |socket| socket,
        |bed, _| assert_eq!(ask(bed, LAPTOP, "http://probe/")["env"]["container"], "podman"),
    );
}

#[test]
fn a_limit_that_no_cgroup_enforces_is_warned_of_and_holds_all_the_same() {
    under_podman(without_memory_cgroup, |bed, ready| {
        assert!(ready["warnings"].to_string().contains("Limitation discarded"), "{ready}");
        assert!(ready["warnings"].to_string().contains("no cgroup enforces its `memory`"), "{ready}");
        _ = curl(bed, LAPTOP, &["http://probe/hog"]);
        wait_for("it is ended, and started again", || instance(bed, ROOM)["restarts"] == 1);
    });
}

/// A socket before an engine's, which does as Docker does on a stock Pi: it drops `memory`, and warns.
fn without_memory_cgroup(engine: PathBuf) -> PathBuf {
    // Each change keeps the message's length, so the headers stay true.
    fn relay(mut from: &UnixStream, mut to: &UnixStream) {
        let mut buffer = vec![0; 1 << 16];
        while let Ok(length @ 1..) = from.read(&mut buffer) {
            let mut text = String::from_utf8_lossy(&buffer[..length]).replace(":104857600", ":0        ");
            if let Some(at) = text.find(r#"","Warnings":[]"#) {
                let warning = format!(r#"","Warnings":["{:62}"]"#, "Limitation discarded.");
                text.replace_range(at - 64..at + 15, &warning);
            }
            _ = to.write_all(text.as_bytes());
        }
        _ = to.shutdown(std::net::Shutdown::Write);
    }
    let socket = engine.with_file_name("stock-pi.sock");
    let listener = UnixListener::bind(&socket).unwrap();
    thread::spawn(move || {
        for client in listener.incoming().flatten() {
            let Ok(server) = UnixStream::connect(&engine) else { return };
            let back = (server.try_clone().unwrap(), client.try_clone().unwrap());
            thread::spawn(move || relay(&client, &server));
            thread::spawn(move || relay(&back.0, &back.1));
        }
    });
    socket
}

/// Plays a story with the probe ready in a container, under a Podman of its own that the agent reaches `by`.
fn under_podman(by: fn(PathBuf) -> PathBuf, story: impl FnOnce(&Bed, &Value)) {
    if !bed::need(&["podman", "runc", "docker"]) {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    let (home, socket) = (folder.path().display(), format!("unix://{}/podman.sock", folder.path().display()));
    // Podman's usual limits on files and processes may be more than this machine lets anyone have.
    fs::write(folder.path().join("containers.conf"), "[containers]\ndefault_ulimits = []\n").unwrap();
    let mut podman = Command::new("podman");
    podman.args([
        "--runtime=runc",
        "--storage-driver=vfs",
        "--cgroup-manager=cgroupfs",
        "--events-backend=file",
    ]);
    podman.args(["root", "runroot", "tmpdir"].map(|name| format!("--{name}={home}/{name}")));
    podman.env("CONTAINERS_CONF", folder.path().join("containers.conf"));
    let _podman = Running::new(podman.args(["system", "service", "--time=0", &socket]));
    wait_for("Podman listens", || folder.path().join("podman.sock").exists());
    let image = Image::import(&["--host", &socket]);
    let Some(bed) = up(&site(&probe("probe", &image.keys())), IN_A_CONTAINER) else { return };
    bed.stop(ROOM);
    let socket = by(folder.path().join("podman.sock"));
    let _agent =
        bed.spawn(ROOM, &["env", &format!("DOCKER_HOST=unix://{}", socket.display()), "bifrost", "agent"]);
    wait_for("the agent answers", || bed.exec(ROOM, &["bifrost", "enter", "ada"]).status.success());

    let ready = wait_until(&bed, ROOM, "ready");
    assert!(image.inspect(&ready).is_some());
    story(&bed, &ready);
    bed.bifrost(ROOM, &["leave", "ada"]);
    wait_until_gone(&bed, ROOM);
    assert_eq!(image.inspect(&ready), None);
}

#[test]
fn a_service_may_run_on_another_host_whose_key_the_topology_gives() {
    let is_root = nix::unistd::geteuid().is_root() || bed::skip::<()>("sshd needs root").is_some();
    let Some(image) = (is_root && bed::need(&["ssh", "ssh-keygen", "sshd"])).then(Image::in_docker).flatten()
    else {
        return;
    };
    let folder = tempfile::tempdir().unwrap();
    let home = folder.path().display();
    let [key, wrong_key] = ["host", "agent"].map(|name| {
        let mut keygen = Command::new("ssh-keygen");
        assert!(
            keygen
                .args(["-qN", "", "-t", "ed25519", "-f"])
                .arg(folder.path().join(name))
                .status()
                .unwrap()
                .success()
        );
        fs::read_to_string(folder.path().join(name).with_extension("pub")).unwrap().trim().to_owned()
    });
    let program = folder.path().join("program");
    fs::write(&program, format!("#!/bin/sh\nXDG_STATE_HOME={home} exec {} \"$@\"\n", bed::BIFROST)).unwrap();
    fs::set_permissions(&program, fs::Permissions::from_mode(0o755)).unwrap();
    fs::create_dir_all("/run/sshd").unwrap();
    let host = |name, key| {
        format!(
            "[hosts.{name}]\nssh = \"root@203.0.113.7\"\nport = 2222\nkey = {key:?}\nidentity_file = \"{home}/agent\"\nprogram = {program:?}\n"
        )
    };
    let services =
        probe("probe", &format!("{}\nhost = \"gpu\"", image.keys())) + &probe("second", "host = \"other\"");
    let rules = format!(
        "{IN_A_CONTAINER} hold other = Room.( Persons{{n >= 2}} | ... ) effect spawn_process(name = `second`);"
    );
    let Some(bed) = up(&site(&(services + &host("gpu", &key) + &host("other", &wrong_key))), &rules) else {
        return;
    };
    bed.add_host("gpu", Attach::Backbone);
    bed.sh("gpu", "ip address add 203.0.113.7 dev lo");
    bed.sh(ROOM, &format!("ip route add 203.0.113.7 via {}", bed.address("gpu")));
    let sshd = format!(
        "exec /usr/sbin/sshd -D -f /dev/null -p 2222 -h {home}/host -E {home}/log -o PidFile=none \
         -o AuthorizedKeysFile={home}/agent.pub -o StrictModes=no -o SetEnv=HOME={home}"
    );
    let _sshd = bed.spawn("gpu", &["sh", "-c", &sshd]);
    wait_for("sshd listens", || bed.connect(ROOM, "203.0.113.7:2222".parse().unwrap()).is_ok());

    bed.bifrost(ROOM, &["enter", "ada"]);
    let ready = wait_until(&bed, ROOM, "ready");
    let before = ask(&bed, LAPTOP, "http://probe/")["run"].clone();
    assert!(image.inspect(&ready).unwrap()["Mounts"].to_string().contains(&home.to_string()));
    let _display = devices::Server::start(&bed, DISPLAY);
    assert_eq!(ask(&bed, LAPTOP, "http://probe/fetch?http://display:8080/"), "served");
    bed.kill(ROOM);
    bed.start(ROOM);
    assert_eq!(wait_until(&bed, ROOM, "ready")["adopted"], true);
    assert_eq!(ask(&bed, LAPTOP, "http://probe/")["run"], before);

    bed.bifrost(ROOM, &["enter", "grace"]);
    wait_for("a wrong key is refused", || {
        bed.bifrost(ROOM, &["status"]).contains("HOST IDENTIFICATION HAS CHANGED")
    });
    for person in ["ada", "grace"] {
        bed.bifrost(ROOM, &["leave", person]);
    }
    wait_until_gone(&bed, ROOM);
    assert_eq!(image.inspect(&ready), None);
}
