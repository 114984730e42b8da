//! What a flashed Pi is given: the flags, and what follows from the topology where they are silent.

use std::{
    env,
    net::IpAddr,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail};
use bifrost_flash::{Binary, Fixed, Interface, Login, Network, Setup, Wifi};
use bifrost_runtime::federation::operator::Parcel;
use bifrost_source::Source;
use bifrost_topology::Slice;
use ipnet::IpNet;
use nix::unistd::User;

/// From this program's folder: a download, a checkout, and the amd64 package.
const AGENTS: [&str; 3] = ["bifrost-arm64", "../dist/bifrost-arm64", "../lib/bifrost/bifrost-arm64"];
const SSH_KEYS: [&str; 3] = ["id_ed25519.pub", "id_ecdsa.pub", "id_rsa.pub"];
/// Without those that look like each other.
const LETTERS: &[u8; 32] = b"abcdefghijkmnpqrstuvwxyz23456789";

#[derive(clap::Args)]
#[group(id = "pi")]
#[command(next_help_heading = "The Pi")]
pub struct Options {
    /// The agent, built for aarch64 [default: the one that came with this program]
    #[arg(long, value_name = "FILE", env = "BIFROST_AGENT")]
    agent: Option<PathBuf>,
    /// Its host name [default: the place, with - for /]
    #[arg(long, value_name = "NAME")]
    hostname: Option<String>,
    /// Its user, who logs in by SSH key and may use sudo.
    #[arg(long, value_name = "NAME", default_value = "admin")]
    pub user: String,
    /// That user's public keys. It may be repeated [default: yours in ~/.ssh]
    #[arg(long, value_name = "FILE")]
    ssh_key: Vec<PathBuf>,
    /// The way to the rest of the site: a port, a VLAN such as eth0.10, or a radio [default: eth0, or wlan0 with --wifi]
    #[arg(long, value_name = "INTERFACE")]
    uplink: Option<Interface>,
    /// The uplink's address, such as 192.168.1.20/24 [default: from DHCP]
    #[arg(long, value_name = "ADDRESS/LENGTH")]
    address: Option<IpNet>,
    /// The default route, with --address.
    #[arg(long, value_name = "ADDRESS", requires = "address")]
    gateway: Option<IpAddr>,
    /// A name server, with --address. It may be repeated.
    #[arg(long, value_name = "ADDRESS", requires = "address")]
    dns: Vec<IpAddr>,
    /// The Wi-Fi network that is the uplink.
    #[arg(long, value_name = "NAME", requires = "wifi_password_file")]
    wifi: Option<String>,
    /// A file with that network's password.
    #[arg(long, value_name = "FILE", requires = "wifi")]
    wifi_password_file: Option<PathBuf>,
    /// The name of the room's own Wi-Fi, where its `lan` is a radio [default: the host name]
    #[arg(long, value_name = "NAME")]
    room_wifi: Option<String>,
    /// A file with the room's Wi-Fi password [default: a new one for each room, which is printed]
    #[arg(long, value_name = "FILE")]
    room_password_file: Option<PathBuf>,
    /// Whose radio rules apply, such as GB. Any Wi-Fi needs it.
    #[arg(long, value_name = "CODE")]
    country: Option<String>,
}

/// What the operator is told of one Pi.
pub struct Pi<'a> {
    pub parcel: &'a Parcel,
    pub hostname: String,
    /// The name and password of the room's Wi-Fi, if the password was made here.
    pub invented: Option<(String, String)>,
}

impl Options {
    pub fn agent(&self) -> Result<Binary> {
        if let Some(agent) = &self.agent {
            return Binary::read(agent);
        }
        let program = env::current_exe().context("name the Pi's agent with --agent")?;
        let beside = AGENTS.iter().map(|path| program.with_file_name(path)).find(|path| path.is_file());
        Binary::read(&beside.unwrap_or(program))
    }

    pub fn login(&self) -> Result<Login> {
        if !self.ssh_key.is_empty() {
            return Login::read(&self.user, &self.ssh_key);
        }
        // A card is written under sudo, and the keys that are meant are still the operator's.
        let operator = env::var("SUDO_USER").ok().and_then(|name| User::from_name(&name).ok().flatten());
        let home = operator.map(|user| user.dir).or_else(env::home_dir);
        let keys = home.iter().flat_map(|home| SSH_KEYS.map(|name| home.join(".ssh").join(name)));
        Login::read(&self.user, &keys.filter(|key| key.is_file()).collect::<Vec<_>>())
    }

