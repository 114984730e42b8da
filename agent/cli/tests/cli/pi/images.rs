//! What `flash` writes, read back with mtools, `fsck.vfat` and cloud-init's own schema check.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use bifrost_sync::Invitation;
use serde_json::Value;

use super::{BIFROST, BOOT_AT, CMDLINE, Desk, ROOM, ROOM_IMAGE, STOCK_CMDLINE, assert_has, made_by, printed};

const RUN: &str = "systemd.run=/boot/firmware/bifrost-install.sh";

fn holds(image: &[u8], text: &str) -> bool {
    String::from_utf8_lossy(image).contains(text.trim())
}

#[test]
fn an_earlier_image_runs_the_installer_from_the_kernels_command_line() {
    let Some(desk) = Desk::new(false) else { return };
    let stock = fs::read(desk.path("stock.img")).unwrap();
    let report: Value = serde_json::from_str(&desk.flash("--json")).unwrap();
    assert_eq!(report["flashed"][0]["first_boot"], "systemd.run");

    let cmdline = desk.on_boot(ROOM_IMAGE, "cmdline.txt");
    assert!(cmdline.starts_with(&format!("{CMDLINE} {RUN} ")) && cmdline.lines().count() == 1, "{cmdline}");
    assert_has(&desk.on_boot(ROOM_IMAGE, "bifrost-settings"), &["hostname=hq-room-1\n", "user=admin\n"]);
    assert_eq!(desk.on_boot(ROOM_IMAGE, "bifrost-authorized_keys"), desk.text(".ssh/id_ed25519.pub"));
    assert_has(
        &desk.on_boot(ROOM_IMAGE, "bifrost-uplink.nmconnection"),
        &["interface-name=eth0", "method=auto"],
    );
    assert_has(&desk.on_boot(ROOM_IMAGE, "bifrost-room.conf"), &["interface-name:eth1", "managed=0"]);
    let invitation = Invitation::from_text(&desk.on_boot(ROOM_IMAGE, "bifrost-invitation")).unwrap();
    assert_eq!(
        (invitation.place(), &report["flashed"][0]["key"]),
        (ROOM, &invitation.key().to_string().into())
    );
    desk.sh(&format!(
        "mcopy -i {ROOM_IMAGE}{BOOT_AT} ::bifrost-agent - | cmp - agent
         dd if={ROOM_IMAGE} of=boot.fat bs=1M skip=8 count=34; fsck.vfat -n boot.fat"
    ));

    let image = fs::read(desk.path(ROOM_IMAGE)).unwrap();
    assert!(image[..8 << 20] == stock[..8 << 20] && image[42 << 20..] == stock[42 << 20..]);
    assert!(fs::read(desk.path("stock.img")).unwrap() == stock);
    assert!(holds(&image, "hostname=hq-room-1") && !holds(&image, &desk.text("root.key")));
    assert_eq!(fs::metadata(desk.path(ROOM_IMAGE)).unwrap().permissions().mode() & 0o777, 0o600);
}

#[test]
fn a_later_image_runs_it_from_cloud_init_whose_own_check_passes() {
    let Some((desk, cloud_init)) = Desk::new(true).zip(made_by("scripts/pi/tool", "cloud-init")) else {
        return;
    };
    // YAML would read this host name as a number.
    desk.flash("--hostname 101");
    desk.sh(&format!("mcopy -i {ROOM_IMAGE}{BOOT_AT} ::user-data ::meta-data ::network-config ."));
    let check =
        |kind, file| desk.run(&format!("{cloud_init} schema --schema-type {kind} --config-file {file}"));
    for (kind, file) in [("cloud-config", "user-data"), ("network-config", "network-config")] {
        assert_has(&printed(&check(kind, file)), &[&format!("Valid schema {file}")]);
    }
    assert_has(&desk.text("user-data"), &["hostname: \"101\"", "sh /boot/firmware/bifrost-install.sh"]);
    assert_has(&desk.text("meta-data"), &["instance-id: bifrost-"]);
    assert_eq!(desk.on_boot(ROOM_IMAGE, "cmdline.txt").trim(), CMDLINE);

    desk.sh("sed -i 's/\"101\"/101/' user-data");
    assert!(!check("cloud-config", "user-data").status.success(), "the check must be able to fail");
}

#[test]
fn one_call_prepares_every_agent_and_no_image_has_anothers_invitation() {
    let Some(desk) = Desk::new(true) else { return };
    let output =
        desk.run("xz -0 -T2 --block-size=8MiB stock.img; bifrost flash --all --image stock.img.xz -o cards");
    assert_has(&printed(&output), &["Unpacking stock.img.xz", "Writing cards/hq+room-2.img (3 of 3)"]);
    assert_eq!(desk.sh("ls -A cards"), desk.sh("cd cards; ls hq.img hq+room-1.img hq+room-2.img"));
    let mut earlier = None::<String>;
    for place in ["hq", ROOM, "hq/room-2"] {
        let image = format!("cards/{}.img", place.replace('/', "+"));
        let invitation = desk.on_boot(&image, "bifrost-invitation");
        assert_eq!(Invitation::from_text(&invitation).unwrap().place(), place);
        let bytes = fs::read(desk.path(&image)).unwrap();
        assert!(
            holds(&bytes, &invitation) && !earlier.replace(invitation).is_some_and(|it| holds(&bytes, &it))
        );
        assert!(bytes.len() == 43 << 20 && bytes[42 << 20..].starts_with(b"the root partition"));
    }
}

