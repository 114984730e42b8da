//! A boot partition: telling which system it starts, and having that run the installer.

use std::{
    fs::{self, File},
    io::{self, Read, Write},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use data_encoding::HEXLOWER;
use sha2::{Digest, Sha256};

use crate::{Setup, network, setup::INSTALLER};

pub(crate) const RESULT: &str = "bifrost-result.txt";
pub(crate) const MOST_TEXT: u64 = 64 << 10;
pub(crate) const WANTED: &str = "use Raspberry Pi OS Lite (64-bit), bookworm or later";
const CMDLINE: &str = "cmdline.txt";
const MOUNT: &str = "/boot/firmware";
const COUNTRY: &str = "cfg80211.ieee80211_regdom=";
/// A Pi's kernel starts with the memory cgroup off, and a container engine then drops every limit on memory.
/// It is turned on for every Pi, since a later version of the topology may bring a container.
const MEMORY_CGROUP: &str = "cgroup_enable=memory";
/// What other tools leave for the first boot. Each would change the user, name or network after the installer.
const CUSTOMISATIONS: [&str; 4] = ["rpi-preseed.toml", "custom.toml", "userconf", "userconf.txt"];
const AFRESH: &str = "write the stock image again, with no customisation";
/// The installer fails only if it cannot take these out again, and a reboot would then never end.
const AROUND_RUN: [&str; 3] = [
    "systemd.run_success_action=reboot",
    "systemd.run_failure_action=poweroff",
    "systemd.unit=kernel-command-line.target",
];

/// What starts the installer.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mechanism {
    /// Systems that have `user-data`, and have never booted.
    CloudInit,
    /// All others, through the kernel's command line.
    SystemdRun,
}

/// A card's boot partition, where the operator's machine has mounted it.
pub struct Mounted(PathBuf);

/// The files at the top of a boot partition.
pub(crate) trait Partition {
    /// Whether it is on a card, which unlike a stock image may have started a Pi before.
    const IS_CARD: bool;

    fn has(&self, name: &str) -> bool;
    fn read(&self, name: &str) -> io::Result<String>;
    fn write(&self, name: &str, bytes: &[u8]) -> io::Result<()>;
    fn remove(&self, name: &str) -> io::Result<()>;
    fn free_bytes(&self) -> io::Result<u64>;
}

impl Mechanism {
    /// As the system's own documents call it.
    pub fn name(self) -> &'static str {
        if self == Self::CloudInit { "cloud-init" } else { "systemd.run" }
    }
}

impl Mounted {
    /// Refuses any other folder.
    pub fn open(folder: &Path) -> Result<Self> {
        let name = folder.display();
        ensure!(folder.is_dir(), "{name} is no folder: name the card's mounted `bootfs` partition");
        ensure!(folder.canonicalize()? != Path::new(MOUNT), "{name} starts this very machine: name a card's");
        let mounted = Self(folder.to_owned());
        recognise(&mounted).with_context(|| name.to_string())?;
        Ok(mounted)
    }

    /// Adds the installer, in place of any that an earlier call left.
    pub fn prepare(&self, setup: &Setup, invitation: &str) -> Result<Mechanism> {
        prepare(self, setup, invitation).with_context(|| self.0.display().to_string())
    }
}

impl Partition for Mounted {
    const IS_CARD: bool = true;

    fn has(&self, name: &str) -> bool {
        self.0.join(name).is_file()
    }

    fn read(&self, name: &str) -> io::Result<String> {
        io::read_to_string(File::open(self.0.join(name))?.take(MOST_TEXT))
    }

    fn write(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        let mut file = File::create(self.0.join(name))?;
        file.write_all(bytes)?;
        file.sync_all()
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.0.join(name))
    }

    fn free_bytes(&self) -> io::Result<u64> {
        let stats = nix::sys::statvfs::statvfs(&self.0)?;
        Ok(stats.blocks_available() * stats.fragment_size())
    }
}

