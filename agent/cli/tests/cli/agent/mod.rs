//! The agent and the commands that talk to it.

mod commands;
mod console;
mod drawings;
mod federated;
mod roll_call;
mod storage;

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{Child, Command, Output};

use serde_json::Value;
use tempfile::TempDir;

use crate::bed::{BIFROST, MEETING, MEETING_RULES, PARIS, wait_for};

/// An agent with no network of its own and no peers, which needs no privilege.
struct Lone {
    folder: TempDir,
    place: &'static str,
    /// `trusted` or `untrusted`.
    clock: &'static str,
    process: Option<Child>,
}

impl Lone {
    /// Paris's meeting room, with more rules.
    fn room(more_rules: &str) -> Self {
        let mut agent = Self::prepare(
            &MEETING.replace("lan = \"eth1\"", ""),
            &format!("{MEETING_RULES}{more_rules}"),
            PARIS,
        );
        agent.start();
        agent
    }

    fn prepare(topology: &str, rules: &str, place: &'static str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("topology.toml"), topology).unwrap();
        fs::write(folder.path().join("meeting.rules"), rules).unwrap();
        Self { folder, place, clock: "trusted", process: None }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(BIFROST);
        command.args(arguments).current_dir(self.folder.path()).env("BIFROST_CLOCK", self.clock);
        command.env("BIFROST_STATE", self.path("state")).env_remove("BIFROST_SOCKET");
        command
    }

    fn start(&mut self) {
        let mut command = self.command(&["agent", "topology.toml", "--place", self.place]);
        self.process = Some(command.stderr(File::create(self.path("log")).unwrap()).spawn().unwrap());
        wait_for("the agent answers", || {
            let ended = self.process.as_mut().unwrap().try_wait().unwrap();
            assert!(ended.is_none(), "{}", fs::read_to_string(self.path("log")).unwrap());
            self.run(&["status"]).status.success()
        });
    }

    fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.kill().unwrap();
            process.wait().unwrap();
        }
    }

    fn run(&self, arguments: &[&str]) -> Output {
        self.command(arguments).output().unwrap()
    }

    #[track_caller]
    fn says(&self, arguments: &[&str]) -> String {
        let output = self.run(arguments);
        assert!(output.status.success(), "{arguments:?}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    #[track_caller]
    fn json(&self, arguments: &[&str]) -> Value {
        serde_json::from_str(&self.says(&[arguments, &["--json"]].concat())).unwrap()
    }

    #[track_caller]
    fn refuses(&self, arguments: &[&str], because: &str) {
        let output = self.run(arguments);
        let complaint = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(1) && complaint.contains(because), "{arguments:?}: {complaint}");
    }

    fn prop(&self, name: &str, key: &str) -> Value {
        node(&self.json(&["tree"]), name)["props"][key].clone()
    }
}

impl Drop for Lone {
    fn drop(&mut self) {
        self.kill();
    }
}

/// The node of a graph file that has this name, or null.
fn node(tree: &Value, name: &str) -> Value {
    tree["nodes"].as_array().unwrap().iter().find(|node| node["name"] == name).cloned().unwrap_or_default()
}