    pub fn plan<'a>(
        &self,
        parcel: &'a Parcel,
        login: &Login,
        agent: &'a Binary,
    ) -> Result<(Pi<'a>, Setup<'a>)> {
        let hostname = self.hostname.clone().unwrap_or_else(|| hostname(&parcel.slice));
        let services = !parcel.slice.services.is_empty();
        if parcel.slice.services.values().any(|service| service.image.is_some() && service.host.is_none()) {
            eprintln!("note: {} runs containers, so install Docker or Podman on its Pi", parcel.slice.place);
        }
        let mut pi = Pi { parcel, hostname, invented: None };
        let setup = self
            .network(&mut pi)
            .and_then(|network| Setup::new(&pi.hostname, login, &network, agent, services));
        let setup = setup.with_context(|| format!("cannot flash {}", pi.place()))?;
        Ok((pi, setup))
    }

    fn network(&self, pi: &mut Pi) -> Result<Network> {
        let lan: Option<Interface> = pi.parcel.slice.agent.lan.as_deref().map(str::parse).transpose()?;
        let zone = pi.parcel.slice.zone;
        let overlaps = |room: &IpNet| self.address.is_some_and(|it| it.contains(room) || room.contains(&it));
        if let Some(room) =
            [zone.v4.into(), zone.prefix.into()].into_iter().find(|it| lan.is_some() && overlaps(it))
        {
            bail!("--address overlaps the room's own {room}: give the agent another `ipv4` or `prefix`");
        }
        let mut access_point = None;
        if lan.as_ref().is_some_and(Interface::is_radio) || self.room_wifi.is_some() {
            let ssid = self.room_wifi.clone().unwrap_or_else(|| ending(&pi.hostname, 32).to_owned());
            let password = match &self.room_password_file {
                Some(file) => password(file)?,
                None => pi.invented.insert((ssid.clone(), new_password()?)).1.clone(),
            };
            access_point = Some(Wifi::new(&ssid, &password)?);
        }
        let wifi = self.wifi.as_ref().zip(self.wifi_password_file.as_ref());
        let usual = if wifi.is_some() { "wlan0" } else { "eth0" };
        Ok(Network {
            uplink: self.uplink.clone().map_or_else(|| usual.parse(), Ok)?,
            fixed: self.address.map(|address| Fixed {
                address,
                gateway: self.gateway,
                dns: self.dns.clone(),
            }),
            wifi: wifi.map(|(ssid, file)| Wifi::new(ssid, &password(file)?)).transpose()?,
            lan,
            access_point,
            country: self.country.as_deref().map(str::to_uppercase),
        })
    }
}

impl<'a> Pi<'a> {
    pub fn place(&self) -> &'a str {
        &self.parcel.slice.place
    }
}

/// The labels of the place's spatial name, outermost first.
fn hostname(slice: &Slice) -> String {
    let labels = slice.name.strip_suffix(&slice.domain).unwrap_or(&slice.name).rsplit('.');
    ending(&labels.collect::<Vec<_>>().join("-"), 63).to_owned()
}

/// The end tells rooms apart, so a name that is too long loses its start.
fn ending(name: &str, most: usize) -> &str {
    name[name.ceil_char_boundary(name.len().saturating_sub(most))..].trim_matches('-')
}

fn password(file: &Path) -> Result<String> {
    let text = Source::read(file, 4096)?.text;
    let password = text.lines().filter(|line| !line.trim().is_empty()).collect::<Vec<_>>().join("\n");
    if password.trim() != password {
        eprintln!("warning: the password in {} starts or ends with a space, which is kept", file.display());
    }
    Ok(password)
}

fn new_password() -> Result<String> {
    let letter = |byte: &u8| char::from(LETTERS[usize::from(*byte) % LETTERS.len()]);
    let seed = crate::site::seed()?;
    Ok(seed[..16]
        .chunks(4)
        .map(|group| group.iter().map(letter).collect())
        .collect::<Vec<String>>()
        .join("-"))
}