/// Which mechanism the system has, if it is one that the installer knows.
pub(crate) fn recognise<P: Partition>(boot: &P) -> Result<Mechanism> {
    let has_any = |names: &[&str]| names.iter().any(|name| boot.has(name));
    ensure!(
        boot.has(CMDLINE) && boot.has("config.txt"),
        "this is no Raspberry Pi's boot partition: {WANTED}"
    );
    ensure!(!has_any(&["kernel.img", "kernel7.img"]), "this is a 32-bit system: {WANTED}");
    // These came with bookworm, as did NetworkManager and the partition's place at /boot/firmware.
    ensure!(has_any(&["initramfs8", "initramfs_2712"]), "this system is too old, or another: {WANTED}");
    let cmdline = boot.read(CMDLINE).with_context(|| format!("cannot read {CMDLINE}"))?;
    let word = |is: fn(&str) -> bool| cmdline.split_whitespace().find(|word| is(word));
    let script = word(|it| it.starts_with("systemd.run=") && !it.ends_with(INSTALLER));
    if let Some(other) = script.or(CUSTOMISATIONS.into_iter().find(|name| boot.has(name))) {
        bail!("another first-boot script is set up ({other}): {AFRESH}");
    }
    if let Some(overlay) = word(|it| it.starts_with("overlayroot=tmpfs") || it == "boot=overlay") {
        bail!("this system forgets all changes when it restarts ({overlay}): {AFRESH}");
    }
    let config = boot.read("config.txt").context("cannot read config.txt")?;
    let diverts = |line: &&str| match line.split_once('=') {
        Some(("cmdline", file)) => file != CMDLINE,
        Some(("os_prefix", prefix)) => !prefix.is_empty(),
        _ => false,
    };
    if let Some(line) = config.lines().map(str::trim).find(diverts) {
        bail!("config.txt makes the Pi pass over {CMDLINE} ({line}): {AFRESH}");
    }
    // The first boot takes these words out. After it, cloud-init may be turned off where we cannot see.
    let is_unused = !P::IS_CARD || word(|it| it == "resize" || it.starts_with("init=")).is_some();
    let has_cloud_init = boot.has("user-data") && word(|it| it == "cloud-init=disabled").is_none();
    Ok(if is_unused && has_cloud_init { Mechanism::CloudInit } else { Mechanism::SystemdRun })
}

pub(crate) fn prepare(boot: &impl Partition, setup: &Setup, invitation: &str) -> Result<Mechanism> {
    let mechanism = recognise(boot)?;
    let files = setup.files(invitation);
    let earlier = files.iter().map(|(name, _)| *name).chain(network::FILES).chain([RESULT]);
    for name in earlier.filter(|name| boot.has(name)) {
        boot.remove(name).with_context(|| format!("cannot remove {name}"))?;
    }
    // A MiB covers whole clusters, and the first boot's result.
    let needed = files.iter().map(|(_, bytes)| bytes.len() as u64).sum::<u64>().div_ceil(1 << 20) + 1;
    let free = boot.free_bytes()? >> 20;
    ensure!(
        needed <= free,
        "the boot partition has {free} MiB free, and needs {needed}: give --agent what `scripts/build-static` builds"
    );

    // What starts the installer comes last, so that a card that is pulled out early starts as a stock one.
    let mut hooks = vec![(CMDLINE, cmdline(&boot.read(CMDLINE)?, setup, mechanism))];
    // Even where cloud-init does not start the installer, it must not go on to apply what Imager left.
    if boot.has("user-data") {
        hooks.splice(..0, cloud_config(setup, invitation));
    }
    for (name, bytes) in files.into_iter().chain(hooks.iter().map(|(name, text)| (*name, text.as_bytes()))) {
        boot.write(name, bytes).with_context(|| format!("cannot write {name}"))?;
    }
    Ok(mechanism)
}

/// The firmware reads only the first line.
fn cmdline(stock: &str, setup: &Setup, mechanism: Mechanism) -> String {
    let run = format!("systemd.run={MOUNT}/{INSTALLER}");
    let country = setup.country.as_ref().map(|code| format!("{COUNTRY}{code}"));
    let is_ours = |word: &str| {
        // Imager pins cloud-init's instance with `ds=`, and cloud-init would then keep what it has cached.
        let pins_instance = word.starts_with("ds=nocloud");
        [&run, MEMORY_CGROUP, "cgroup_disable=memory"].contains(&word)
            || AROUND_RUN.contains(&word)
            || pins_instance
            || country.is_some() && word.starts_with(COUNTRY)
    };
    let first = stock.trim_start_matches('\u{feff}').trim_start().lines().next().unwrap_or_default();
    let mut words: Vec<_> = first.split_whitespace().filter(|word| !is_ours(word)).collect();
    words.push(MEMORY_CGROUP);
    words.extend(country.as_deref());
    if mechanism == Mechanism::SystemdRun {
        words.push(&run);
        words.extend(AROUND_RUN);
    }
    words.join(" ") + "\n"
}

/// `runcmd` would wait for the network, and for the wizard that the installer is to turn off. `bootcmd` does not.
fn cloud_config(Setup { hostname, .. }: &Setup, invitation: &str) -> [(&'static str, String); 3] {
    let instance = HEXLOWER.encode(&Sha256::digest(invitation)[..8]);
    let user_data = format!(
        "#cloud-config\nhostname: \"{hostname}\"\nmanage_etc_hosts: true\nusers: []\n\
         bootcmd:\n  - \"[ ! -e {MOUNT}/{INSTALLER} ] || sh {MOUNT}/{INSTALLER}\"\n"
    );
    [
        ("meta-data", format!("dsmode: local\ninstance-id: bifrost-{instance}\n")),
        // The installer gives NetworkManager its profiles. With no file, cloud-init would add one for DHCP.
        ("network-config", "network:\n  version: 2\n  ethernets: {}\n".to_owned()),
        ("user-data", user_data),
    ]
}
