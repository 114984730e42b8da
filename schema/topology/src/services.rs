//! What rules may start: the tables `services`, `hosts` and `certificates`.

use std::collections::BTreeMap;
use std::fmt;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::path::PathBuf;

use bifrost_bigraph::is_label;
use bifrost_rules::Declared;
use jiff::SignedDuration;
use serde::{Deserialize, Serialize};

use crate::check::Mentions;
use crate::effects::Server;
use crate::reader::{Item, Table};
use crate::sources::{duration, path};
use crate::{Ports, Protocol, Show, Slice, Template, template};

const KEYS: &[&str] = &[
    "certificate",
    "command",
    "cpus",
    "env",
    "health",
    "host",
    "image",
    "memory",
    "pids",
    "ports",
    "sees",
    "start_timeout",
    "user",
    "volumes",
];

/// A program that rules may start.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Service {
    /// Its container image.
    pub image: Option<String>,
    /// The program and its arguments. In a container they replace the image's command.
    pub command: Vec<Template>,
    /// Its environment.
    pub env: BTreeMap<String, Template>,
    /// Whom it runs as.
    pub user: Option<String>,
    /// What it serves, in the order of the file.
    pub ports: Vec<Port>,
    /// The path that must answer on its first port.
    pub health: Option<String>,
    /// What it is told of the graph.
    pub sees: Vec<Show>,
    /// Folders of the host, and where a container reads them.
    pub volumes: Vec<(String, String)>,
    /// What it may use up.
    pub limits: Limits,
    /// Whether it may obtain certificates itself.
    pub certificate: bool,
    /// Where its certificates come from.
    pub certificates: Certificates,
    /// Where it runs, unless on the agent's own host.
    pub host: Option<Host>,
}

/// A TCP port of a service.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Port {
    /// Its name in `allows` and in DNS-SD.
    pub name: String,
    /// Where clients connect.
    pub port: u16,
    /// Where the service listens.
    pub to: u16,
    /// Whether the gateway speaks TLS for it.
    pub tls: bool,
}

/// What a service may use up.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Limits {
    /// Bytes of memory.
    pub memory: u64,
    /// Processors.
    pub cpus: f64,
    /// Processes and threads.
    pub pids: u32,
    /// Time until it is healthy.
    pub start: SignedDuration,
}

/// Another machine that runs services, reached by SSH.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Host {
    /// `USER@HOST`.
    pub destination: String,
    /// Its SSH port.
    pub port: u16,
    /// Its public key, as `TYPE BASE64`.
    pub key: String,
    /// The agent's private key.
    pub identity_file: PathBuf,
    /// The `bifrost` command there.
    pub program: String,
}

/// Where certificates come from.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Certificates {
    /// How long one from the site's own authority lasts.
    pub lifetime: SignedDuration,
    /// The directory of an ACME server to use instead.
    pub acme: Option<Server>,
    /// The e-mail address for that server's account.
    pub contact: Option<String>,
    /// The account that the server's operator has set up already.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub external_account: Option<ExternalAccount>,
}

/// What binds a new ACME account to a customer's (RFC 8555, 7.3.4).
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ExternalAccount {
    /// The key's identifier.
    pub id: String,
    /// Holds the MAC key, in base64.
    pub key_file: PathBuf,
}

/// The certificate authority of one agent's place.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Authority {
    /// Its private key, in PEM.
    pub key: String,
    /// Its certificate, then those of the places above, then the site's root, in PEM.
    pub chain: Vec<String>,
    /// When it ends, in seconds since 1970.
    pub expires: i64,
}

impl fmt::Debug for Authority {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Authority").finish_non_exhaustive()
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self { memory: 512 << 20, cpus: 1.0, pids: 256, start: SignedDuration::from_secs(60) }
    }
}

impl Default for Certificates {
    fn default() -> Self {
        Self { lifetime: SignedDuration::from_hours(1), acme: None, contact: None, external_account: None }
    }
}

