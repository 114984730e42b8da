//! What a test needs and a testnet lacks: sensors, devices that answer, and partners who want to meet.
//!
//! Virtual time takes all three for granted, so real agents must be given them for a story to mean the same.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, DirBuilder, File};
use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddr};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use bifrost_policy::Layout;
use bifrost_policy::story::{Fault, Faults};
use bifrost_source::Source;
use bifrost_topology::effects::DeviceEffect;
use bifrost_topology::{OuterKind, Topology};
use tempfile::TempDir;
use toml::{Table, Value};

use super::appliance::Appliance;
use crate::{Testnet, sites};

/// Where each agent takes its sources' heartbeats.
const LISTEN: (Ipv4Addr, u16) = (Ipv4Addr::LOCALHOST, 18083);
const TOKEN_FILE: &str = "story-token";
/// A silence is noticed within seconds, and a loaded machine still has several beats in that time.
const HEARTBEAT: &str = "4s";
const BEAT: Duration = Duration::from_millis(500);
const PARTNER_RULES: &str = "stand-in.rules";

/// The topology that real agents are given.
pub(super) struct Staged {
    /// The folder of the user's topology.
    pub original: PathBuf,
    /// The topology's file: the user's own, unless it had to be changed.
    pub file: PathBuf,
    _copy: Option<TempDir>,
}

impl Staged {
    pub fn unchanged(topology: &Topology) -> Self {
        Self { original: topology.folder().to_owned(), file: topology.path().to_owned(), _copy: None }
    }

    pub fn new(topology: &Topology) -> Result<Self> {
        let mut table = read(topology.path())?;
        if !replace_sources(&mut table) && sites::others(topology.path())?.is_empty() {
            return Ok(Self::unchanged(topology));
        }
        let copy = TempDir::new()?;
        let folder = copy.path().join("site");
        sites::copy(topology.folder(), &folder)?;
        let file = folder.join(topology.path().file_name().unwrap_or_default());
        fs::write(&file, table.to_string())?;
        sites::others(&file)?.iter().try_for_each(|partner| want_every_aperture(partner))?;
        Ok(Self { original: topology.folder().to_owned(), file, _copy: Some(copy) })
    }

    /// Writes the topology `next` into the testnet's copy of the folder, ready for `bifrost apply`.
    pub fn next(&self, net: &Testnet, next: &Path, has_stand_ins: bool) -> Result<PathBuf> {
        let copy = sites::working_copy(&net.folder, &fs::canonicalize(&self.file)?.with_file_name(""))?;
        let whole = fs::canonicalize(next)?;
        let inside = whole.strip_prefix(fs::canonicalize(&self.original)?);
        let file = copy.join(inside.context("on a testnet, the file must be in the topology's folder")?);
        let mut table = read(next)?;
        if has_stand_ins {
            replace_sources(&mut table);
        }
        // The testnet has made the other sites' keys.
        let running = read(&copy.join(self.file.file_name().unwrap_or_default()))?;
        for (name, site) in table.get_mut("sites").and_then(Value::as_table_mut).into_iter().flatten() {
            let key = running.get("sites").and_then(|sites| sites.get(name)?.get("key"));
            site.as_table_mut().zip(key).map(|(site, key)| site.insert("key".into(), key.clone()));
        }
        fs::write(&file, table.to_string())?;
        // `apply` would run them against the new topology, for which they were not written.
        for tests in bifrost_policy::story::files_beside(&Topology::load(&file)?)? {
            fs::remove_file(tests)?;
        }
        Ok(file)
    }
}

/// Makes each source one that takes heartbeats over HTTP. False if there is none.
fn replace_sources(topology: &mut Table) -> bool {
    let Some(sources) = topology.get_mut("sources").and_then(Value::as_table_mut) else { return false };
    for source in sources.iter_mut().filter_map(|(_, source)| source.as_table_mut()) {
        let (kind, keys) = match source.get("kind").and_then(Value::as_str) {
            Some("headcount") => ("headcount", ["agent", "places", "sensors", "sensors"]),
            Some("badges" | "espresense") => ("badges", ["agent", "places", "sensors", "people"]),
            _ => ("positions", ["agent", "places", "people", "people"]),
        };
        source.retain(|key, _| keys.contains(&key));
        let http = [("listen", SocketAddr::from(LISTEN).to_string()), ("token_file", TOKEN_FILE.into())];
        source.insert("http".into(), BTreeMap::from(http).into());
        source.insert("kind".into(), kind.into());
        source.insert("heartbeat".into(), HEARTBEAT.into());
    }
    true
}

