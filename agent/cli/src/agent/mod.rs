//! The commands that run an agent, look into one, and tell it things.

mod console;
mod daemon;
mod reading;
mod status;
mod tree;
mod watch;
mod who;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use bifrost_rules::Why;
use bifrost_runtime::federation::Pong;
use bifrost_runtime::report::{Backup, Explanation, Movement, Restored, Settings};
use bifrost_runtime::rpc::Client;
use bifrost_source::{Diagnostic, Source};
use serde::de::DeserializeOwned;

const MAX_BACKUP_BYTES: u64 = 32 << 20;

/// Where an agent keeps its state, and answers.
#[derive(clap::Args)]
#[command(next_help_heading = "The agent")]
pub struct Socket {
    /// Its state folder.
    #[arg(long, env = "BIFROST_STATE", default_value = "/var/lib/bifrost", value_name = "DIR")]
    state: PathBuf,
    /// Its socket [default: agent.sock in the state folder]
    #[arg(long, env = "BIFROST_SOCKET", value_name = "FILE")]
    socket: Option<PathBuf>,
}

impl Socket {
    fn path(&self) -> PathBuf {
        self.socket.clone().unwrap_or_else(|| self.state.join("agent.sock"))
    }

    pub fn connect(&self) -> Result<Client> {
        Client::connect(&self.path())
    }
}

#[derive(clap::Subcommand)]
pub enum Command {
    /// Run the agent of one place.
    Agent(daemon::Daemon),
    /// Show an agent's peers, apertures and health.
    Status(Socket),
    /// Show an agent's graph. With --json, as a graph file.
    Tree {
        /// How to draw it.
        #[arg(long, value_enum, default_value = "text", conflicts_with = "json")]
        format: tree::Format,
        #[command(flatten)]
        agent: Socket,
    },
    /// Print the link to an agent's web console.
    Console(console::Console),
    /// Print an agent's changes as they happen.
    Watch(Socket),
    /// Call the roll: who is where, and which places cannot say.
    Who {
        /// A place inside the agent's own, or a child agent's [default: the agent's own]
        place: Option<String>,
        #[command(flatten)]
        agent: Socket,
    },
    /// Say why a rule holds or which part of it fails, or where a person is and why they are authorised.
    Why {
        /// The rule or the person [default: every rule]
        #[arg(value_name = "NAME")]
        rule: Option<String>,
        #[command(flatten)]
        agent: Socket,
    },
    /// Time a round trip to a parent, child or peer, and show its path.
    Ping {
        /// Its path, or a spatial name that it owns.
        name: String,
        #[command(flatten)]
        agent: Socket,
    },
    /// Show what a member of a peering last showed, live or not, with the proof of its author.
    Reading(reading::Arguments),
    /// Record that a person is here. One whom the topology does not name is a visitor.
    Enter {
        /// Their name.
        person: String,
        /// A place inside the agent's own.
        #[arg(long, value_name = "PATH")]
        at: Option<String>,
        #[command(flatten)]
        agent: Socket,
    },
    /// Clear a person's sighting.
    Leave {
        /// Their name.
        person: String,
        #[command(flatten)]
        agent: Socket,
    },
    /// Set properties of a node, or those that an outer name's members share.
    Set {
        /// The node's path, its label, or an outer name.
        path: String,
        /// The properties. With no VALUE, one goes back to what the topology says.
        #[arg(required = true, value_name = "KEY=VALUE", value_parser = setting)]
        settings: Vec<(String, String)>,
        #[command(flatten)]
        agent: Socket,
    },
    /// Print an agent's declared facts, for `restore`.
    Backup(Socket),
    /// Replace an agent's declared facts with those of a backup.
    Restore {
        /// What `backup` printed.
        file: PathBuf,
        #[command(flatten)]
        agent: Socket,
    },
}

