//! `bifrost check`: every fault in a topology and its rules.

use std::path::PathBuf;
use std::process::ExitCode;

use bifrost_topology::Topology;
use serde_json::json;

#[derive(clap::Args)]
pub struct Check {
    /// The topology file.
    #[arg(default_value = "topology.toml")]
    topology: PathBuf,
    /// Treat warnings as errors, as `strict = true` in the topology does.
    #[arg(long)]
    strict: bool,
}

pub fn run(Check { topology: path, strict }: Check, json: bool) -> anyhow::Result<ExitCode> {
    let loaded = Topology::load(&path).and_then(|topology| match crate::site::sendable(&topology) {
        // A site's only agent can run from the file, and then nothing is sent.
        Err(fault) if topology.agents().len() == 1 => Ok(topology.with_warning(fault)),
        Err(fault) => Err(fault.into()),
        Ok(_) => Ok(topology),
    });
    let loaded = loaded.and_then(|topology| if strict { topology.strictly() } else { Ok(topology) });
    let found = loaded.as_ref().map_or_else(|faults| faults, Topology::warnings);
    if !found.0.is_empty() {
        eprintln!("{found}");
    }
    let agents = loaded.as_ref().map(Topology::agents).unwrap_or_default();
    if json {
        println!("{}", json!({ "ok": loaded.is_ok(), "agents": agents, "diagnostics": found }));
    } else if let Ok(topology) = &loaded {
        let plural = if agents.len() == 1 { "" } else { "s" };
        println!("{} is good: {} agent{plural} in {}", path.display(), agents.len(), topology.domain());
    }
    Ok(if loaded.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
