//! `bifrost demo` and `bifrost testnet`.

mod report;
mod serve;
mod story;

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Instant;

use anyhow::Result;
use bifrost_testnet::{Driver, Options, Testnet, catch_interrupts, demo, interrupted};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Hold a meeting between two simulated buildings, narrated and checked with real packets.
    Demo {
        #[command(flatten)]
        hosts: Hosts,
        #[command(flatten)]
        serve: serve::Serve,
    },
    /// Run a topology on this machine: real agents, and plain hosts for its devices.
    Testnet {
        /// Which testnet, where several run side by side.
        #[arg(long, global = true, env = "BIFROST_TESTNET", default_value = "default")]
        name: String,
        #[command(subcommand)]
        action: Action,
    },
}

#[derive(clap::Subcommand)]
pub enum Action {
    /// Start a testnet, and wait until every agent is in sync.
    Up {
        /// A topology file, or a folder with a topology.toml.
        topology: PathBuf,
        #[command(flatten)]
        hosts: Hosts,
    },
    /// Bring up a folder's topology.toml, play and check its scenario.txt, and take it down.
    Run {
        /// Such as topologies/lock.
        folder: PathBuf,
        #[command(flatten)]
        hosts: Hosts,
    },
    /// End a testnet, or clear up after one that crashed.
    Down {
        /// All of your testnets.
        #[arg(long)]
        all: bool,
    },
    /// Run a command on an agent's host, or on a device's.
    Exec {
        /// A place with an agent, or a device.
        path: String,
        /// The program and its arguments.
        #[arg(last = true, required = true)]
        command: Vec<OsString>,
    },
    /// Part a place, with all below it, or a device from the rest.
    Cut {
        /// A place or a device.
        path: String,
    },
    /// Undo a cut.
    Heal {
        /// What was cut.
        path: String,
    },
    /// End a place's agent. Its host and devices stay.
    Stop {
        /// A place with an agent.
        path: String,
        /// With SIGKILL, as in a crash.
        #[arg(long)]
        kill: bool,
    },
    /// Start a place's agent again, with the state that it had.
    Start {
        /// A place with an agent.
        path: String,
    },
    /// List the hosts, and how each agent is doing.
    Status,
    /// Print an agent's log, or every agent's.
    Logs {
        /// A place with an agent.
        path: Option<String>,
        /// Go on printing until the testnet is down.
        #[arg(long, short)]
        follow: bool,
    },
    /// Draw the places, their agents' connections and the open apertures, for Graphviz.
    Graph,
    #[command(hide = true)]
    Keep { folder: PathBuf },
}

#[derive(clap::Args)]
pub struct Hosts {
    /// What the hosts are made of.
    #[arg(long, value_enum, default_value = "netns")]
    driver: DriverName,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum DriverName {
    /// Network namespaces: as root, or in a user namespace.
    Netns,
    /// Containers, from an image made of this machine's files.
    Docker,
}

impl Hosts {
    fn options(&self, name: &str) -> Result<Options> {
        let driver = match self.driver {
            DriverName::Netns => Driver::Netns,
            DriverName::Docker => Driver::Docker,
        };
        Ok(Options { driver, ..Options::new(name, std::env::current_exe()?) })
    }

    /// For a testnet that ends with this process, beside any others.
    pub fn passing(&self, kind: &str) -> Result<Options> {
        self.options(&format!("{kind}-{}", std::process::id()))
    }
}

pub fn run(command: Command, json: bool) -> Result<ExitCode> {
    let outcome = match command {
        Command::Demo { hosts, serve } if serve.serve => serve::run(serve, &hosts.passing("demo")?, json),
        Command::Demo { hosts, .. } => {
            story::tell(json, |narrate| demo::run(&hosts.passing("demo")?, narrate))
        }
        Command::Testnet { name, action } => act(&name, action, json),
    };
    match outcome {
        Err(_) if interrupted() => Ok(after_interrupt()),
        outcome => outcome,
    }
}

/// How a command ends whose testnet Ctrl-C has taken down.
pub fn after_interrupt() -> ExitCode {
    eprintln!("Interrupted. The testnet is down.");
    ExitCode::from(130)
}

fn act(name: &str, action: Action, json: bool) -> Result<ExitCode> {
    let open = || Testnet::open(name);
    match action {
        Action::Up { topology, hosts } => {
            catch_interrupts()?;
            let began = Instant::now();
            let testnet = Testnet::up(&topology, &hosts.options(name)?)?.release()?;
            report::up(name, &testnet, began.elapsed(), json)?;
        }
        Action::Run { folder, hosts } => {
            return story::tell(json, |narrate| {
                bifrost_testnet::story::scenario(&folder, &hosts.passing("run")?, narrate)
            });
        }
        Action::Down { all } => {
            let mut ended = Vec::new();
            for name in if all { Testnet::names()? } else { vec![name.to_owned()] } {
                if Testnet::down(&name)? {
                    ended.push(name);
                }
            }
            report::down(&ended, json)?;
        }
        Action::Exec { path, command } => return Ok(open()?.exec(tidy(&path), &command)?.into()),
        Action::Cut { path } => open()?.cut(tidy(&path))?,
        Action::Heal { path } => open()?.heal(tidy(&path))?,
        Action::Stop { path, kill: false } => open()?.stop(tidy(&path))?,
        Action::Stop { path, kill: true } => open()?.kill(tidy(&path))?,
        Action::Start { path } => open()?.start(tidy(&path), None)?,
        Action::Status => report::status(&open()?, json)?,
        Action::Logs { path, follow } => report::logs(&open()?, path.as_deref().map(tidy), follow, json)?,
        Action::Graph => report::graph(&open()?, json)?,
        Action::Keep { folder } => bifrost_testnet::keep(&folder)?,
    }
    Ok(ExitCode::SUCCESS)
}

fn tidy(path: &str) -> &str {
    path.trim_matches('/')
}