impl Service {
    /// Whether it, or the gateway for it, needs certificates.
    pub fn is_certified(&self) -> bool {
        self.certificate || self.ports.iter().any(|port| port.tls)
    }

    pub(crate) fn declared(&self, name: &str) -> impl Iterator<Item = Declared> {
        let arguments = template::arguments(self.command.iter().chain(self.env.values()));
        let effect = if self.image.is_some() { "spawn_container" } else { "spawn_process" };
        // A service with both can be run either way.
        let also = (self.image.is_some() && !self.command.is_empty()).then_some("spawn_process");
        let declared = move |effect| Declared { effect, name: name.to_owned(), arguments: arguments.clone() };
        [effect].into_iter().chain(also).map(declared)
    }
}

impl Slice {
    /// The IPv4 addresses that are kept for services: the last eighth of the zone, and at most 16.
    pub fn service_addresses(&self) -> Vec<Ipv4Addr> {
        let kept = if self.services.is_empty() { 0 } else { (self.zone.v4.hosts().count() / 8).clamp(1, 16) };
        let last = self.zone.v4.hosts().rev().take(kept);
        last.filter(|address| self.devices.iter().all(|device| device.v4 != *address)).collect()
    }

    /// The IPv6 address of the service with this spatial name.
    pub fn service_address(&self, name: &str) -> Ipv6Addr {
        self.zone.device_v6(&format!("service {name}"))
    }
}

pub(crate) fn read<'a>(root: &Table<'a>, mentions: &mut Mentions<'a>) -> BTreeMap<String, Service> {
    let hosts: BTreeMap<&str, Option<Host>> =
        root.entries("hosts").iter().map(|item| (item.key, host(item))).collect();
    let certificates = root.get("certificates").map(certificates).unwrap_or_default();
    let service = |item: &Item<'a>| {
        if !is_label(item.key) {
            let remedy = "use lower-case letters, digits and hyphens";
            item.refuse_key(format!("`{}` cannot be the name of a service", item.key), remedy);
        }
        let table = item.table(KEYS);
        mentions.sees.extend(table.list("sees").into_iter().map(|seen| (item.key, seen)));
        let host = table.get("host").and_then(|item| {
            let name = item.text()?;
            if !hosts.contains_key(name) {
                item.unknown("host", name, hosts.keys().copied());
            }
            hosts.get(name)?.clone()
        });
        (item.key.to_owned(), Service { host, certificates: certificates.clone(), ..service(&table) })
    };
    root.entries("services").iter().map(service).collect()
}

/// After these, shells and interpreters take a script.
const SCRIPT_FLAGS: [&str; 8] = ["-c", "-e", "-ec", "-euc", "-lc", "-xc", "--command", "--eval"];

