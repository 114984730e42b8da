//! The sites of a testnet, each with a root key of its own: the topology's, and each `[sites.NAME]` that has a
//! `NAME.toml` beside it.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use bifrost_source::Source;
use serde::Deserialize;

use crate::folder::Folder;
use crate::tools;

pub(crate) const LARGEST_TOPOLOGY: u64 = 8 << 20;
const LARGEST_COPY: u64 = 256 << 20;

/// What a topology says of sites.
#[derive(Deserialize)]
struct Heading {
    domain: String,
    #[serde(default)]
    sites: BTreeMap<String, Named>,
}

#[derive(Deserialize)]
struct Named {
    key: String,
    domain: String,
}

/// The topology files of the other sites.
pub(crate) fn others(topology: &Path) -> Result<Vec<PathBuf>> {
    let names = read(topology)?.1.sites.into_keys().filter(|name| !name.contains('/'));
    Ok(names
        .map(|name| topology.with_file_name(format!("{name}.toml")))
        .filter(|file| file.is_file())
        .collect())
}

/// Makes each site's root key, and invites all its agents.
pub(crate) fn invite(folder: &Folder, topology: &Path, root_key: &Path) -> Result<()> {
    let mut sites = vec![(topology.to_owned(), root_key.to_owned())];
    for other in others(topology)? {
        let key = folder.file(&format!("root-{}.key", other.file_stem().unwrap_or_default().display()));
        sites.push((other, key));
    }
    let mut keys = BTreeMap::new();
    for (file, key) in &sites {
        let public = tools::run(Command::new(folder.binary()).args(["init", "--key-only"]).arg(key), "")?;
        keys.insert(read(file)?.1.domain, public.trim().to_owned());
    }
    if sites.len() > 1 {
        let copy = working_copy(folder, &fs::canonicalize(topology)?.with_file_name(""))?;
        for (file, _) in &mut sites {
            *file = copy.join(file.file_name().unwrap_or_default());
            introduce(file, &keys)?;
        }
    }
    for (file, key) in &sites {
        let mut invite = Command::new(folder.binary());
        invite.args(["invite", "--all", "--untested", "--topology"]).arg(file).arg("--key").arg(key);
        tools::run(invite.arg("-o").arg(folder.file("invitations")), "")?;
    }
    Ok(())
}

/// The testnet's own copy of the topology's folder, which is made at the first call.
pub(crate) fn working_copy(folder: &Folder, original: &Path) -> Result<PathBuf> {
    let site = folder.file("site");
    if !site.exists() {
        copy(original, &site)?;
    }
    Ok(site)
}

/// Copies a site's folder to one that does not exist yet.
pub(crate) fn copy(original: &Path, copy: &Path) -> Result<()> {
    let mut budget = LARGEST_COPY;
    copy_tree(original, copy, &mut budget).with_context(|| format!("cannot copy {}", original.display()))
}

fn copy_tree(from: &Path, to: &Path, budget: &mut u64) -> Result<()> {
    fs::create_dir(to)?;
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        let (path, name) = (entry.path(), entry.file_name());
        let Ok(found) = path.metadata() else { continue };
        if name.as_encoded_bytes().starts_with(b".") {
            continue;
        }
        *budget = (budget.checked_sub(found.len().max(4096)))
            .context("it holds more than 256 MiB: give the topology a folder of its own")?;
        if found.is_dir() {
            copy_tree(&path, &to.join(name), budget)?;
        } else if found.is_file() {
            fs::write(to.join(&name), fs::read(&path)?)?;
        }
    }
    Ok(())
}

/// Puts the keys that the testnet made, by domain, in place of those that a file gives for other sites.
fn introduce(file: &Path, keys: &BTreeMap<String, String>) -> Result<()> {
    let (mut text, heading) = read(file)?;
    for (name, site) in heading.sites {
        if let Some(key) = keys.get(&site.domain) {
            ensure!(text.contains(&site.key), "give `sites.{name}` a `key` that no other site has");
            text = text.replace(&site.key, key);
        }
    }
    Ok(fs::write(file, text)?)
}

fn read(file: &Path) -> Result<(String, Heading)> {
    let text = Source::read(file, LARGEST_TOPOLOGY)?.text;
    let heading =
        toml::from_str(&text).with_context(|| format!("cannot read the sites of {}", file.display()))?;
    Ok((text, heading))
}
