"""Run Home Assistant with its MQTT integration and statestream, against a broker on loopback.

Each line of input is a JSON object of states to set. Each is answered with one that has the state of
every discovered entity, under "AREA: DEVICE: ENTITY" as Home Assistant's own registries have them, and
its entity id under the same with " id" after it. The flags change topics from their defaults.
"""

import argparse
import asyncio
import json
import logging
import sys
import tempfile
from pathlib import Path

from homeassistant import auth, bootstrap, config_entries, core, loader
from homeassistant.helpers import area_registry, device_registry, entity_registry
from homeassistant.setup import async_setup_component

ENTITY = "sensor.kitchen_lux"


async def add_broker(hass: core.HomeAssistant, flags: argparse.Namespace) -> None:
    """Add the MQTT integration, and set its options, through the forms that a user fills in."""
    flows = hass.config_entries.flow
    form = await flows.async_init("mqtt", context={"source": "user"})
    other = {"set_client_cert": False, "set_ca_cert": "off", "transport": "tcp"}
    added = await flows.async_configure(form["flow_id"], {"broker": "127.0.0.1", "other_settings": other})
    options = {"discovery_prefix": flags.prefix} if flags.prefix else {}
    if flags.status:
        options |= {"birth_topic": flags.status, "will_topic": flags.status}
    if options:
        form = await hass.config_entries.options.async_init(added["result"].entry_id)
        payloads = {"birth_payload": "online", "will_payload": "offline"}
        await hass.config_entries.options.async_configure(form["flow_id"], payloads | options)
        await hass.async_block_till_done()


def republishing(flags: argparse.Namespace) -> dict[str, object]:
    """Return the manual's automation, which publishes a state again at each birth."""
    data = {
        "topic": flags.statestream + "/{{ repeat.item | replace('.', '/') }}/state",
        "payload": "{{ states(repeat.item) }}",
        "retain": True,
    }
    return {
        "triggers": [
            {"trigger": "mqtt", "topic": flags.status or "homeassistant/status", "payload": "online"}
        ],
        "actions": [
            {"repeat": {"for_each": [ENTITY], "sequence": [{"action": "mqtt.publish", "data": data}]}}
        ],
    }


async def start(folder: str, flags: argparse.Namespace) -> core.HomeAssistant:
    """Start the core with MQTT and statestream."""
    Path(folder, "configuration.yaml").touch()
    # MQTT also tries to set up cameras, whose libraries are not installed.
    logging.getLogger("homeassistant.setup").addFilter(lambda line: "camera" not in line.getMessage())
    hass = core.HomeAssistant(folder)
    hass.config.skip_pip = True
    loader.async_setup(hass)
    hass.config_entries = config_entries.ConfigEntries(hass, {})
    await bootstrap.async_load_base_functionality(hass)
    hass.auth = await auth.auth_manager_from_config(hass, [], [])
    config = {
        "mqtt_statestream": {"base_topic": flags.statestream, "include": {"entities": [ENTITY]}},
        "automation": [republishing(flags)] if flags.republish else [],
    }
    await async_setup_component(hass, "http", config)
    await add_broker(hass, flags)
    for part in config:
        if not await async_setup_component(hass, part, config):
            raise SystemExit(f"Home Assistant did not take {part}")
    # As an integration does while it starts, which is before statestream listens.
    hass.states.async_set(ENTITY, flags.lux)
    await hass.async_start()
    return hass


def discovered(hass: core.HomeAssistant) -> dict[str, str]:
    """Return the state of each entity that has a device in an area."""
    areas, devices = area_registry.async_get(hass), device_registry.async_get(hass)
    states: dict[str, str] = {}
    for entity in entity_registry.async_get(hass).entities.values():
        device, state = devices.async_get(entity.device_id), hass.states.get(entity.entity_id)
        if device and device.area_id and state:
            area = areas.async_get_area(device.area_id)
            name = f"{area.name}: {device.name}: {entity.original_name}"
            states |= {name: state.state, f"{name} id": entity.entity_id}
    return states


async def main() -> None:
    """Answer each line, until there are no more."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--prefix", help="of discovery")
    parser.add_argument("--status", help="the topic of its birth and its will")
    parser.add_argument("--statestream", default="statestream")
    parser.add_argument("--republish", action="store_true", help="run the manual's automation")
    parser.add_argument("--lux", default="unknown", help=f"the state with which {ENTITY} starts")
    with tempfile.TemporaryDirectory() as folder:
        hass = await start(folder, parser.parse_args())
        while line := await asyncio.to_thread(sys.stdin.readline):
            for entity, state in json.loads(line).items():
                hass.states.async_set(entity, state)
            print(json.dumps(discovered(hass)), flush=True)
        await hass.async_stop()


if __name__ == "__main__":
    asyncio.run(main())
