//! Plays stories on real agents: a topology's tests, or its `scenario.txt`.

mod agents;
mod appliance;
mod commands;
mod packets;
mod settle;
mod shell;
mod site;
mod stand_ins;

use std::io;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::Instant;

use anyhow::Result;
use bifrost_policy::story::{Player, Reader, Report, Verdict};
use bifrost_policy::{Layout, START};
use bifrost_topology::Topology;

use self::site::RealSite;
use self::stand_ins::Staged;
use crate::outline::Outline;
use crate::plan::Plan;
use crate::stage::{Line, Stage};
use crate::{Options, Testnet, wait};

/// Plays each test in these files on a testnet of its own, and announces each verdict as it comes.
pub fn test(
    topology: &Topology,
    paths: &[PathBuf],
    options: &Options,
    announce: &mut dyn FnMut(&Verdict) -> io::Result<()>,
) -> Result<Report> {
    let (layout, plan) = (Rc::new(Layout::new(topology)?), Plan::new(&Outline::load(topology.path())?)?);
    let files = Reader { layout: layout.clone(), hosts: Some(&plan) }.tests(paths)?;
    let staged = Staged::new(topology)?;
    let mut report = Report::default();
    for (file, story) in files.iter().flat_map(|file| file.stories.iter().map(move |story| (file, story))) {
        let start = story.start.map_or_else(|| layout.instant(START), Ok).map_err(anyhow::Error::msg)?;
        let net = Testnet::up(&staged.file, &Options { start: false, ..options.clone() })?;
        let mut silent = |_| {};
        let site =
            RealSite::for_test(Stage { net: &net, narrate: &mut silent }, &staged, layout.clone(), start)?;
        let failure = Player::new(site).play(file, story).err();
        wait::check_interrupt()?;
        let verdict = Verdict::new(file, story, failure);
        announce(&verdict)?;
        report.tests.push(verdict);
    }
    Ok(report)
}

/// Brings up `folder`'s `topology.toml`, plays its `scenario.txt`, and takes it down.
pub fn scenario(folder: &Path, options: &Options, narrate: &mut dyn FnMut(Line)) -> Result<()> {
    let topology = Topology::load(folder.join("topology.toml"))?;
    let (layout, plan) = (Rc::new(Layout::new(&topology)?), Plan::new(&Outline::load(topology.path())?)?);
    let file =
        Reader { layout: layout.clone(), hosts: Some(&plan) }.scenario(&folder.join("scenario.txt"))?;
    narrate(Line::Step { text: format!("{} comes up", topology.path().display()) });
    let began = Instant::now();
    let net = Testnet::up(topology.path(), options)?;
    let mut stage = Stage { net: &net, narrate };
    stage.came_up(began)?;
    let staged = Staged::unchanged(&topology);
    let mut player = Player::new(RealSite::for_scenario(stage, &staged, layout));
    Ok(file.stories.iter().try_for_each(|story| player.play(&file, story))?)
}