pub fn run(command: Command, json: bool) -> Result<ExitCode> {
    match command {
        Command::Agent(daemon) => daemon::run(daemon, json),
        Command::Status(agent) => print(json, &agent.connect()?.status()?, |status| status::render(&status)),
        Command::Tree { format, agent } => {
            print(json, &agent.connect()?.tree()?, |graph| format.render(&graph))
        }
        Command::Console(console) => console::run(console, json),
        Command::Watch(agent) => {
            agent.connect()?.watch(move |line| print(json, line, |line| watch::render(&line)))
        }
        Command::Why { rule: Some(rule), agent } if !rule.is_empty() => {
            print(json, &agent.connect()?.why(Some(&rule))?, |explanation| match explanation {
                Explanation::Rule(why) => why.to_string(),
                Explanation::Person(why) => format!("{}\n  {}", why.person, why.reasons.join("\n  ")),
            })
        }
        Command::Who { place, agent } => {
            print(json, &agent.connect()?.who(place.as_deref())?, |roll| who::render(&roll))
        }
        Command::Why { agent, .. } => print(json, &agent.connect()?.why(None)?, |all: Vec<Why>| {
            all.iter().map(|why| why.to_string().trim_end().to_owned()).collect::<Vec<_>>().join("\n")
        }),
        Command::Ping { name, agent } => print(json, &agent.connect()?.ping(&name)?, |pong: Pong| {
            format!("pong from {} in {:.2} ms, {}", pong.place, pong.rtt_ms, pong.path)
        }),
        Command::Reading(arguments) => reading::run(arguments, json),
        Command::Enter { person, at, agent } => {
            print(json, &agent.connect()?.enter(&person, at.as_deref())?, entered)
        }
        Command::Leave { person, agent } => print(json, &agent.connect()?.leave(&person)?, left),
        Command::Set { path, settings, agent } => {
            print(json, &agent.connect()?.set(&path, &settings)?, |now: Settings| {
                let props = now.props.iter().map(|(key, value)| match value {
                    Some(value) if now.overridden.contains(key) => {
                        format!(
                            "{} (a rule overrides your value: see `bifrost why`)",
                            tree::property(key, value)
                        )
                    }
                    Some(value) => tree::property(key, value),
                    None => format!("{key} is not set"),
                });
                format!("{}: {}", now.id, props.collect::<Vec<_>>().join(", "))
            })
        }
        Command::Backup(agent) => print(true, &agent.connect()?.backup()?, |_: Backup| String::new()),
        Command::Restore { file, agent } => {
            let backup = read_backup(&file)?;
            print(json, &agent.connect()?.restore(&backup)?, |Restored { restored, skipped }| match skipped {
                0 => format!("edits restored: {restored}"),
                _ => format!(
                    "edits restored: {restored}; left out, as they no longer fit the topology: {skipped}"
                ),
            })
        }
    }?;
    Ok(ExitCode::SUCCESS)
}

/// Prints an agent's report, as it came or as `render` words it.
fn print<T: DeserializeOwned>(json: bool, report: &str, render: impl FnOnce(T) -> String) -> Result<()> {
    let text = if json { report.to_owned() } else { render(serde_json::from_str(report)?) };
    // Names come from maps, devices and other agents, and must not steer the terminal.
    let text = text.replace(|c: char| c.is_control() && c != '\n' && !json, "\u{fffd}");
    Ok(writeln!(std::io::stdout(), "{}", text.trim_end())?)
}

fn setting(text: &str) -> Result<(String, String), &'static str> {
    let pair = text.split_once('=').filter(|(key, _)| !key.is_empty());
    pair.map(|(key, value)| (key.to_owned(), value.to_owned())).ok_or("write it like blank=true")
}

fn entered(Movement { person, known, authorized, place, suggestion }: Movement) -> String {
    let standing = match (known, authorized) {
        (_, true) => "",
        (true, false) => ", unauthorised",
        (false, false) => " as a visitor: this agent has no record of them",
    };
    format!("{person} is in {}{standing}{}", place.unwrap_or_default(), meant(suggestion))
}

fn left(Movement { person, place, suggestion, .. }: Movement) -> String {
    match place {
        Some(place) => format!("{person} has left {place}"),
        None => format!("{person} was not here{}", meant(suggestion)),
    }
}

fn meant(suggestion: Option<String>) -> String {
    suggestion.map(|name| format!(". Did you mean {name}?")).unwrap_or_default()
}

fn read_backup(file: &std::path::Path) -> Result<String, Diagnostic> {
    let source = Source::read(file, MAX_BACKUP_BYTES)?;
    match serde_json::from_str::<Backup>(&source.text) {
        Ok(_) => Ok(source.text),
        Err(cause) => Err(Diagnostic::in_file(source.name, cause.to_string())
            .help("give a file that `bifrost backup` printed")),
    }
}
