//! The operator's commands: start a site, enrol and remove agents, and roll a topology out.

mod apply;
mod ca;
mod changes;
mod flash;
mod init;
mod invite;
mod ledger;
mod revoke;
pub mod root_key;

use std::{
    collections::BTreeMap,
    io::{self, IsTerminal},
    path::{Path, PathBuf},
    process::ExitCode,
    time::Duration,
};

use anyhow::{anyhow, ensure};
use bifrost_runtime::federation::operator::{AddressBook, Operator, Parcel};
use bifrost_source::Diagnostic;
use bifrost_sync::Root;
use bifrost_topology::Topology;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Start a site: a root key, a topology and rules.
    Init(init::Init),
    /// Make an expiring, single-use invitation for a place's agent.
    Invite(invite::Invite),
    /// Prepare a Raspberry Pi's image or card, which installs and enrols a place's agent.
    Flash(Box<flash::Flash>),
    /// Check the topology, show what will change, sign it and roll it out.
    Apply(apply::Apply),
    /// Shut an agent's key out of the site, for good.
    Revoke(revoke::Revoke),
    /// Print the certificate that clients of the site's services must trust.
    Ca(ca::Ca),
}

pub fn run(command: Command, json: bool) -> anyhow::Result<ExitCode> {
    let runtime = || tokio::runtime::Builder::new_current_thread().enable_all().build();
    match command {
        Command::Init(init) => init.run(json),
        Command::Ca(ca) => ca.run(json),
        Command::Invite(invite) => invite.run(json),
        Command::Flash(flash) => flash.run(json),
        Command::Apply(apply) => runtime()?.block_on(apply.run(json)),
        Command::Revoke(revoke) => runtime()?.block_on(revoke.run(json)),
    }?;
    Ok(ExitCode::SUCCESS)
}

/// The files that make a site.
#[derive(clap::Args)]
struct Site {
    /// The topology file.
    #[arg(long, value_name = "FILE", default_value = init::TOPOLOGY)]
    topology: PathBuf,
    /// The site's root key [default: root.key beside the topology].
    #[arg(long, value_name = "FILE", env = "BIFROST_ROOT_KEY")]
    key: Option<PathBuf>,
}

impl Site {
    fn key_path(&self) -> PathBuf {
        let beside = || match self.topology.is_dir() {
            true => self.topology.join(init::ROOT_KEY),
            false => self.topology.with_file_name(init::ROOT_KEY),
        };
        self.key.clone().unwrap_or_else(beside)
    }

    fn load(&self) -> anyhow::Result<Topology> {
        let topology = Topology::load(&self.topology)?;
        if !topology.warnings().0.is_empty() {
            eprintln!("{}", topology.warnings());
        }
        Ok(topology)
    }
}

/// How the operator reaches the site's agents.
#[derive(clap::Args)]
struct Reach {
    /// How long to wait for agents.
    #[arg(long, value_name = "DURATION", default_value = "30s", value_parser = duration)]
    wait: Duration,
    /// JSON of further addresses, by place.
    #[arg(long, value_name = "FILE", hide = true)]
    address_book: Option<PathBuf>,
}

impl Reach {
    /// Dials agents at their last signed addresses as well as the file's, which they may not have yet.
    fn dial(
        &self,
        root: &Root,
        ledger: &ledger::Ledger,
        parcels: &BTreeMap<String, Parcel>,
    ) -> anyhow::Result<Operator> {
        let book = self.address_book.as_deref().map(AddressBook::read).transpose()?.unwrap_or_default();
        let mut agents = ledger.addresses();
        for (place, parcel) in parcels {
            agents.entry(place.clone()).or_default().extend(parcel.slice.agent.addresses.iter().cloned());
        }
        Operator::dial(root, &agents, &book)
    }
}

/// Every agent's parcel, unless they could not be sent.
pub fn sendable(topology: &Topology) -> Result<BTreeMap<String, Parcel>, Diagnostic> {
    Parcel::sendable(topology).map_err(|error| {
        Diagnostic::in_file(topology.path().display().to_string(), format!("{error:#}"))
            .help("give people `places`, so that each record goes to fewer agents, or give large places more agents")
    })
}

fn nobody_answered(operator: &Operator, key: &Path) -> anyhow::Error {
    let causes: String = operator.unreached().map(|(place, cause)| format!("\n  {place}: {cause}")).collect();
    anyhow!(
        "no agent took it, so nothing has changed{causes}\n\
         Check that an agent runs, that this machine reaches its `address`, and that {} is its site's key.",
        key.display()
    )
}

/// Asks on the terminal. `otherwise` says what a refusal leaves undone.
fn confirm(question: &str, otherwise: &str) -> anyhow::Result<()> {
    ensure!(io::stdin().is_terminal(), "{otherwise}: there is no terminal to ask on, so pass --yes");
    eprint!("{question} [y/N] ");
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    ensure!(["y", "yes"].contains(&answer.trim().to_lowercase().as_str()), "{otherwise}");
    Ok(())
}

fn duration(text: &str) -> Result<Duration, String> {
    let duration = bifrost_source::duration(text)
        .and_then(|span| Duration::try_from(span).ok())
        .filter(|it| !it.is_zero());
    duration.ok_or_else(|| "write a duration such as 30s, 12h, 7d or 2w".into())
}

fn now_ms() -> u64 {
    u64::try_from(jiff::Timestamp::now().as_millisecond()).unwrap_or_default()
}

fn seed() -> anyhow::Result<[u8; 32]> {
    let mut seed = [0; 32];
    getrandom::fill(&mut seed).map_err(|error| anyhow!("the system gives no random bytes: {error}"))?;
    Ok(seed)
}

/// How many policy tests the topology has, if it passes them all.
fn pass_tests(topology: &Topology) -> anyhow::Result<usize> {
    let tested = bifrost_policy::test(topology)?;
    if tested.failures().has_errors() { Err(tested.failures().into()) } else { Ok(tested.tests.len()) }
}
