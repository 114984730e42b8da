//! Passwords and tokens. They stay in files on the agent's machine, and are read at each use.

use std::path::Path;

use anyhow::{Result, ensure};
use bifrost_host::files::read_text;
use sha2::{Digest, Sha256};

pub const REMEDY: &str = "put the file on this agent's machine; a relative path starts from its state folder";

/// A file's first line, which must not be empty.
pub fn line(path: &Path) -> Result<String> {
    let line = read_text(path)?.lines().next().unwrap_or_default().to_owned();
    ensure!(!line.is_empty(), "{} is empty", path.display());
    Ok(line)
}

/// The lines of a token file: `TOKEN`, or `NAME TOKEN` for a token that speaks for one user or sensor.
pub struct Tokens(Vec<(Option<String>, [u8; 32])>);

impl Tokens {
    pub fn read(path: &Path) -> Result<Self> {
        let text = read_text(path)?;
        let lines = text.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#'));
        let tokens = lines.map(|line| match line.rsplit_once(char::is_whitespace) {
            Some((name, token)) => (Some(name.trim().to_owned()), Sha256::digest(token).into()),
            None => (None, Sha256::digest(line).into()),
        });
        let tokens: Vec<_> = tokens.collect();
        ensure!(!tokens.is_empty(), "{} has no token", path.display());
        Ok(Self(tokens))
    }

    /// For a valid token, the name that it is bound to. Hashes are compared, so timing tells nothing of it.
    pub fn holder(self, token: &str) -> Option<Option<String>> {
        let hash: [u8; 32] = Sha256::digest(token).into();
        self.0.into_iter().find(|(_, known)| *known == hash).map(|(name, _)| name)
    }
}
