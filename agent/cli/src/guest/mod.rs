//! `bifrost guest`: passes for people who have only a stock WireGuard client.

use std::process::ExitCode;

use anyhow::Result;
use bifrost_runtime::apertures::{GuestCall, GuestStatus, Pass, State};
use qrcode::render::unicode::Dense1x2;
use qrcode::{EcLevel, QrCode};

use crate::agent::Socket;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Let a stock WireGuard client reach this room's allowed services while its rule holds.
    #[command(subcommand)]
    Guest(Action),
}

#[derive(clap::Subcommand)]
pub enum Action {
    /// Issue a pass, and print its WireGuard configuration. It is shown only this once.
    Add {
        /// What to call the guest.
        name: String,
        /// The peering whose rule and `allows` the pass follows [default: the only one]
        #[arg(long, value_name = "NAME")]
        outer: Option<String>,
        /// How long the pass lasts, at most 168h.
        #[arg(long = "for", default_value = "8h", value_name = "DURATION", value_parser = seconds)]
        seconds: u64,
        /// Where the guest reaches this agent [default: its own address]
        #[arg(long, value_name = "HOST[:PORT]")]
        endpoint: Option<String>,
        /// Print the configuration as a QR code, for the phone apps.
        #[arg(long)]
        qr: bool,
        #[command(flatten)]
        agent: Socket,
    },
    /// List the passes.
    List(Socket),
    /// End a pass at once.
    Remove {
        /// The guest.
        name: String,
        #[command(flatten)]
        agent: Socket,
    },
}

pub fn run(Command::Guest(action): Command, json: bool) -> Result<ExitCode> {
    let call = |agent: Socket, call| agent.connect()?.guest(&serde_json::to_string(&call)?);
    let report = match action {
        Action::Add { name, outer, seconds, endpoint, qr, agent } => {
            let reply = call(agent, GuestCall::Add { name, outer, seconds, endpoint })?;
            let Pass { configuration, .. } = serde_json::from_str(&reply)?;
            match (json, qr) {
                (true, _) => reply,
                (false, true) => qr_code(&configuration)?,
                (false, false) => configuration,
            }
        }
        Action::List(agent) if json => call(agent, GuestCall::List)?,
        Action::List(agent) => list(&serde_json::from_str::<Vec<_>>(&call(agent, GuestCall::List)?)?),
        Action::Remove { name, agent } => {
            call(agent, GuestCall::Remove { name: name.clone() })?;
            if json {
                serde_json::json!({ "removed": name }).to_string()
            } else {
                format!("{name}'s pass has ended")
            }
        }
    };
    println!("{}", report.trim_end());
    Ok(ExitCode::SUCCESS)
}

fn seconds(text: &str) -> Result<u64, &'static str> {
    let seconds = bifrost_source::duration(text).and_then(|duration| duration.as_secs().try_into().ok());
    seconds.ok_or("write a duration such as 45m or 8h")
}

/// Black on white whatever the terminal's colours, since not every scanner reads a negative.
fn qr_code(text: &str) -> Result<String> {
    let code = QrCode::with_error_correction_level(text, EcLevel::L)?.render::<Dense1x2>().build();
    Ok(code.lines().map(|line| format!("\x1b[30;107m{line}\x1b[0m\n")).collect())
}

fn list(guests: &[GuestStatus]) -> String {
    let line = |guest: &GuestStatus| {
        let state = match (guest.state, guest.traffic.endpoint) {
            (State::Waiting, _) => format!("shut until a rule opens `{}`", guest.outer),
            (State::Open, Some(endpoint)) => format!("connected to `{}` from {endpoint}", guest.outer),
            _ => format!("may connect to `{}`", guest.outer),
        };
        let minutes = guest.expires_in_s.div_ceil(60);
        let reach = guest.services.iter().map(|service| format!("\n  {service}")).collect::<String>();
        format!("{}: {state}; ends in {}h {:02}m{reach}\n", guest.name, minutes / 60, minutes % 60)
    };
    if guests.is_empty() { "no guests".into() } else { guests.iter().map(line).collect() }
}
