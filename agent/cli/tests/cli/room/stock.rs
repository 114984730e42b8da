//! Debian's own DHCP client and Avahi, run on a testnet host without touching the machine's files.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use crate::bed::{self, Bed, Running};

const OPEN_BUS: &str = r#"<busconfig><listen>unix:tmpdir=/tmp</listen><policy context="default">
<allow user="*"/><allow own="*"/><allow send_destination="*"/><allow receive_sender="*"/></policy></busconfig>"#;

/// Takes a lease with `dhclient` and its usual script, and returns the resolv.conf that they wrote.
pub fn dhclient(bed: &Bed, host: &str, hostname: &str) -> String {
    let etc = etc(bed, host);
    // As Debian sets it up: it asks for routes (RFC 3442), and a hook installs them.
    let conf = format!(
        "option rfc3442-classless-static-routes code 121 = array of unsigned integer 8;
        also request rfc3442-classless-static-routes; send host-name \"{hostname}\"; initial-interval 1;"
    );
    fs::write(etc.join("dhcp/dhclient.conf"), conf).unwrap();
    let hook = "/etc/dhcp/dhclient-exit-hooks.d/rfc3442-classless-routes";
    fs::copy(hook, etc.join("dhcp/dhclient-exit-hooks")).unwrap();
    let script = "mount -t tmpfs none /var/lib/dhcp; dhclient -4 -1 eth0
        until [ -s /run/dhclient.pid ]; do sleep 0.1; done; kill $(cat /run/dhclient.pid); cat /etc/resolv.conf";
    let output = bed.exec(host, &["unshare", "--mount", "--uts", "sh", "-ec", &apart(bed, host, script)]);
    assert!(output.status.success(), "dhclient failed: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// Avahi, with a message bus of its own.
pub struct Avahi<'a> {
    bed: &'a Bed,
    host: &'a str,
    bus: String,
    _daemons: [Running; 2],
}

impl<'a> Avahi<'a> {
    pub const PROGRAMS: [&'static str; 3] = ["avahi-daemon", "avahi-browse", "dbus-daemon"];

    pub fn start(bed: &'a Bed, host: &'a str, hostname: &str) -> Self {
        let etc = etc(bed, host);
        let socket = etc.join("bus");
        let address = format!("unix:path={}", socket.display());
        fs::write(etc.join("bus.conf"), OPEN_BUS).unwrap();
        fs::write(etc.join("avahi.conf"), format!("[server]\nhost-name={hostname}\n")).unwrap();
        let run = |script: &str| {
            bed.spawn(
                host,
                &["unshare", "--mount", "sh", "-ec", &apart(bed, host, &format!("{script} 2>/dev/null"))],
            )
        };
        let dbus = run(&format!("exec dbus-daemon --nofork --config-file=/etc/bus.conf --address={address}"));
        bed::wait_for("the message bus listens", || socket.exists());
        let bus = format!("DBUS_SYSTEM_BUS_ADDRESS={address}");
        let avahi = run(&format!(
            "{bus} exec avahi-daemon --no-drop-root --no-chroot --no-rlimits -f /etc/avahi.conf"
        ));
        let this = Self { bed, host, bus, _daemons: [avahi, dbus] };
        bed::wait_for("Avahi runs", || {
            bed.exec(host, &["env", &this.bus, "avahi-browse", "-c", "_x._tcp"]).status.success()
        });
        this
    }

    /// Offers a service until the result is dropped: name, type, port, then TXT strings.
    pub fn publish(&self, service: &[&str]) -> Running {
        let quietly = ["env", &self.bus, "sh", "-c", r#"exec avahi-publish -s "$@" 2>/dev/null"#, "sh"];
        self.bed.spawn(self.host, &[&quietly[..], service].concat())
    }

    /// A program that uses this Avahi.
    pub fn command(&self, words: &[&str]) -> Command {
        self.bed.command(self.host, &[&["env", self.bus.as_str()][..], words].concat())
    }

    /// What a menu would list: a line for each resolved service, with its fields separated by semicolons.
    pub fn browse(&self, kind: &str) -> Vec<String> {
        let output = self.bed.exec(self.host, &["env", &self.bus, "avahi-browse", "-rptk", kind]);
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8_lossy(&output.stdout)
            .lines()
            .filter(|line| line.starts_with('='))
            .map(Into::into)
            .collect()
    }
}

/// A small /etc for one host. Everyone in it is root, the only user that a user namespace has.
fn etc(bed: &Bed, host: &str) -> PathBuf {
    let etc = bed.dir().join(host.replace('/', "_"));
    if !etc.exists() {
        for folder in ["dhcp", "alternatives"] {
            fs::create_dir_all(etc.join(folder)).unwrap();
        }
        for (file, text) in [
            ("passwd", "root:x:0:0::/:/bin/sh\navahi:x:0:0::/:/bin/sh\n"),
            ("group", "root:x:0:\navahi:x:0:\n"),
            ("machine-id", "0123456789abcdef0123456789abcdef\n"),
            ("resolv.conf", ""),
            ("fstab", ""),
        ] {
            fs::write(etc.join(file), text).unwrap();
        }
    }
    etc
}

fn apart(bed: &Bed, host: &str, script: &str) -> String {
    let etc = etc(bed, host);
    let etc = etc.display();
    format!(
        "PATH=$PATH:/usr/sbin:/sbin; mount -t tmpfs none /run
        mount --bind /etc/alternatives '{etc}/alternatives'; mount --rbind '{etc}' /etc; {script}"
    )
}
