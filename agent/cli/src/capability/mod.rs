//! `bifrost capability`: what programs may do at an agent.

use std::process::ExitCode;

use anyhow::Result;
use bifrost_runtime::report::{Capability, CapabilityCall, Granted, Limits};
use jiff::{SignedDuration, Timestamp};

use crate::agent::Socket;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Grant, list and revoke what programs may do at an agent.
    #[command(subcommand)]
    Capability(Action),
}

#[derive(clap::Subcommand)]
pub enum Action {
    /// Make a capability, and print its token. It is shown only this once.
    ///
    /// With no options it may read the agent's whole place, and nothing more.
    Grant {
        /// What to call it. PARENT.NAME narrows PARENT, and ends with it.
        name: String,
        /// The place that it is kept to [default: the agent's, or its parent's]
        #[arg(long, value_name = "PATH")]
        place: Option<String>,
        /// Let it edit the graph there, itself or by its rules.
        #[arg(long)]
        write: bool,
        /// An effect that it may have, such as open_aperture or call:prewarm. Repeat for more.
        #[arg(long = "effect", value_name = "KIND[:NAME]", value_delimiter = ',')]
        effects: Vec<String>,
        /// An outer name that it may see and use. Repeat for more.
        #[arg(long = "outer", value_name = "NAME", value_delimiter = ',')]
        outers: Vec<String>,
        /// How long it lasts, such as 45m or 30d [default: until it is revoked]
        #[arg(long = "for", value_name = "DURATION", value_parser = duration)]
        lasting: Option<SignedDuration>,
        /// When it ends, such as 2027-01-31T18:00Z.
        #[arg(long, value_name = "TIME", conflicts_with = "lasting")]
        until: Option<Timestamp>,
        #[command(flatten)]
        agent: Socket,
    },
    /// List the capabilities, with their limits and rules.
    List(Socket),
    /// End a capability at once, with its rules, its subscriptions and all that were narrowed from it.
    Revoke {
        /// The capability.
        name: String,
        #[command(flatten)]
        agent: Socket,
    },
}

pub fn run(Command::Capability(action): Command, json: bool) -> Result<ExitCode> {
    let (agent, call) = match action {
        Action::Grant { name, place, write, effects, outers, lasting, until, agent } => {
            let limits = Limits { place: place.unwrap_or_default(), write, effects, outers, until };
            (agent, CapabilityCall::Grant { name, limits, lasting })
        }
        Action::List(agent) => (agent, CapabilityCall::List),
        Action::Revoke { name, agent } => (agent, CapabilityCall::Revoke { name }),
    };
    let report = agent.connect()?.capability(&serde_json::to_string(&call)?)?;
    match call {
        _ if json => println!("{report}"),
        CapabilityCall::Grant { .. } => {
            let Granted { capability, token, address } = serde_json::from_str(&report)?;
            let network = address.map(|address| format!(", or at {address}")).unwrap_or_default();
            eprintln!("{}\nIts token works on api.sock{network}:", describe(&capability));
            println!("{token}");
        }
        CapabilityCall::List => {
            let all: Vec<Capability> = serde_json::from_str(&report)?;
            all.iter().for_each(|capability| println!("{}", describe(capability)));
        }
        CapabilityCall::Revoke { .. } => {
            let report: std::collections::BTreeMap<String, Vec<String>> = serde_json::from_str(&report)?;
            report.iter().for_each(|(what, names)| println!("{what} {}", names.join(", ")));
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn describe(Capability { name, limits, rules }: &Capability) -> String {
    let may = if limits.write { "reads and writes" } else { "reads" };
    let until = limits.until.map(|until| format!(" until {until:.0}")).unwrap_or_default();
    let lists = [("effects", &limits.effects), ("outer names", &limits.outers), ("rules", rules)];
    let lists = lists.iter().filter(|(_, list)| !list.is_empty());
    let lists: String = lists.map(|(what, list)| format!("\n  {what}: {}", list.join(", "))).collect();
    format!("{name}: {may} {}{until}{lists}", limits.place)
        .replace(|c: char| c.is_control() && c != '\n', "\u{fffd}")
}

fn duration(text: &str) -> Result<SignedDuration, &'static str> {
    bifrost_source::duration(text)
        .filter(SignedDuration::is_positive)
        .ok_or("write a duration such as 45m, 8h or 30d")
}
