//! The root key's file, and the writing of files that hold secrets.

use std::{os::unix::fs::PermissionsExt, path::Path};

use anyhow::Context;
use bifrost_host::files;
use bifrost_source::{Diagnostic, Source};
use bifrost_sync::Root;

pub fn read(path: &Path) -> Result<Root, Diagnostic> {
    const HELP: &str = "name the file that `bifrost init` made with --key";
    let source = Source::read(path, 4096).map_err(|error| error.help(HELP))?;
    let root = Root::from_text(source.text.trim())
        .map_err(|error| Diagnostic::in_file(source.name, error.to_string()).help(HELP))?;
    if path.metadata().is_ok_and(|file| file.permissions().mode() & 0o077 != 0) {
        eprintln!("warning: other users can read {0}: run `chmod 600 {0}`", path.display());
    }
    Ok(root)
}

/// Makes a new key, and never overwrites one.
pub fn create(path: &Path) -> anyhow::Result<Root> {
    let root = Root::from_seed(super::seed()?);
    files::create(path, format!("{}\n", root.to_text().trim_end()).as_bytes())
        .with_context(|| format!("cannot make {}", path.display()))?;
    Ok(root)
}

/// Replaces a file whole or not at all, with one that only its owner can read.
pub fn replace_private(path: &Path, bytes: &[u8]) -> anyhow::Result<()> {
    files::replace(path, bytes).with_context(|| format!("cannot write {}", path.display()))
}
