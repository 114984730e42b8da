"""Run Home Assistant for the `moves` benchmark, and print its version and a token for its REST API.

Each person has one automation, which calls the device when they visit a room and when they leave it.
The start of each visit's action goes into `starts.log`, in seconds since 1970.
It has no recorder, frontend or other integration, which flatters it.
"""

import argparse
import asyncio
from datetime import timedelta
from pathlib import Path
from typing import TextIO

from homeassistant import auth, bootstrap, config_entries, core, loader
from homeassistant.const import EVENT_CALL_SERVICE, __version__
from homeassistant.setup import async_setup_component


def automation(person: int) -> dict[str, object]:
    """Return the rule for one person, whose own room has their number."""
    is_home = f"trigger.to_state.state == 'r{person}'"
    call = f"'leave/' ~ trigger.from_state.state if {is_home} else 'enter/' ~ trigger.to_state.state"
    return {
        "alias": f"greet {person}",
        "triggers": {"trigger": "state", "entity_id": f"person.p{person}"},
        "conditions": {"condition": "state", "entity_id": "sensor.visitors", "state": "0"},
        "actions": {"action": "rest_command.greet", "data": {"path": "{{ " + call + " }}" + f"/p{person}"}},
        "mode": "queued",
    }


async def start(folder: str, flags: argparse.Namespace) -> core.HomeAssistant:
    """Start the core with its web server and the automations."""
    Path(folder, "configuration.yaml").touch()
    hass = core.HomeAssistant(folder)
    hass.config.skip_pip = True
    loader.async_setup(hass)
    hass.config_entries = config_entries.ConfigEntries(hass, {})
    await bootstrap.async_load_base_functionality(hass)
    hass.auth = await auth.auth_manager_from_config(hass, [], [])
    hass.states.async_set("sensor.visitors", "0")
    for person in range(flags.people):
        hass.states.async_set(f"person.p{person}", f"r{person}")
    url = f"http://127.0.0.1:{flags.device_port}/" + "{{ path }}"
    config = {
        "http": {"server_host": "127.0.0.1", "server_port": flags.port},
        "network": {},
        "api": {},
        "rest_command": {"greet": {"url": url, "method": "post"}},
        "automation": [automation(person) for person in range(flags.people)],
    }
    for part in config:
        if not await async_setup_component(hass, part, config):
            raise SystemExit(f"Home Assistant did not take {part}")
    await hass.async_start()
    await hass.async_block_till_done()
    return hass


async def serve(flags: argparse.Namespace, log: TextIO) -> None:
    """Serve until killed."""

    def note_start(event: core.Event) -> None:
        if event.data["service_data"]["path"].startswith("enter/"):
            print(event.time_fired_timestamp, file=log, flush=True)

    hass = await start(flags.folder, flags)
    hass.bus.async_listen(EVENT_CALL_SERVICE, core.callback(note_start))
    user = await hass.auth.async_create_system_user("readers", group_ids=["system-admin"])
    grant = await hass.auth.async_create_refresh_token(user, access_token_expiration=timedelta(days=1))
    print(__version__, hass.auth.async_create_access_token(grant), flush=True)
    await asyncio.Event().wait()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ["people", "port", "device_port"]:
        parser.add_argument(name, type=int)
    parser.add_argument("folder")
    given = parser.parse_args()
    with Path(given.folder, "starts.log").open("w") as starts:
        asyncio.run(serve(given, starts))