/// Gives another site's topology a rule by which its rooms always want their apertures.
fn want_every_aperture(file: &Path) -> Result<()> {
    let topology = Topology::load(file)?;
    let mut outers = BTreeSet::new();
    for place in topology.agents() {
        let peerings =
            topology.slice(place)?.outers.into_iter().filter(|outer| outer.kind == OuterKind::Peering);
        outers.extend(peerings.map(|outer| outer.name));
    }
    let rule = |(n, outer)| format!("hold stand_in_{n} = Place effect open_aperture(outer = `{outer}`);\n");
    let rules = file.with_extension(PARTNER_RULES);
    fs::write(&rules, outers.iter().enumerate().map(rule).collect::<String>())?;
    let mut table = read(file)?;
    let name = rules.file_name().unwrap_or_default().to_string_lossy();
    table.insert("rules".into(), vec![name.as_ref()].into());
    Ok(fs::write(file, table.to_string())?)
}

fn read(file: &Path) -> Result<Table> {
    Source::read(file, sites::LARGEST_TOPOLOGY)?
        .text
        .parse()
        .with_context(|| format!("cannot read {}", file.display()))
}

/// A stand-in on each device, at each port that its agent's `http` effects call.
pub(super) fn appliances(net: &Testnet, layout: &Layout) -> Result<Vec<(String, Appliance)>> {
    let mut appliances = Vec::new();
    for slice in &layout.slices {
        let port = |effect: &DeviceEffect| match effect {
            DeviceEffect::Http(server, _) if !server.tls => Some(server.port),
            _ => None,
        };
        for port in slice.effects.values().filter_map(port).collect::<BTreeSet<_>>() {
            for device in &slice.devices {
                appliances.push((device.id.clone(), Appliance::new(net.listen(&device.id, port)?)?));
            }
        }
    }
    Ok(appliances)
}

/// Sends each source's heartbeats, and nothing else, until it is dropped.
pub(super) struct Sensors {
    beats: mpsc::Sender<Vec<Beat>>,
    token: String,
}

/// One request, and the host of the agent that takes it.
type Beat = (String, String);

impl Sensors {
    pub fn start(net: &Testnet) -> Result<Self> {
        let token = format!("{:032x}", rand::random::<u128>());
        for state in net.agents()?.into_iter().filter_map(|agent| agent.state) {
            DirBuilder::new().recursive(true).mode(0o700).create(&state)?;
            let mut file =
                File::options().write(true).create_new(true).mode(0o600).open(state.join(TOKEN_FILE))?;
            writeln!(file, "{token}")?;
        }
        let (net, (beats, changes)) = (Testnet::open(&net.name)?, mpsc::channel::<Vec<Beat>>());
        thread::spawn(move || {
            let mut beats = Vec::new();
            loop {
                match changes.recv_timeout(BEAT) {
                    Ok(changed) => beats = changed,
                    Err(RecvTimeoutError::Timeout) => {}
                    Err(RecvTimeoutError::Disconnected) => return,
                }
                // An agent that is down misses a beat. The story sees that as a source that is not alive.
                beats.iter().for_each(|(host, request)| drop(send(&net, host, request)));
            }
        });
        Ok(Self { beats, token })
    }

    /// From now on, every source of this topology speaks unless it is silenced.
    pub fn follow(&self, layout: &Layout, faults: &Faults) -> Result<()> {
        let mut beats = Vec::new();
        for slice in &layout.slices {
            let speaking =
                slice.sources.running.iter().filter(|(name, _)| !faults.has(&Fault::Silent((*name).clone())));
            for (name, source) in speaking {
                use bifrost_topology::sources::Kind::{OwnTracks, Positions};
                let bodies: Vec<_> = match source.kind {
                    OwnTracks | Positions => vec!["{}".into()],
                    _ => source
                        .sensors
                        .keys()
                        .map(|sensor| serde_json::json!({ "sensor": sensor }).to_string())
                        .collect(),
                };
                let head = format!(
                    "POST /{name} HTTP/1.1\r\nhost: localhost\r\nauthorization: Bearer {}",
                    self.token
                );
                let request = |body: String| {
                    format!("{head}\r\nconnection: close\r\ncontent-length: {}\r\n\r\n{body}", body.len())
                };
                beats.extend(bodies.into_iter().map(|body| (slice.place.clone(), request(body))));
            }
        }
        self.beats.send(beats).context("the stand-ins for sensors have ended")
    }
}

fn send(net: &Testnet, host: &str, request: &str) -> Result<()> {
    let mut stream = net.connect(host, LISTEN.into(), BEAT)??;
    stream.set_read_timeout(Some(BEAT))?;
    stream.write_all(request.as_bytes())?;
    Ok(stream.read_exact(&mut [0])?)
}
