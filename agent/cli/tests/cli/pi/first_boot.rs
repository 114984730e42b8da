//! The installer, run for real in a throwaway copy of this machine's files.

use super::{CMDLINE, Desk, ROOM, assert_has};

/// Adds what Raspberry Pi OS has and this machine may lack, then boots.
const BOOT: &str = "mkdir -p /etc/NetworkManager; cd /usr/lib/systemd/system
    for unit in ssh userconfig; do
      printf '[Service]\\nExecStart=/bin/true\\n[Install]\\nWantedBy=multi-user.target\\n' >$unit.service
    done
    SYSTEMCTL_SKIP_SYSV=1 systemctl enable userconfig.service
    sh /boot/firmware/bifrost-install.sh; cd /";

fn flashed() -> Option<Desk> {
    let desk = Desk::new(false)?;
    desk.sh(&format!("bifrost flash {ROOM} --boot bootfs --user keeper; cp bootfs/bifrost-invitation sent"));
    Some(desk)
}

/// Puts an agent on the card that this machine's processor can run.
fn stand_in(desk: &Desk) {
    desk.sh("cd bootfs; printf '#!/bin/sh\\necho bifrost 1\\n' >bifrost-agent
         echo agent_sha256=$(sha256sum <bifrost-agent | cut -c 1-64) >>bifrost-settings");
}

#[test]
fn a_card_that_was_another_agents_starts_afresh_once_and_keeps_its_secrets() {
    let Some(desk) = flashed() else { return };
    stand_in(&desk);
    let script = format!(
        "cp -r boot/firmware card; mkdir -p var/lib/bifrost; cd var/lib/bifrost; echo old | tee mesh.redb facts.redb token
         {BOOT}; echo new >var/lib/bifrost/mesh.redb; cp card/* boot/firmware; sh boot/firmware/bifrost-install.sh
         cd var/lib/bifrost; echo FOUND; grep . *.redb* token"
    );
    let Some(found) = desk.in_scratch_system(&script) else { return };
    assert_has(&found, &["FOUND\nfacts.redb.before:old\nmesh.redb:new\nmesh.redb.before:old\ntoken:old\n"]);
    assert_has(&desk.text("bootfs/bifrost-result.txt"), &["result: installed"]);
}

#[test]
fn it_installs_everything_with_no_network_and_leaves_only_its_result() {
    let Some(desk) = flashed() else { return };
    stand_in(&desk);
    let look = "cat boot/firmware/bifrost-result.txt; hostname; id keeper
        cmp desk/sent var/lib/bifrost/invitation; cmp desk/.ssh/id_ed25519.pub ~keeper/.ssh/authorized_keys
        stat -c '%U %a %n' var/lib/bifrost/* etc/NetworkManager/*/bifrost-*
        for unit in bifrost bifrost-report ssh userconfig; do echo $unit is $(systemctl is-enabled $unit); done";
    let Some(found) = desk.in_scratch_system(&format!("{BOOT}; {look}")) else { return };
    assert_has(
        &found,
        &["result: installed", "\nhq-room-1\n", "(sudo)", "bifrost 600 var/lib/bifrost/invitation"],
    );
    assert_has(
        &found,
        &["root 600 etc/NetworkManager/system-connections/bifrost-uplink", "conf.d/bifrost-room"],
    );
    assert_has(
        &found,
        &["bifrost is enabled", "report is enabled", "ssh is enabled", "userconfig is disabled"],
    );
    assert_eq!(desk.sh("cd bootfs; ls bifrost*"), "bifrost-result.txt\n");
    assert_eq!(desk.text("bootfs/cmdline.txt").trim(), CMDLINE);
}

#[test]
fn after_a_failure_the_pi_starts_as_usual_lets_the_operator_in_and_says_why() {
    let Some(desk) = flashed() else { return };
    desk.sh("echo noise >>bootfs/bifrost-agent");
    let look = "cmp desk/.ssh/id_ed25519.pub ~keeper/.ssh/authorized_keys; systemctl is-enabled ssh";
    let Some(_) = desk.in_scratch_system(&format!("{BOOT}; {look}")) else { return };
    assert_has(
        &desk.text("bootfs/bifrost-result.txt"),
        &["result: failed", "The agent on this card is damaged"],
    );
    assert_eq!(desk.text("bootfs/cmdline.txt").trim(), CMDLINE);
}
