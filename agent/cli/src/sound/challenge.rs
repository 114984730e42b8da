//! `bifrost sound challenge`: the room's side. It is a client of the agent, like `set`.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{SocketAddr, UdpSocket};
use std::sync::mpsc::{Receiver, sync_channel};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use bifrost_bigraph::GraphFile;
use bifrost_runtime::report::Status;
use bifrost_runtime::rpc::Client;
use bifrost_sound::{Answer, Challenge, LENGTH, PublicKey, Rate, Round, Verdict, modulate};
use jiff::Timestamp;
use serde_json::json;

use super::audio::Audio;
use crate::agent::Socket;

#[derive(clap::Args)]
pub struct Challenger {
    /// How soon after the sound's end an answer must come.
    #[arg(long, default_value = "1s", value_name = "DURATION", value_parser = super::duration)]
    within: Duration,
    /// The silence from then until the next challenge.
    #[arg(long, default_value = "20s", value_name = "DURATION", value_parser = super::duration)]
    rest: Duration,
    /// Play one challenge, end when everyone with a key has answered, and fail if nobody proved anything.
    #[arg(long)]
    once: bool,
    /// Its level, in percent of the device's full scale. Use the least that fills the room.
    #[arg(long, default_value = "25", value_name = "PERCENT", value_parser = clap::value_parser!(u8).range(1..=100))]
    volume: u8,
    /// Where to take answers [default: the room's gateway, port 7421]
    #[arg(long, value_name = "ADDRESS:PORT")]
    listen: Option<SocketAddr>,
    #[command(flatten)]
    audio: Audio,
    #[command(flatten)]
    agent: Socket,
}

struct Arrival {
    answer: Answer,
    at: Instant,
    socket: usize,
    from: SocketAddr,
}

/// The sockets on which answers come.
struct Ears {
    sockets: Vec<UdpSocket>,
    arrivals: Receiver<Arrival>,
}

impl Challenger {
    pub fn run(self, json: bool) -> Result<()> {
        let agent = self.agent.connect()?;
        let Status { name, room, .. } = serde_json::from_str(&agent.status()?)?;
        let gateway = room.gateway.iter().map(|address| SocketAddr::new(*address, super::PORT));
        let ears = Ears::open(&self.listen.map_or_else(|| gateway.collect(), |address| vec![address]))?;
        loop {
            let keys = keys(&agent)?;
            if self.once {
                ensure!(!keys.is_empty(), "nobody here has a `sound_key`: `bifrost sound key` makes one");
                ensure!(self.round(&agent, &name, &keys, &ears, json)?, "nobody proved that they heard it");
                return Ok(());
            } else if keys.is_empty() {
                thread::sleep(Duration::from_secs(1));
            } else {
                self.round(&agent, &name, &keys, &ears, json)?;
            }
        }
    }

    /// Whether anyone proved that they heard.
    fn round(
        &self,
        agent: &Client,
        room: &str,
        keys: &BTreeMap<PublicKey, String>,
        ears: &Ears,
        json: bool,
    ) -> Result<bool> {
        let challenge = Challenge(u64::from_be_bytes(super::random()?));
        let round = Round { room: room.to_owned(), challenge, deadline: LENGTH + self.within };
        let mut sound = modulate(challenge, Rate::USUAL);
        sound.iter_mut().for_each(|sample| *sample *= f32::from(self.volume) / 100.0);
        // The proof dates from the sound, so that sending an answer again gains nothing.
        let (began, heard) =
            (Instant::now(), [("heard".to_owned(), json!({ "time": Timestamp::now() }).to_string())]);
        self.audio.play(&sound)?;

        let end = began + round.deadline + self.rest;
        let (mut answered, mut proved) = (BTreeSet::new(), BTreeSet::new());
        while let Some(arrival) = ears.next(end) {
            let (key, node) = (arrival.answer.key, keys.get(&arrival.answer.key));
            let mut verdict = match node {
                Some(_) => round.judge(&arrival.answer, arrival.at.saturating_duration_since(began)),
                None => Verdict::Stranger,
            };
            if let Some(node) = node {
                let proves = verdict == Verdict::Proved && !proved.contains(&key);
                if proves && let Err(cause) = agent.set(node, &heard) {
                    // They may have left since the sound began.
                    eprintln!("warning: cannot record that {node} heard: {cause:#}");
                    verdict = Verdict::Stranger;
                } else if proves {
                    proved.insert(key);
                }
                if answered.insert(key) || proves {
                    self.report(node, verdict, json);
                }
            }
            // A device that gets no reply asks again.
            let _ = ears.sockets[arrival.socket].send_to(&verdict.to_bytes(), arrival.from);
            if self.once && answered.len() == keys.len() {
                break;
            }
        }
        Ok(!proved.is_empty())
    }

    fn report(&self, node: &str, verdict: Verdict, json: bool) {
        let verdict = super::word(verdict);
        let line = if json {
            json!({ "node": node, "verdict": verdict }).to_string()
        } else {
            format!("{node}: {verdict}")
        };
        if self.audio.is_pipe() { eprintln!("{line}") } else { println!("{line}") }
    }
}

impl Ears {
    fn open(addresses: &[SocketAddr]) -> Result<Self> {
        ensure!(!addresses.is_empty(), "this agent has no `lan` on which to take answers: give --listen");
        let (sender, arrivals) = sync_channel(256);
        let mut sockets = Vec::new();
        for (socket, address) in addresses.iter().enumerate() {
            let bound =
                UdpSocket::bind(address).with_context(|| format!("cannot take answers on {address}"))?;
            sockets.push(bound.try_clone()?);
            let sender = sender.clone();
            // A thread of its own times each answer as it comes, even while the sound plays.
            thread::spawn(move || {
                let mut bytes = [0; 128];
                while let Ok((length, from)) = bound.recv_from(&mut bytes) {
                    if let Some(answer) = Answer::from_bytes(&bytes[..length]) {
                        let _ = sender.try_send(Arrival { answer, at: Instant::now(), socket, from });
                    }
                }
            });
        }
        Ok(Self { sockets, arrivals })
    }

    fn next(&self, end: Instant) -> Option<Arrival> {
        self.arrivals
            .recv_timeout(end.saturating_duration_since(Instant::now()))
            .ok()
            .filter(|it| it.at <= end)
    }
}

/// The id of each node of the agent's own that has a `sound_key`.
fn keys(agent: &Client) -> Result<BTreeMap<PublicKey, String>> {
    let graph: GraphFile = serde_json::from_str(&agent.tree()?)?;
    let mut keys = BTreeMap::new();
    // Parents come first, and what other agents show stands under a `Net`.
    let mut far = std::collections::BTreeSet::new();
    for node in graph.nodes {
        if node.parent.as_ref().map_or(node.control == "Net", |parent| far.contains(parent)) {
            far.insert(node.id);
            continue;
        }
        let Some(written) = node.props.get("sound_key") else { continue };
        match written.as_str().and_then(PublicKey::from_text) {
            None => {
                eprintln!("warning: the `sound_key` of {} is not what `bifrost sound key` prints", node.id)
            }
            Some(key) => {
                if let Some(other) = keys.insert(key, node.id.clone()) {
                    eprintln!("warning: {other} has the `sound_key` of {}, and can prove nothing", node.id);
                }
            }
        }
    }
    Ok(keys)
}
