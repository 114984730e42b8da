//! `bifrost test`: runs a site's policy tests.

use std::{io::Write, path::PathBuf};

use bifrost_policy::story::{Verdict, files_beside};
use bifrost_source::Diagnostic;
use bifrost_topology::Topology;
use serde_json::json;

use crate::testnet::Hosts;

#[derive(clap::Args)]
#[command(mut_arg("driver", |driver| driver.requires("testnet")))]
pub struct Call {
    /// The site's topology file.
    #[arg(default_value = "topology.toml")]
    topology: PathBuf,
    /// Test files to run, instead of every `*.tests` beside the topology.
    files: Vec<PathBuf>,
    /// Play each test on real agents, and check apertures with packets.
    #[arg(long)]
    testnet: bool,
    #[command(flatten)]
    hosts: Hosts,
}

pub fn run(call: &Call, json: bool) -> anyhow::Result<bool> {
    let topology = Topology::load(&call.topology)?;
    let files = if call.files.is_empty() { files_beside(&topology)? } else { call.files.clone() };
    let mut out = std::io::stdout();
    let mut announce = |test: &Verdict| match (json, &test.failure) {
        (true, _) => Ok(()),
        (false, None) => writeln!(out, "ok    {}", test.name),
        (false, Some(_)) => writeln!(out, "FAIL  {}", test.name),
    };
    let report = if call.testnet {
        bifrost_testnet::catch_interrupts()?;
        bifrost_testnet::story::test(&topology, &files, &call.hosts.passing("test")?, &mut announce)?
    } else {
        let report = bifrost_policy::test_files(&topology, &files)?;
        report.tests.iter().try_for_each(announce)?;
        report
    };
    for why in report.skipped.iter().filter_map(|test| test.failure.as_ref()) {
        eprintln!("{why}");
    }
    if report.tests.is_empty() {
        let fault = |cause| Diagnostic::in_file(call.topology.display().to_string(), cause);
        let remedy = "write some in a file such as policy.tests beside it: see docs/policy-tests.md";
        return Err(match report.skipped.len() {
            0 => fault("there are no tests").help(remedy).into(),
            _ => fault("every test was skipped").into(),
        });
    }
    let failures = report.failures();
    let (passed, failed) = (report.tests.len() - failures.0.len(), failures.0.len());
    if json {
        let (tests, skipped) = (report.tests, report.skipped);
        writeln!(out, "{}", json!({"passed": passed, "failed": failed, "tests": tests, "skipped": skipped}))?;
        return Ok(failed == 0);
    }
    if failed > 0 {
        eprintln!("\n{failures}\n");
    }
    match report.skipped.len() {
        0 => writeln!(out, "{passed} passed, {failed} failed")?,
        skipped => writeln!(out, "{passed} passed, {failed} failed, {skipped} skipped")?,
    }
    Ok(failed == 0)
}
