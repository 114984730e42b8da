//! The steps that need real hosts: commands, packets and appliances. Their words are split as a shell's are.

use std::collections::BTreeSet;

use bifrost_source::nearest;
use serde_json::Value;

use crate::layout::Unknown;

const FORMS: [&str; 16] = [
    "step TEXT",
    "bifrost PLACE ARGUMENT...",
    "exec HOST PROGRAM ARGUMENT...",
    "sync",
    "reaches DEVICE DEVICE PORT",
    "shut DEVICE DEVICE PORT",
    "finds DEVICE DEVICE",
    "nxdomain DEVICE DEVICE",
    "has DEVICE KEY=VALUE",
    "appliance DEVICE PORT",
    "told DEVICE TEXT",
    "untold DEVICE TEXT",
    "replace DEVICE MAC",
    "shell COMMANDS",
    "check TEXT: COMMANDS",
    "await TEXT: COMMANDS",
];

/// A step that is for a testnet. The fields are in the order in which docs/testnet.md writes them.
#[derive(Clone, Debug, PartialEq)]
#[expect(missing_docs, reason = "they are the steps' own words")]
pub enum Command {
    Heading(String),
    Bifrost(String, Vec<String>),
    Exec(String, Vec<String>),
    Sync,
    Reaches(String, String, u16),
    Shut(String, String, u16),
    Finds(String, String),
    Nxdomain(String, String),
    Has(String, String, Value),
    Appliance(String, u16),
    Told(String, String),
    Untold(String, String),
    Replace(String, String),
    Shell(String),
    Check(String, String),
    Await(String, String),
    Apply,
}

/// What a path must name on a testnet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Host {
    /// Any host.
    Any,
    /// The host of an agent.
    Agent,
    /// The host of a device.
    Device,
    /// A cable that can be cut.
    Link,
}

/// The names that a testnet has.
pub trait Hosts {
    /// Says why `path` does not name one of this kind.
    fn check(&self, kind: Host, path: &str) -> Result<(), String>;
}

/// The command on this line, or why it is wrong. None if the line does not begin with a command's verb.
pub(super) fn read(
    line: &str,
    hosts: Option<&dyn Hosts>,
    appliances: &mut BTreeSet<String>,
) -> Option<Result<Command, String>> {
    let (verb, rest) = line.split_once(char::is_whitespace).unwrap_or((line, ""));
    let (misshapen, rest) = (format!("expected `{}`", form(verb)?), rest.trim());
    let named = || rest.split_once(": ").map(|(text, commands)| (text.into(), commands.into()));
    let command = match verb {
        "step" => (!rest.is_empty()).then(|| Command::Heading(rest.into())),
        "shell" => (!rest.is_empty()).then(|| Command::Shell(rest.into())),
        "check" => named().map(|(text, commands)| Command::Check(text, commands)),
        "await" => named().map(|(text, commands)| Command::Await(text, commands)),
        _ => match with_words(line, hosts, appliances) {
            Ok(command) => command,
            Err(cause) => return Some(Err(cause)),
        },
    };
    Some(command.ok_or(misshapen))
}

/// None if the words do not fit their verb.
fn with_words(
    line: &str,
    hosts: Option<&dyn Hosts>,
    appliances: &mut BTreeSet<String>,
) -> Result<Option<Command>, String> {
    let owned = split(line).ok_or("a quotation mark is not closed")?;
    let words: Vec<_> = owned.iter().map(String::as_str).collect();
    let port = |text: &str| text.parse().ok().filter(|port| *port > 0).ok_or(format!("`{text}` is no port"));
    let host =
        |kind, path: &str| hosts.map_or(Ok(()), |hosts| hosts.check(kind, path)).map(|()| path.to_owned());
    let device = |path| host(Host::Device, path);
    Ok(Some(match words[..] {
        ["appliance", path, _] if !appliances.insert(path.into()) => {
            return Err(format!("`{path}` is an appliance already"));
        }
        ["told" | "untold", path, _] if !appliances.contains(path) => {
            return Err(format!("nothing listens there: put `appliance {path} PORT` before this"));
        }
        ["bifrost", place, _, ..] => Command::Bifrost(host(Host::Agent, place)?, owned[2..].to_vec()),
        ["exec", path, _, ..] => Command::Exec(host(Host::Any, path)?, owned[2..].to_vec()),
        ["sync"] => Command::Sync,
        ["reaches", from, to, number] => Command::Reaches(device(from)?, device(to)?, port(number)?),
        ["shut", from, to, number] => Command::Shut(device(from)?, device(to)?, port(number)?),
        ["finds", from, to] => Command::Finds(device(from)?, device(to)?),
        ["nxdomain", from, to] => Command::Nxdomain(device(from)?, device(to)?),
        ["has", path, pair] if let Some((key, value)) = pair.split_once('=') => Command::Has(
            device(path)?,
            key.to_owned(),
            serde_json::from_str(value).unwrap_or_else(|_| value.into()),
        ),
        ["appliance", path, number] => Command::Appliance(device(path)?, port(number)?),
        ["told", path, text] => Command::Told(device(path)?, text.into()),
        ["untold", path, text] => Command::Untold(device(path)?, text.into()),
        ["replace", path, mac] => Command::Replace(device(path)?, mac.into()),
        _ => return Ok(None),
    }))
}

/// Into words. Single or double quotation marks keep spaces in one.
pub(super) fn split(line: &str) -> Option<Vec<String>> {
    let (mut words, mut word, mut quote) = (Vec::new(), None::<String>, None);
    for letter in line.chars() {
        match quote {
            Some(mark) if letter == mark => quote = None,
            None if letter.is_whitespace() => words.extend(word.take()),
            None if letter == '"' || letter == '\'' => {
                (quote, word) = (Some(letter), Some(word.unwrap_or_default()))
            }
            _ => word.get_or_insert_default().push(letter),
        }
    }
    words.extend(word);
    quote.is_none().then_some(words)
}

/// The error for a word that is neither one of `steps` nor a command's verb.
pub(super) fn unknown(word: &str, steps: &[&str]) -> Unknown {
    let verbs = FORMS.iter().filter_map(|form| form.split(' ').next());
    let remedy = match nearest(word, steps.iter().copied().chain(verbs)) {
        Some(near) => {
            form(near).map_or(format!("did you mean `{near}`?"), |form| format!("expected `{form}`"))
        }
        None => "docs/policy-tests.md lists the steps, and docs/testnet.md those for real hosts".into(),
    };
    Unknown(format!("there is no step `{word}`"), remedy)
}

fn form(verb: &str) -> Option<&'static str> {
    FORMS.into_iter().find(|form| form.split(' ').next() == Some(verb))
}