#[test]
fn the_lan_may_be_a_vlan_and_the_uplink_have_a_fixed_address() {
    let Some(desk) = Desk::new(false) else { return };
    desk.set_lan("eth0.20");
    desk.flash(
        "--uplink eth0.10 --address 192.0.2.7/24 --gateway 192.0.2.1 --dns 192.0.2.53 --dns 2001:db8::53",
    );
    let profile = |role| desk.on_boot(ROOM_IMAGE, &format!("bifrost-{role}.nmconnection"));
    assert_has(&profile("room"), &["type=vlan", "parent=eth0\nid=20", "[ipv4]\nmethod=disabled"]);
    assert_has(&profile("trunk"), &["interface-name=eth0\n", "[ipv4]\nmethod=disabled"]);
    let fixed = "method=manual\naddress1=192.0.2.7/24\ngateway=192.0.2.1\ndns=192.0.2.53;";
    assert_has(&profile("uplink"), &["id=10", fixed, "[ipv6]\nmethod=auto\ndns=2001:db8::53;"]);
}

#[test]
fn the_radio_may_be_the_rooms_access_point_or_the_uplink() {
    let Some(desk) = Desk::new(false) else { return };
    desk.set_lan("wlan0");
    let report: Value = serde_json::from_str(&desk.flash("--country gb --json")).unwrap();
    let password = report["flashed"][0]["wifi"]["password"].as_str().unwrap();
    assert_has(
        &desk.on_boot(ROOM_IMAGE, "bifrost-room.nmconnection"),
        &["mode=ap", &format!("psk={password}\n")],
    );
    assert_has(&desk.on_boot(ROOM_IMAGE, "cmdline.txt"), &[" cfg80211.ieee80211_regdom=GB "]);
    assert!(!desk.flash("--country gb --yes").contains(password));

    desk.set_lan("eth0");
    fs::write(desk.path("password"), "\u{feff} a\\b $(id) #;\r\n \r\n").unwrap();
    desk.flash("--country GB --wifi 'é;' --wifi-password-file password --yes");
    let uplink = desk.on_boot(ROOM_IMAGE, "bifrost-uplink.nmconnection");
    assert_has(&uplink, &["interface-name=wlan0", "ssid=195;169;59;\n", "psk=\\sa\\\\b\\s$(id)\\s#;\n"]);
}

#[test]
fn a_mounted_boot_partition_can_be_flashed_again_for_another_place() {
    let Some(desk) = Desk::new(false) else { return };
    desk.sh(&format!("bifrost flash {ROOM} --boot bootfs; touch bootfs/bifrost-result.txt"));
    assert!(desk.path("bootfs/bifrost-room.conf").exists());
    desk.sh("bifrost flash hq --boot bootfs");
    assert_eq!(Invitation::from_text(&desk.text("bootfs/bifrost-invitation")).unwrap().place(), "hq");
    assert_eq!(desk.text("bootfs/cmdline.txt").matches("systemd.").count(), 4);
    assert!(
        !desk.path("bootfs/bifrost-room.conf").exists() && !desk.path("bootfs/bifrost-result.txt").exists()
    );
}

#[test]
fn a_card_that_imager_has_customised_or_that_has_booted_runs_the_installer_and_nothing_of_imagers() {
    let Some(desk) = Desk::new(true) else { return };
    for (words, mechanism) in [
        ("resize ds=nocloud;i=rpi-imager-1782000000000", "cloud-init"),
        ("ds=nocloud;i=rpi-imager-1782000000000 cgroup_disable=memory", "systemd.run"),
        ("resize cloud-init=disabled", "systemd.run"),
    ] {
        fs::write(desk.path("bootfs/cmdline.txt"), format!("{STOCK_CMDLINE} {words}")).unwrap();
        fs::write(desk.path("bootfs/user-data"), "#cloud-config\nhostname: imagers\n").unwrap();
        assert_has(&desk.sh(&format!("bifrost flash {ROOM} --boot bootfs --json")), &[mechanism]);
        let cmdline = desk.text("bootfs/cmdline.txt");
        assert!(!cmdline.contains("ds=") && !cmdline.contains("cgroup_disable"), "{cmdline}");
        assert_eq!(cmdline.contains(RUN), mechanism == "systemd.run");
        assert_has(&cmdline, &["cgroup_enable=memory"]);
        assert_has(&desk.text("bootfs/user-data"), &["hostname: \"hq-room-1\""]);
    }
}

#[test]
fn editing_an_image_needs_no_root() {
    let Some(desk) = Desk::new(false) else { return };
    let mut bifrost = "bifrost";
    if nix::unistd::geteuid().is_root() {
        // The checkout may be in a folder that only root can enter, so the program is passed as an open file.
        desk.sh("chown -R nobody .");
        bifrost = "setpriv --reuid nobody --regid nogroup --clear-groups /proc/self/fd/3";
    }
    desk.sh(&format!("{bifrost} flash {ROOM} --image stock.img 3<{BIFROST}"));
    assert_has(&desk.on_boot(ROOM_IMAGE, "cmdline.txt"), &[RUN]);
    // Nor does a call under sudo take the ledger away from the operator.
    desk.flash("--yes");
    assert_eq!(desk.sh("stat -c %u root.key.ledger"), desk.sh("stat -c %u root.key"));
}
