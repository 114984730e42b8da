//! Plays a site's tests in virtual time.

use std::{path::PathBuf, rc::Rc};

use bifrost_source::Diagnostics;
use bifrost_topology::Topology;

use crate::layout::{Layout, START};
use crate::site::VirtualSite;
use crate::story::{Player, Reader, Report, Verdict, files_beside};

/// Runs the `*.tests` files in the topology's folder, if there are any. An error is a fault in those files.
pub fn test(topology: &Topology) -> Result<Report, Diagnostics> {
    test_files(topology, &files_beside(topology)?)
}

/// Runs the tests in these files.
pub fn test_files(topology: &Topology, paths: &[PathBuf]) -> Result<Report, Diagnostics> {
    let layout = Rc::new(Layout::new(topology)?);
    let mut report = Report::default();
    for file in (Reader { layout: layout.clone(), hosts: None }).tests(paths)? {
        for story in &file.stories {
            if let Some(line) = story.needs_hosts() {
                let why = file
                    .source
                    .error(line, format!("`{}` is skipped, as this step needs real hosts", story.name));
                let why = why.help("run it with `bifrost test --testnet`").warning();
                report.skipped.push(Verdict::new(&file, story, Some(why)));
                continue;
            }
            let blame = |cause| file.source.error(story.at.clone(), cause);
            let start = story.start.map_or_else(|| layout.instant(START), Ok).map_err(blame)?;
            let site = VirtualSite::start(layout.clone(), start).map_err(|failure| blame(failure.cause))?;
            report.tests.push(Verdict::new(&file, story, Player::new(site).play(&file, story).err()));
        }
    }
    Ok(report)
}
