//! Plays the steps that only real hosts can: commands, packets and appliances.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::path::Path;

use anyhow::{Context, Result, anyhow};
use bifrost_policy::story::Command;

use super::appliance::Appliance;
use super::shell::Shell;
use crate::stage::{Device, SILENCE, Stage};
use crate::{Answer, Echo, Testnet, tools, wait};

pub(super) struct Commands<'a> {
    pub stage: Stage<'a>,
    pub shell: Shell<'a>,
    pub echoes: BTreeMap<(String, u16), Echo>,
    pub appliances: BTreeMap<String, Appliance>,
}

impl Commands<'_> {
    pub fn play(&mut self, command: &Command) -> Result<()> {
        let Self { stage, shell, echoes, appliances } = self;
        let net = stage.net;
        let device = |path| Device::new(net, path);
        let words = |words: &[String]| words.join(" ");
        match command {
            Command::Heading(text) => stage.step(text),
            Command::Bifrost(place, arguments) => {
                net.bifrost(place, &arguments.iter().map(String::as_str).collect::<Vec<_>>()).map(drop)
            }
            Command::Exec(host, command) => {
                tools::run(net.command(host, &[]).args(command), "")?;
                stage.check(format!("`{}` succeeds on {host}", words(command)), true)
            }
            Command::Sync => {
                net.wait_in_sync().and_then(|()| stage.check("every running agent is in sync", true))
            }
            Command::Reaches(from, to, port) => {
                if let Entry::Vacant(free) = echoes.entry((to.clone(), *port)) {
                    free.insert(net.echo(to, *port)?);
                }
                stage.reaches(
                    &format!("{from} reaches {to} on port {port}"),
                    &device(from)?,
                    device(to)?.port(*port),
                )
            }
            Command::Shut(from, to, port) => stage.shut(
                &format!("no packet from {from} reaches {to} on port {port}"),
                &device(from)?,
                &device(to)?,
                *port,
            ),
            Command::Finds(from, to) => {
                let to = device(to)?;
                stage.finds(&format!("{from} resolves {}", to.name), &device(from)?, &to)
            }
            Command::Nxdomain(from, to) => {
                let name = device(to)?.name;
                let text = format!("for {from}, {name} is NXDOMAIN");
                stage.eventually(&text, |net| Ok(net.resolve(from, &name)? == Answer::NoSuchName))
            }
            Command::Has(path, key, value) => {
                let device = device(path)?;
                stage.eventually(&format!("{path} has {key} = {value}"), |net| {
                    Ok(device.property(net, key)? == *value)
                })
            }
            Command::Appliance(path, port) => {
                appliances.insert(path.clone(), Appliance::new(net.listen(path, *port)?)?);
                Ok(())
            }
            Command::Told(path, text) => {
                let latest = || appliances[path].latest();
                stage
                    .eventually(&format!("{path} is told `{text}`"), |_| Ok(latest().contains(text)))
                    .map_err(|error| anyhow!("{error:#}: its latest request was `{}`", latest()))
            }
            Command::Untold(path, text) => {
                let told = wait::within(SILENCE, || Ok(appliances[path].latest().contains(text)))?;
                stage.check(format!("{path} is not told `{text}`"), !told)
            }
            Command::Replace(path, mac) => {
                tools::run(
                    &mut net.command(path, &["ip", "link", "set", "dev", "eth0", "address", mac]),
                    "",
                )?;
                appliances.get(path).inspect(|appliance| appliance.forget());
                // New hardware speaks when it is plugged in, which is how its gateway learns of it.
                if let Some(gateway) = net.host(path)?.resolver {
                    net.udp(path, 0)?.send_to(&[], (gateway, 9))?;
                }
                Ok(())
            }
            Command::Shell(commands) => shell.run(commands),
            Command::Check(text, commands) => {
                shell.run(commands).with_context(|| format!("it is not so that {text}"))?;
                stage.check(text, true)
            }
            Command::Await(text, commands) => {
                let mut last = Ok(());
                let held = stage.eventually(text, |_| {
                    last = shell.run(commands);
                    Ok(last.is_ok())
                });
                held.or_else(|error| last.context(error.to_string()).and(Err(error)))
            }
            Command::Apply => {
                roll_out(net, &shell.copy()?.join("topology.toml"), "60s")?;
                stage.check("every agent takes the changed topology", true)
            }
        }
    }
}

/// Runs `bifrost apply` on the host of the first agent that is running, and waits this long for the others.
pub(super) fn roll_out(net: &Testnet, topology: &Path, patience: &str) -> Result<()> {
    let agents = net.agents()?;
    let agent = agents.iter().find(|agent| agent.running).context("no agent is running")?;
    let files = [topology.to_owned(), net.root_key(), net.address_book()];
    let [topology, key, book] = files.each_ref().map(|file| file.to_string_lossy());
    let words = [
        "apply",
        "--yes",
        "--wait",
        patience,
        "--topology",
        &topology,
        "--key",
        &key,
        "--address-book",
        &book,
    ];
    net.bifrost(&agent.path, &words).map(drop)
}
