//! `match`, `test` and `verify`: trying patterns and policy without an agent.

mod matches;
mod test;
mod verify;

use std::process::ExitCode;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Run a site's policy tests, in virtual time or on a testnet.
    Test(test::Call),
    /// Search the states that a site can reach for one that breaks an invariant.
    Verify(verify::Call),
    /// Find a pattern in a graph file, and print the matches as JSON.
    Match(matches::Call),
}

pub fn run(command: Command, json: bool) -> anyhow::Result<ExitCode> {
    let passed = match command {
        Command::Test(call) => match test::run(&call, json) {
            Err(_) if bifrost_testnet::interrupted() => return Ok(crate::testnet::after_interrupt()),
            outcome => outcome?,
        },
        Command::Verify(call) => verify::run(call, json)?,
        Command::Match(call) => matches::run(&call).map(|()| true)?,
    };
    Ok(if passed { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
