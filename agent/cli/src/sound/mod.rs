//! `bifrost sound`: proof that a device can hear a room.

mod answer;
mod audio;
mod challenge;

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use bifrost_sound::{Key, Verdict};
use bifrost_source::{Diagnostic, Source};
use serde_json::json;

const PORT: u16 = 7421;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Prove by a near-ultrasonic challenge that a device is in a room.
    #[command(subcommand)]
    Sound(Action),
}

#[derive(clap::Subcommand)]
pub enum Action {
    /// Print a device's public key, for its owner's `sound_key`. The secret one is made if it is missing.
    Key {
        /// The secret key's file.
        file: PathBuf,
    },
    /// On a room's agent: play challenges, and set `heard` on whoever answers in time.
    Challenge(challenge::Challenger),
    /// On a device: listen for a challenge, and send the room a signature of it.
    Answer(answer::Answerer),
}

pub fn run(Command::Sound(action): Command, json: bool) -> Result<ExitCode> {
    match action {
        Action::Key { file } => {
            let key = if file.exists() { read_key(&file)? } else { make_key(&file)? }.public().to_string();
            println!("{}", if json { json!({ "sound_key": key }).to_string() } else { key });
        }
        Action::Challenge(challenger) => challenger.run(json)?,
        Action::Answer(answerer) => answerer.run(json)?,
    }
    Ok(ExitCode::SUCCESS)
}

fn read_key(file: &Path) -> Result<Key, Diagnostic> {
    const HELP: &str = "name a file that `bifrost sound key` made";
    let source = Source::read(file, 4096).map_err(|error| error.help(HELP))?;
    Key::from_text(&source.text)
        .ok_or_else(|| Diagnostic::in_file(source.name, "this is no sound key").help(HELP))
}

fn make_key(file: &Path) -> Result<Key> {
    let key = Key::from_seed(random()?);
    bifrost_host::files::create(file, key.to_text().as_bytes())
        .with_context(|| format!("cannot make {}", file.display()))?;
    Ok(key)
}

fn random<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).map_err(|error| anyhow!("the system gives no random bytes: {error}"))?;
    Ok(bytes)
}

fn word(verdict: Verdict) -> &'static str {
    match verdict {
        Verdict::Proved => "proved",
        Verdict::Late => "late",
        Verdict::Wrong => "wrong",
        Verdict::Stranger => "stranger",
    }
}

fn duration(text: &str) -> Result<Duration, &'static str> {
    let duration = bifrost_source::duration(text).and_then(|it| Duration::try_from(it).ok());
    duration.filter(|it| it.as_secs() <= 86_400).ok_or("write a duration of up to 24h, such as 500ms or 30s")
}
