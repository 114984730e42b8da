#!/bin/sh
# Keeps bifrost-result.txt on the boot partition up to date until the agent has joined its site.
# To spare the card it writes at a change, and otherwise ever more rarely.
file=/boot/firmware/bifrost-result.txt
written='' round=0 next=2 joined=0

record() {
  {
    printf 'format: 1\nresult: %s\n%s\n\n%s\n\n' "$1" "$2" "$status"
    hostname
    ip -brief address
    for key in /etc/ssh/ssh_host_*_key.pub; do ssh-keygen -l -f "$key"; done
    echo
    journalctl --boot --unit bifrost.service --lines 30 --no-pager
  } >"$file.new" 2>&1
  mv "$file.new" "$file"
  sync
}

while :; do
  if ! status=$(bifrost status 2>&1); then
    if [ "$(systemctl show --value --property NRestarts bifrost.service)" = 0 ]; then
      set -- installed "The agent has not started yet."
    else
      set -- failed "The agent ends as soon as it starts. Its log, below, says why."
    fi
  elif refusal=$(echo "$status" | grep -m 1 '^warning: the room is not served'); then
    set -- refused "To do no harm, ${refusal#warning: }."
  # A topmost agent has no parent, and has joined once any other is in sync with it.
  elif echo "$status" | grep -Eq '^  agent +in sync|: in sync'; then
    set -- joined "The agent is in sync with its site."
    joined=$((joined + 1))
  else
    set -- waiting "The agent runs, and has not yet joined its site. The warnings below say why."
  fi
  round=$((round + 1))
  if [ "$1" != "$written" ] || [ "$round" -ge "$next" ]; then
    record "$@"
    written=$1 next=$((round * 2))
  fi
  # For its first minute, the agent may still find that the room's cable leads into the building's network.
  if [ "$1" = joined ] && [ "$joined" -gt 13 ]; then
    exec systemctl --quiet --no-reload disable bifrost-report.service
  fi
  sleep 5
done