fn service(table: &Table) -> Service {
    let command = table.list("command");
    let image = if command.is_empty() { table.require("image", r#""name:tag""#) } else { table.get("image") };
    if let Some(program) =
        command.first().filter(|it| Template::read(it).is_some_and(|it| it.placeholders().count() > 0))
    {
        program
            .refuse::<()>("the graph may not choose the program", "put placeholders only in its arguments");
    }
    for pair in command.windows(2) {
        let runs_text = pair[0].text().is_some_and(|flag| SCRIPT_FLAGS.contains(&flag));
        let from_graph = |it: Template| it.placeholders().any(|placeholder| placeholder != Template::PLACE);
        if runs_text && Template::read(&pair[1]).is_some_and(from_graph) {
            let remedy = r#"pass the value in `env`, and read it there: "$$WHO" in a shell"#;
            pair[1].refuse::<()>("a placeholder in a script would let the graph write code", remedy);
        }
    }
    if let Some(volumes) = table.get("volumes").filter(|_| image.is_none()) {
        volumes.refuse_key("only a container has volumes", "remove it: a process sees the host's files");
    }
    let ports = ports(table);
    if let Some(health) = table.get("health").filter(|_| table.entries("ports").is_empty()) {
        health.refuse_key("`health` needs a port to ask at", r#"add `ports = { http = "tcp/8000" }`"#);
    }
    let word = |key, what, example| table.get(key)?.read(what, example, |text| plain(text, "_.-/:@"));
    let health = |text: &str| {
        (text.starts_with('/') && text.bytes().all(|b| b.is_ascii_graphic())).then(|| text.into())
    };
    let volume = |text: &str| {
        let (from, to) =
            text.split_once(':').filter(|(from, to)| from.starts_with('/') && to.starts_with('/'))?;
        (!to.contains(':')).then(|| (from.to_owned(), to.to_owned()))
    };
    let seen = |item: &Item| match Show::read(item)? {
        Show::Count { control } => {
            item.refuse("a service is told of nodes, not counts", format!("write `{control}`"))
        }
        nodes => Some(nodes),
    };
    let volumes = table.list("volumes");
    Service {
        image: word("image", "an image", r#""name:tag""#),
        command: command.iter().filter_map(Template::read).collect(),
        env: table.entries("env").iter().filter_map(variable).collect(),
        user: word("user", "a user", r#""nobody""#),
        ports,
        health: table.get("health").and_then(|item| item.read("a path", r#""/healthz""#, health)),
        sees: table.list("sees").iter().filter_map(seen).collect(),
        volumes: volumes
            .iter()
            .filter_map(|it| it.read("a volume", r#""/srv/models:/models""#, volume))
            .collect(),
        limits: limits(table),
        certificate: table.get("certificate").and_then(Item::flag).unwrap_or(false),
        ..Service::default()
    }
}

/// Letters, digits and `marks`, and nothing that a program would take for an option.
fn plain(text: &str, marks: &str) -> Option<String> {
    let fits = text.chars().all(|c| c.is_ascii_alphanumeric() || marks.contains(c));
    (fits && !text.is_empty() && !text.starts_with('-')).then(|| text.to_owned())
}

fn variable(item: &Item) -> Option<(String, Template)> {
    if plain(item.key, "_").is_none() || item.key.starts_with("BIFROST_") {
        let remedy = "use letters, digits and underscores, and do not begin with BIFROST_";
        item.refuse_key(format!("`{}` cannot be the name of a variable", item.key), remedy);
    }
    Some((item.key.to_owned(), Template::read(item)?))
}

fn ports(table: &Table) -> Vec<Port> {
    let mut items = table.entries("ports");
    items.sort_by_key(|item| item.key_at.start);
    let mut ports: Vec<Port> = Vec::new();
    for item in &items {
        let Some(port) = port(item) else { continue };
        if !is_label(item.key) {
            item.refuse_key(
                "that cannot be the name of a port",
                "use lower-case letters, digits and hyphens",
            );
        } else if let Some(other) = ports.iter().find(|other| other.port == port.port) {
            item.refuse_key(format!("`{}` has port {} already", other.name, port.port), "choose another");
        }
        ports.push(port);
    }
    ports
}

fn port(item: &Item) -> Option<Port> {
    let name = item.key.to_owned();
    if !item.value.get_ref().is_table() {
        return match Ports::read(item)? {
            Ports { protocol: Protocol::Tcp, range } if range.len() == 1 => {
                Some(Port { name, port: *range.start(), to: *range.start(), tls: false })
            }
            _ => item.refuse("each port of a service is one TCP port", r#"write it like "tcp/8000""#),
        };
    }
    let table = item.table(&["port", "tls", "to"]);
    let port = port_number(table.require("port", "443")?)?;
    let to = table.get("to").map_or(Some(port), port_number)?;
    Some(Port { name, port, to, tls: table.get("tls").and_then(Item::flag).unwrap_or(false) })
}

fn port_number(item: &Item) -> Option<u16> {
    let port = u16::try_from(item.integer()?).ok().filter(|port| *port > 0);
    port.or_else(|| item.refuse("that is not a port", "use 1 to 65535"))
}

fn limits(table: &Table) -> Limits {
    let bytes = |text: &str| {
        let (digits, shift) =
            text.strip_suffix('M').map(|it| (it, 20)).or(text.strip_suffix('G').map(|it| (it, 30)))?;
        Some(u64::from(digits.parse::<u32>().ok()?) << shift).filter(|bytes| *bytes >= 16 << 20)
    };
    let cpus = |item: &Item| {
        let cpus = Some(item.number()?).filter(|cpus| (0.01..=1024.0).contains(cpus));
        cpus.or_else(|| item.refuse("that is not a number of processors", "use 0.01 to 1024"))
    };
    let pids = |item: &Item| {
        let pids = u32::try_from(item.integer()?).ok().filter(|pids| *pids >= 8);
        pids.or_else(|| item.refuse("that is not a number of processes", "use 8 or more"))
    };
    let memory = |item: &Item| item.read("a size of 16M or more", r#""512M" or "2G""#, bytes);
    let usual = Limits::default();
    Limits {
        memory: table.get("memory").and_then(memory).unwrap_or(usual.memory),
        cpus: table.get("cpus").and_then(cpus).unwrap_or(usual.cpus),
        pids: table.get("pids").and_then(pids).unwrap_or(usual.pids),
        start: duration(table, "start_timeout").unwrap_or(usual.start),
    }
}

fn host(item: &Item) -> Option<Host> {
    let table = item.table(&["identity_file", "key", "port", "program", "ssh"]);
    let (destination, key) = (r#""bifrost@gpu-1.example.org""#, r#""ssh-ed25519 AAAA…""#);
    let public = |text: &str| {
        let mut words = text.split_whitespace();
        Some(format!("{} {}", plain(words.next()?, "-@.")?, plain(words.next()?, "+/=")?))
    };
    let login = |text: &str| plain(text, "_.-:@").filter(|text| text.contains('@'));
    let destination =
        table.require("ssh", destination).and_then(|it| it.read("USER@HOST", destination, login));
    let key = table.require("key", key).and_then(|item| item.read("the host's public key", key, public));
    table.require("identity_file", r#""gpu-key""#);
    let program =
        |item: &Item| item.read("a plain path", r#""/usr/local/bin/bifrost""#, |it| plain(it, "_.-/"));
    let (port, program) = (table.get("port").and_then(port_number), table.get("program").and_then(program));
    Some(Host {
        destination: destination?,
        port: port.unwrap_or(22),
        key: key?,
        identity_file: path(&table, "identity_file")?,
        program: program.unwrap_or_else(|| "bifrost".to_owned()),
    })
}

fn certificates(item: &Item) -> Certificates {
    let table = item.table(&["acme", "contact", "external_account", "lifetime"]);
    let acme = table.get("acme").and_then(|item| {
        let server = Server::read(&item.table(&["ca_file", "url"]))?;
        let fit = server.tls && server.host.placeholders().count() + server.path.placeholders().count() == 0;
        if fit { Some(server) } else { item.refuse("that is no ACME directory", "give its https:// URL") }
    });
    let address = |text: &str| plain(text, "_.-+@").filter(|text| text.contains('@'));
    let external_account = table.get("external_account").and_then(|item| {
        if table.get("acme").is_none() {
            item.refuse_key("only an ACME server has external accounts", "add `acme`, or remove this");
        }
        let account = item.table(&["id", "key_file"]);
        account.require("key_file", r#""acme.key""#);
        let id = account.require("id", r#""kid-1""#)?.text()?.to_owned();
        Some(ExternalAccount { id, key_file: path(&account, "key_file")? })
    });
    Certificates {
        external_account,
        lifetime: duration(&table, "lifetime").unwrap_or(Certificates::default().lifetime),
        acme,
        contact: table
            .get("contact")
            .and_then(|it| it.read("an e-mail address", r#""it@example.org""#, address)),
    }
}
