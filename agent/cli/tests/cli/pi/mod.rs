//! `bifrost flash`, what a flashed Pi does with it, and the Debian package.

mod cards;
mod emulated;
mod first_boot;
mod guide;
mod images;
mod package;
mod refusals;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use tempfile::TempDir;

use crate::bed::{self, BIFROST};

const ROOM: &str = "hq/room-1";
const ROOM_IMAGE: &str = "hq+room-1.img";
const STOCK_CMDLINE: &str = "console=tty1 root=PARTUUID=0b1f0571-02 rootwait";
/// What `flash` leaves for every boot.
const CMDLINE: &str = "console=tty1 root=PARTUUID=0b1f0571-02 rootwait cgroup_enable=memory";
/// Where a boot partition starts, as mtools is told it.
const BOOT_AT: &str = "@@8M";

/// An operator's home: an SSH key, an agent for the Pi, and `stock.img`.
struct Desk(TempDir);

impl Desk {
    /// With a new site. None means that the test is skipped.
    fn new(has_cloud_init: bool) -> Option<Self> {
        let desk = Self::bare(has_cloud_init)?;
        desk.sh("bifrost init");
        Some(desk)
    }

    /// The stock image has a Pi's partitions and file names, and no system.
    fn bare(has_cloud_init: bool) -> Option<Self> {
        bed::need(&["mformat", "sfdisk", "ssh-keygen", "fsck.vfat", "xz"]).then_some(())?;
        let desk = Self(tempfile::tempdir().unwrap());
        let seed = if has_cloud_init { "user-data meta-data network-config" } else { "" };
        desk.sh(&format!(
            "mkdir .ssh bootfs; ssh-keygen -q -t ed25519 -N '' -C \"the operator's key\" -f .ssh/id_ed25519
             (cd bootfs; touch config.txt kernel8.img initramfs8 {seed}; echo {STOCK_CMDLINE} >cmdline.txt)
             truncate -s 42M stock.img; echo the root partition >>stock.img; truncate -s 43M stock.img
             printf 'start=8MiB, size=34MiB, type=c\\nstart=42MiB, type=83\\n' | sfdisk --quiet stock.img
             mformat -i stock.img{BOOT_AT} -F -T 69632 -c 1; mcopy -i stock.img{BOOT_AT} bootfs/* ::"
        ));
        fs::write(desk.path("agent"), elf(183)).unwrap();
        Some(desk)
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn text(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    /// Has a command run here, as this operator.
    fn seat<'a>(&self, command: &'a mut Command) -> &'a mut Command {
        let (programs, inherited) = (Path::new(BIFROST).parent().unwrap(), std::env::var("PATH").unwrap());
        let path =
            format!("{}:{}:{inherited}:/usr/sbin:/sbin", self.path("bin").display(), programs.display());
        command.current_dir(self.0.path()).env("PATH", path).env("HOME", self.0.path());
        command
            .env("BIFROST_AGENT", self.path("agent"))
            .env_remove("BIFROST_ROOT_KEY")
            .env_remove("SUDO_USER")
    }

    fn run(&self, script: &str) -> Output {
        self.seat(Command::new("sh").args(["-ec", script])).output().unwrap()
    }

    #[track_caller]
    fn sh(&self, script: &str) -> String {
        let output = self.run(script);
        assert!(output.status.success(), "{script}\n{}", printed(&output));
        String::from_utf8(output.stdout).unwrap()
    }

    #[track_caller]
    fn flash(&self, flags: &str) -> String {
        self.sh(&format!("bifrost flash {ROOM} --image stock.img {flags}"))
    }

    #[track_caller]
    fn refuses(&self, arguments: &str, because: &str) {
        let output = self.run(&format!("bifrost flash {arguments}"));
        let complaint = printed(&output);
        assert!(output.status.code() == Some(1) && complaint.contains(because), "{arguments}: {complaint}");
    }

    /// A file of an image's boot partition, as mtools reads it.
    #[track_caller]
    fn on_boot(&self, image: &str, name: &str) -> String {
        self.sh(&format!("mtype -i {image}{BOOT_AT} ::{name}"))
    }

    fn set_lan(&self, interface: &str) {
        self.sh(&format!("sed -i 's/lan = \"[^\"]*\"/lan = \"{interface}\"/' topology.toml"));
    }

    /// Runs a script as root in a throwaway copy of this machine's files, with no network and no devices.
    /// The desk is at /desk, and `bootfs` at /boot/firmware. None means that the test is skipped.
    fn in_scratch_system(&self, script: &str) -> Option<String> {
        const ENTER: &str = "mount -t tmpfs scratch scratch; cd scratch; mkdir upper work root
            mount -t overlay scratch -o lowerdir=/,upperdir=upper,workdir=work root; cd root
            mkdir -p desk boot/firmware; mount --bind ../.. desk; mount --bind ../../bootfs boot/firmware
            mount -t proc proc proc; mount -t tmpfs run run; mount -t tmpfs dev dev
            for name in null urandom; do touch dev/$name; mount --bind /dev/$name dev/$name; done
            exec chroot . sh -ec \"$0\"";
        fs::create_dir_all(self.path("scratch")).unwrap();
        let run = |script: &str| {
            let mut unshare = Command::new("unshare");
            unshare
                .args(["--mount", "--net", "--uts", "--ipc", "--pid", "--fork", "sh", "-ec", ENTER, script]);
            self.seat(&mut unshare).env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin").output().unwrap()
        };
        let trial = run("true");
        if !trial.status.success() {
            return bed::skip(&format!("no overlay of / can be made: {}", printed(&trial)));
        }
        let output = run(script);
        assert!(output.status.success(), "{}", printed(&output));
        Some(String::from_utf8(output.stdout).unwrap())
    }
}

/// The header of a 64-bit program for this machine, and a body that fills several clusters.
fn elf(machine: u8) -> Vec<u8> {
    let mut bytes = [&b"\x7fELF\x02\x01\x01"[..], &[0; 57]].concat();
    (bytes[16], bytes[18], bytes[41], bytes[60]) = (2, machine, 0xff, 1);
    bytes.extend((0..100_000_u32).flat_map(u32::to_le_bytes));
    bytes
}

fn printed(output: &Output) -> String {
    String::from_utf8_lossy(&[&output.stdout[..], &output.stderr].concat()).into_owned()
}

fn project(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..").join(path)
}

/// The path that one of the project's scripts prints. None means that the test is skipped.
fn made_by(script: &str, argument: &str) -> Option<String> {
    let output = Command::new(project(script)).arg(argument).output().unwrap();
    if !output.status.success() {
        return bed::skip(&format!("`{script} {argument}` failed: {}", printed(&output)));
    }
    Some(String::from_utf8(output.stdout).unwrap().trim().to_owned())
}

#[track_caller]
fn assert_has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "`{part}` is not in:\n{text}");
    }
}
