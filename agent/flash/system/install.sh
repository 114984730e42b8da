#!/bin/sh
# Installs the Bifröst agent from the boot partition at a Pi's first boot. It needs no network.
# It runs before most services do, so it never waits for one.
export PATH=/usr/sbin:/usr/bin:/sbin:/bin SYSTEMCTL_SKIP_SYSV=1
boot=/boot/firmware
log=/var/log/bifrost-install.log
hostname='' user='' country='' services='' agent_sha256=''

fail() {
  echo "$*"
  exit 1
}

set_hostname() {
  echo "$hostname" >/etc/hostname
  sed -i '/^127\.0\.1\.1[[:space:]]/d' /etc/hosts
  printf '127.0.1.1\t%s\n' "$hostname" >>/etc/hosts
  hostname "$hostname"
}

add_user() {
  id "$user" >/dev/null 2>&1 || useradd --create-home --no-user-group --gid users "$user"
  [ "$(id -u "$user")" -ge 1000 ] || fail "The system has its own user $user. Flash again with another --user."
  usermod --shell /bin/bash --append --groups adm,sudo --password '*' "$user"
  home=$(getent passwd "$user" | cut -d: -f6)
  install -d -m 700 -o "$user" "$home/.ssh"
  install -m 600 -o "$user" "$boot/bifrost-authorized_keys" "$home/.ssh/authorized_keys"
  mkdir -p /etc/sudoers.d /etc/ssh/sshd_config.d
  echo "$user ALL=(ALL) NOPASSWD: ALL" >/etc/sudoers.d/010_bifrost
  chmod 440 /etc/sudoers.d/010_bifrost
  printf 'PasswordAuthentication no\nKbdInteractiveAuthentication no\n' >/etc/ssh/sshd_config.d/10-bifrost.conf
  # This is the wizard that would ask for a user on the screen, and its banner.
  systemctl --no-reload disable userconfig.service 2>/dev/null || true
  rm -f /etc/ssh/sshd_config.d/rename_user.conf
  systemctl --no-reload enable getty@tty1.service ssh.service
}

set_network() {
  [ -d /etc/NetworkManager ] || fail "This system has no NetworkManager. Use Raspberry Pi OS Lite."
  cd /etc/NetworkManager || exit
  mkdir -p conf.d system-connections
  rm -f conf.d/bifrost-room.conf system-connections/bifrost-*.nmconnection
  install -m 600 "$boot"/bifrost-*.nmconnection system-connections/
  [ ! -e "$boot/bifrost-room.conf" ] || install -m 644 "$boot/bifrost-room.conf" conf.d/
  [ -n "$country" ] || return 0
  # Wi-Fi is off in three places until it has a country. The kernel's command line now names one.
  for switch in /var/lib/systemd/rfkill/*:wlan; do [ ! -e "$switch" ] || echo 0 >"$switch"; done
  rfkill unblock wifi 2>/dev/null || true
  sed -i 's/^WirelessEnabled=.*/WirelessEnabled=true/' /var/lib/NetworkManager/NetworkManager.state 2>/dev/null || true
}

# A card that was another agent's would keep that identity, and pass over the new invitation.
# The mark keeps a second run for the same invitation from retiring the agent that the first one made.
retire_earlier_agent() {
  cd /var/lib/bifrost || exit
  mark=$(sha256sum <"$boot/bifrost-invitation")
  [ "$mark" != "$(cat .flashed 2>/dev/null)" ] || return 0
  for store in *.redb; do [ ! -e "$store" ] || mv "$store" "$store.before"; done
  echo "$mark" >.flashed
}

install_agent() {
  echo "$agent_sha256  $boot/bifrost-agent" | sha256sum --check --status ||
    fail "The agent on this card is damaged. Flash it again."
  command -v nft >/dev/null || fail "This system has no nftables. Use Raspberry Pi OS Lite."
  install -m 755 "$boot/bifrost-agent" /usr/bin/bifrost
  bifrost --version || fail "The agent does not run here. Flash again with what scripts/build-static builds."
  id bifrost >/dev/null 2>&1 ||
    useradd --system --user-group --home-dir /var/lib/bifrost --shell /usr/sbin/nologin bifrost
  install -d -m 700 -o bifrost -g bifrost /var/lib/bifrost
  retire_earlier_agent
  install -m 600 -o bifrost -g bifrost "$boot/bifrost-invitation" /var/lib/bifrost/invitation
  install -D -m 644 "$boot/bifrost-report.sh" /usr/lib/bifrost/report.sh
  # The Debian package has the same paths, and so upgrades what is installed here.
  install -m 644 "$boot/bifrost.service" "$boot/bifrost-report.service" /usr/lib/systemd/system/
  install -D -m 644 "$boot/bifrost-services.conf" /usr/share/bifrost/services.conf
  rm -f /etc/systemd/system/bifrost.service.d/services.conf
  if [ "$services" = true ]; then
    mkdir -p /etc/systemd/system/bifrost.service.d
    ln -sf /usr/share/bifrost/services.conf /etc/systemd/system/bifrost.service.d/
  fi
  systemctl --no-reload enable bifrost.service bifrost-report.service
}

# Anybody who holds the card can read this partition.
clear_boot_partition() {
  sync
  cd "$boot" || exit
  shred --iterations 1 --remove=unlink bifrost-invitation bifrost-*.nmconnection
  rm -f bifrost-agent bifrost-authorized_keys bifrost-*.conf bifrost-settings bifrost*.service bifrost-*.sh
}

# Under cloud-init this boot goes on, and systemd has already chosen what it starts.
start_services() {
  systemctl daemon-reload
  systemctl --no-block stop userconfig.service 2>/dev/null
  if systemctl --quiet is-active NetworkManager; then
    ! grep -q ieee80211_regdom "$boot/cmdline.txt" || nmcli radio wifi on
    systemctl --no-block restart NetworkManager
  fi
  systemctl --no-block start ssh.service
  systemctl --no-block start bifrost.service bifrost-report.service
}

record() {
  printf 'format: 1\nresult: %s\n%s\n\n' "$1" "$2" | cat - "$log" >"$boot/bifrost-result.txt"
  sync
}

# First, so that no failure below can keep the Pi from starting as usual next time.
reboots=false
if grep -q 'systemd\.run=' "$boot/cmdline.txt"; then
  reboots=true
  sed -i -E 's/ systemd\.(run[a-z_]*=[^ ]*|unit=kernel-command-line\.target)//g' "$boot/cmdline.txt" || exit 1
fi
: >"$log"
record installing "If this stays, the power was cut too early. Flash the card again."

# The way in comes before the agent, so that the operator can look into a failure.
(
  set -e
  # shellcheck source=/dev/null
  . "$boot/bifrost-settings"
  set_hostname
  add_user
  set_network
  install_agent
  clear_boot_partition
) >"$log" 2>&1
# shellcheck disable=SC2181 # As a condition, the subshell would ignore `set -e`.
if [ $? = 0 ]; then
  record installed "The agent has not started yet."
else
  record failed "The last lines below say why."
fi
$reboots || start_services
exit 0
