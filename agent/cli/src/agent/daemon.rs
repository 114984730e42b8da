//! `bifrost agent`: from the command line to a running daemon.

use std::io::IsTerminal;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use bifrost_runtime::federation::Boot;
use bifrost_topology::{Slice, Topology};
use tracing_subscriber::EnvFilter;

use super::Socket;

#[derive(clap::Args)]
#[command(
    after_help = "It logs to standard error: as JSON with --json, and in as much detail as RUST_LOG asks."
)]
pub struct Daemon {
    /// A topology file, to run alone. An enrolled agent runs the signed one instead.
    topology: Option<PathBuf>,
    /// Which of the topology's agents this is, if it has several.
    #[arg(long, requires = "topology", value_name = "PATH")]
    place: Option<String>,
    /// What `bifrost invite` wrote for this place. It is needed only once.
    #[arg(long, value_name = "FILE")]
    invitation: Option<PathBuf>,
    /// Further addresses to dial, by place, as a testnet knows them.
    #[arg(long, hide = true)]
    address_book: Option<PathBuf>,
    #[command(flatten)]
    socket: Socket,
}

pub fn run(Daemon { topology, place, invitation, address_book, socket }: Daemon, json: bool) -> Result<()> {
    // boringtun logs an error when a session lapses, which is all that an unused guest pass ever does.
    let usual = "error,bifrost=info,boringtun=off";
    let filter = EnvFilter::try_from_default_env().unwrap_or_else(|_| EnvFilter::new(usual));
    let log = tracing_subscriber::fmt().with_env_filter(filter).with_writer(std::io::stderr);
    // Its own complaint about a full disk would go to the same disk, and panic.
    let log = log.log_internal_errors(false);
    if json {
        log.json().init()
    } else {
        log.with_ansi(std::io::stderr().is_terminal()).init()
    }

    let slice = topology.map(|path| slice(&path, place.as_deref())).transpose()?;
    let path = socket.path();
    bifrost_runtime::run(Boot { state: socket.state, slice, invitation, address_book }, &path)
}

fn slice(path: &Path, place: Option<&str>) -> Result<Slice> {
    let topology = Topology::load(path)?;
    if !topology.warnings().0.is_empty() {
        eprintln!("{}", topology.warnings());
    }
    match (place, topology.agents().as_slice()) {
        (Some(place), _) | (None, &[place]) => Ok(topology.slice(place)?),
        (None, []) => bail!("{} has no agent to run", path.display()),
        (None, agents) => bail!("say which agent this is, with `--place` and one of: {}", agents.join(", ")),
    }
}
