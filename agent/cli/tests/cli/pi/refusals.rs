//! What `flash` refuses, before it has written anything.

use std::fs;

use super::{BOOT_AT, Desk, ROOM, ROOM_IMAGE, elf};

#[track_caller]
fn refuses(desk: &Desk, flags: &str, because: &str) {
    let before = desk.sh("ls -A");
    desk.refuses(&format!("{ROOM} {flags}"), because);
    assert_eq!(desk.sh("ls -A"), before);
}

#[test]
fn a_binary_that_a_pi_cannot_run() {
    let Some(desk) = Desk::new(false) else { return };
    for (bytes, because) in [
        (elf(62), "built for x86-64, and a Raspberry Pi needs aarch64"),
        (elf(40), "built for 32-bit ARM"),
        (elf(183)[..1000].to_vec(), "cut short"),
        (b"#!/bin/sh\n".to_vec(), "not a Linux program"),
        ([elf(183), vec![0; 34 << 20]].concat(), "MiB free, and needs 36"),
    ] {
        fs::write(desk.path("agent"), bytes).unwrap();
        refuses(&desk, "--image stock.img", because);
    }
}

#[test]
fn an_image_that_the_installer_would_not_work_on() {
    let Some(desk) = Desk::new(false) else { return };
    desk.flash("-o flashed.img");
    let boot = format!("-i bad.img{BOOT_AT}");
    for (damage, because) in [
        ("truncate -s 42M bad.img".to_owned(), "download it again"),
        ("xz -0 <stock.img | head -c 500 >bad.img".to_owned(), "damaged or cut short"),
        ("cp topology.toml bad.img".to_owned(), "no disk image"),
        ("dd if=agent of=bad.img bs=1M seek=8 conv=notrunc".to_owned(), "boot partition is damaged"),
        ("cp flashed.img bad.img".to_owned(), "flashed before"),
        (format!("mcopy {boot} agent ::kernel7.img"), "32-bit"),
        (format!("mdel {boot} ::initramfs8"), "too old"),
        (
            format!("echo systemd.run=/boot/firstrun.sh | mcopy -o {boot} - ::cmdline.txt"),
            "another first-boot script",
        ),
        (format!("mcopy {boot} topology.toml ::rpi-preseed.toml"), "(rpi-preseed.toml)"),
        (format!("mcopy {boot} topology.toml ::userconf.txt"), "(userconf.txt)"),
        (format!("echo overlayroot=tmpfs rootwait | mcopy -o {boot} - ::cmdline.txt"), "forgets all changes"),
        (format!("echo cmdline=other.txt | mcopy -o {boot} - ::config.txt"), "pass over cmdline.txt"),
    ] {
        desk.sh(&format!("cp stock.img bad.img; {damage}"));
        refuses(&desk, "--image bad.img", because);
    }
    refuses(&desk, "--boot .ssh", "no Raspberry Pi's boot partition");
}

#[test]
fn a_secret_key_or_settings_with_which_the_pi_would_not_come_up() {
    let Some(desk) = Desk::new(false) else { return };
    desk.sh("cut -c 1-60 .ssh/id_ed25519.pub >short.pub; echo short >short; echo long enough >password");
    desk.sh("echo ssh-dss AAAAB3NzaC1kc3MAAAABAQ== >dsa.pub");
    for (flags, because) in [
        ("--ssh-key .ssh/id_ed25519", "private key"),
        ("--ssh-key root.key", "not a whole OpenSSH public key"),
        ("--ssh-key short.pub", "not a whole OpenSSH public key"),
        ("--user root", "its own user"),
        ("--ssh-key dsa.pub", "a kind of key that the Pi does not take"),
        ("--user www-data", "its own user"),
        ("--user systemd-network", "its own user"),
        ("--hostname localhost", "no host name"),
        ("--country UK", "no country"),
        ("--address 192.0.2.0/24", "no host's address"),
        ("--address 192.0.2.7/24 --gateway 192.0.3.1", "cannot be the gateway"),
        ("--address 10.0.0.7/8", "overlaps the room's own"),
        ("--user 'a;reboot'", "no user name"),
        ("--hostname '$(id)'", "no host name"),
        ("--uplink eth1", "cannot carry the uplink"),
        ("--uplink wlan0", "name its network"),
        ("--wifi office --wifi-password-file password", "--country"),
        ("--wifi office --wifi-password-file short --country GB", "8 to 63"),
        ("--room-wifi east --country GB", "only if its `lan` is a radio"),
        ("--address 192.0.2.7/24 --gateway 2001:db8::1", "cannot be the gateway"),
    ] {
        refuses(&desk, &format!("--image stock.img {flags}"), because);
    }
    desk.sh("rm .ssh/*");
    refuses(&desk, "--image stock.img", "ssh-keygen");
}

#[test]
fn an_output_that_would_destroy_something() {
    let Some(desk) = Desk::new(false) else { return };
    desk.flash("");
    let before = desk.sh("cksum *.img root.key");
    refuses(&desk, "--image stock.img", &format!("There already: {ROOM_IMAGE}"));
    refuses(&desk, "--image stock.img -o ./stock.img --yes", "is the stock image");
    refuses(&desk, "--image stock.img -o root.key --yes", "end it in .img");
    refuses(&desk, "--image stock.img --card root.key --yes", "no disk");
    assert_eq!(desk.sh("cksum *.img root.key"), before);
}

#[test]
fn two_places_with_one_host_name() {
    let Some(desk) = Desk::new(false) else { return };
    desk.sh("printf '[places.hq-room-1]\\nagent = {}\\n' >>topology.toml");
    desk.refuses("--all --image stock.img -o cards", "would both be hq-room-1");
    assert!(!desk.path("cards").exists());
}
