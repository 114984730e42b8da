//! The testnet, and the main job on it.

mod chaos;
mod commands;
mod demo;
mod docker;
mod links;
mod meetings;
mod policy_tests;
mod scenarios;
mod serve;
mod stories;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use crate::bed::{self, BIFROST};

fn topologies() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../../topologies")
}

/// A testnet that is driven by the commands alone.
struct Named(String);

impl Named {
    fn new() -> Self {
        Self(bed::unique_name())
    }

    fn command(&self, words: &[&str]) -> Command {
        let mut command = Command::new(BIFROST);
        command.arg("testnet").args(words).env("BIFROST_TESTNET", &self.0).current_dir(topologies());
        command
    }

    fn run(&self, words: &[&str]) -> Output {
        self.command(words).output().expect("bifrost runs")
    }

    #[track_caller]
    fn ok(&self, words: &[&str]) -> String {
        succeeded(self.run(words))
    }

    #[track_caller]
    fn fails(&self, words: &[&str]) -> String {
        failed(self.run(words))
    }
}

impl Drop for Named {
    fn drop(&mut self) {
        self.run(&["down"]);
    }
}

#[track_caller]
fn succeeded(output: Output) -> String {
    let [stdout, stderr] =
        [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes).into_owned());
    assert!(output.status.success(), "{}\n{stdout}\n{stderr}", output.status);
    stdout
}

#[track_caller]
fn failed(output: Output) -> String {
    let stderr = String::from_utf8_lossy(&output.stderr).into_owned();
    assert_eq!(output.status.code(), Some(1), "{stderr}");
    stderr
}

/// False means that the test is skipped.
fn can_run() -> bool {
    let lone_room = "format = 1\ndomain = \"a.internal\"\n[places.room]\nagent = {}\n";
    let tun = fs::File::options().read(true).write(true).open("/dev/net/tun");
    bed::Bed::up_with(lone_room, &[], |options| options.start = false).is_some()
        && (tun.is_ok() || bed::skip::<()>("/dev/net/tun is closed to this user").is_some())
}

fn folder_of(name: &str) -> PathBuf {
    format!("/tmp/bifrost-testnet-{}-{name}", nix::unistd::geteuid()).into()
}

/// The processes whose command lines name a testnet's folder: its keeper and its agents.
fn processes_of(name: &str) -> Vec<(i32, String)> {
    let folder = format!("{}/", folder_of(name).display());
    let process = |entry: fs::DirEntry| {
        let line = String::from_utf8_lossy(&fs::read(entry.path().join("cmdline")).ok()?).replace('\0', " ");
        line.contains(&folder).then_some((entry.file_name().to_str()?.parse().ok()?, line))
    };
    fs::read_dir("/proc").expect("/proc is there").flatten().filter_map(process).collect()
}

#[track_caller]
fn assert_nothing_is_left(name: &str) {
    assert_eq!(processes_of(name), []);
    assert!(!folder_of(name).exists());
}

/// All of the machine's own network that a testnet could have touched, without counters and lifetimes.
fn machine_network() -> String {
    let script = "PATH=$PATH:/usr/sbin:/sbin; ip -brief link; ip -brief address; ip netns; ip rule
        for family in -4 -6; do ip $family route show table all | sed 's/ expires [^ ]*//'; done
        nft --stateless list ruleset; hostname
        cat /etc/resolv.conf /proc/sys/net/ipv4/ip_forward /proc/sys/net/ipv6/conf/all/forwarding";
    succeeded(Command::new("sh").args(["-c", script]).output().expect("sh runs"))
}
