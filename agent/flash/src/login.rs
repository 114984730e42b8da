//! The operator's account on a Pi: a user name, and public SSH keys.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use bifrost_source::{Diagnostic, Source};
use data_encoding::BASE64;

const HELP: &str = "name a public key, such as ~/.ssh/id_ed25519.pub, with --ssh-key";
/// The agent's own user, and those of a stock system, which the installer would refuse.
const TAKEN: &str = "avahi backup bifrost bin daemon dhcpcd dnsmasq games gnats irc list lp mail man messagebus news \
    nobody polkitd proxy root rpi-first-boot-wizard sshd statd sync sys tss uucp uuidd www-data";
/// The kinds of key that a stock `sshd` takes from `authorized_keys`.
const KINDS: [&str; 7] = [
    "ssh-ed25519",
    "ssh-rsa",
    "ecdsa-sha2-nistp256",
    "ecdsa-sha2-nistp384",
    "ecdsa-sha2-nistp521",
    "sk-ssh-ed25519@openssh.com",
    "sk-ecdsa-sha2-nistp256@openssh.com",
];

/// A user who logs in by key alone, and may use `sudo`.
pub struct Login {
    pub(crate) user: String,
    pub(crate) authorized_keys: String,
}

impl Login {
    /// Reads every key in these files. A private key is refused.
    pub fn read(user: &str, files: &[PathBuf]) -> Result<Self> {
        let plain = |letter: char| matches!(letter, 'a'..='z' | '0'..='9' | '-' | '_');
        ensure!(
            user.starts_with(|first: char| first.is_ascii_lowercase())
                && user.len() <= 32
                && user.chars().all(plain),
            "{user:?} is no user name: write up to 32 small letters, digits, - and _, with a letter first"
        );
        let is_taken = TAKEN.split(' ').any(|taken| taken == user) || user.starts_with("systemd-");
        ensure!(!is_taken, "the system has its own user `{user}`: choose another with --user");
        ensure!(!files.is_empty(), "no SSH key was found: make one with `ssh-keygen`, or {HELP}");
        let mut authorized_keys = String::new();
        for file in files {
            authorized_keys += &keys(&Source::read(file, 1 << 20)?).map_err(|error| error.help(HELP))?;
        }
        Ok(Self { user: user.to_owned(), authorized_keys })
    }
}

/// No error quotes the file, which may be a secret.
fn keys(source: &Source) -> Result<String, Diagnostic> {
    let refuse = |cause: &str| Diagnostic::in_file(source.name.clone(), cause);
    if source.text.contains("PRIVATE KEY") {
        return Err(refuse("this is a private key, which must stay with you"));
    }
    let lines = source.text.lines().map(str::trim).enumerate();
    let keys = lines.filter(|(_, line)| !line.is_empty() && !line.starts_with('#')).map(|(index, line)| {
        let refuse = |cause: &str| refuse(&format!("line {} is {cause}", index + 1));
        let key = key(line).ok_or_else(|| refuse("not a whole OpenSSH public key"))?;
        let is_taken = key.split(' ').next().is_some_and(|kind| KINDS.contains(&kind));
        is_taken.then_some(key).ok_or_else(|| refuse("a kind of key that the Pi does not take"))
    });
    let keys: String = keys.collect::<Result<_, _>>()?;
    if keys.is_empty() { Err(refuse("it holds no key")) } else { Ok(keys) }
}

/// A key is its type, then counted fields in Base64 of which the first is the type again, then a comment.
fn key(line: &str) -> Option<String> {
    let words: Vec<_> = line.split_whitespace().collect();
    let blob = BASE64.decode(words.get(1)?.as_bytes()).ok()?;
    let (mut rest, mut fields) = (blob.as_slice(), Vec::new());
    while !rest.is_empty() {
        let (length, after) = rest.split_first_chunk()?;
        let (field, after) = after.split_at_checked(u32::from_be_bytes(*length) as usize)?;
        fields.push(field);
        rest = after;
    }
    (fields.len() > 1 && fields[0] == words[0].as_bytes()).then(|| words.join(" ") + "\n")
}
