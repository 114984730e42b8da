"""Writes the site that `moves` measures: one agent with a whole campus, under a parent."""

from pathlib import Path

# A room, six devices, two desks and a person.
NODES_PER_ROOM = 10
TEAMS = 10
# An agent has one IPv4 range, so only this many displays can be given addresses.
ADDRESSED = 200
PLACE = "site/campus"
DOMAIN = "acme.internal"
TOKEN = "0123456789abcdef0123456789abcdef"

CONTROLS = """
control Person { team: int; clearance: int = 0; }
control Desk { profile: text; }
control Room { kind: int; capacity: int = 3; secrecy: int = 1; crowded: bool = false; last_visitor: text; }
"""

# Ten rules for each team, whose number is K. A room's `kind` is the team that it belongs to.
RULES = """
hold greet_K = r:Room{kind = K}.(any p:Person{authorized = true, team != K} | ...)
  effect http_call(name = `greet`, room = r.name, who = p.name);
hold cast_K = Room.(any Person{team = K} | Display | !Person{authorized = false} | ...)
  effect expose_dns(name = `display`);
hold desk_K = Desk.(p:Person{team = K} | ...) if p.clearance >= 1 --> Desk{profile = p.name};
hold blank_K = Room{kind = K}.(any Person{authorized = false} | any Display | ...)
  --> Room.(any Person | any Display{blank = true} | ...);
hold mute_K = Room{kind = K}.(any Person{authorized = false} | any Mic | ...)
  --> Room.(any Person | any Mic{live = false} | ...);
hold light_K = Room{kind = K}.(Persons{n >= 1} | Light | ...) --> Room.(Light{on = true} | ...);
hold crowd_K = r:Room{kind = K}.(c:Persons | ...) if c.n * 2 > r.capacity --> r{crowded = true};
hold unlock_K = r:Room{kind = K}.(any p:Person{authorized = true} | Lock | ...)
  if p.clearance >= r.secrecy --> r.(any p | Lock{locked = false} | ...);
react log_K = r:Room{kind = K}.(any p:Person{authorized = false} | ...) --> r{last_visitor = p.name};
invariant deaf_K = never Room{kind = K}.(any Person{authorized = false} | any Mic{live = true} | ...);
"""


def room_path(room: int) -> str:
    return f"{PLACE}/b{room // 100}/f{room // 20 % 5}/r{room}"


def display_name(room: int) -> str:
    return ".".join(["display", *reversed(room_path(room).split("/")), DOMAIN])


def write(folder: Path, rooms: int, port: int, device_port: int) -> None:
    """Write topology.toml and site.rules. Badges arrive at `port`, and the two agents take the next two."""
    teams = "".join(RULES.replace("K", str(team)) for team in range(TEAMS))
    (folder / "site.rules").write_text(CONTROLS + teams)
    (folder / "tokens").write_text(TOKEN)
    lines = [
        f'format = 1\ndomain = "{DOMAIN}"',
        f"[places.site]\nagent = {{ {listening(port + 1)} }}",
        f'[places."{PLACE}"]\ncontrol = "Campus"\nrules = ["site.rules"]',
        f'agent = {{ {listening(port + 2)}, prefix = "fd00:b1f::/64", shows = ["count(Person)"] }}',
        f'[effects.greet]\nhttp = {{ url = "http://127.0.0.1:{device_port}" }}',
        'do = { path = "/enter/${room}/${who}" }\nundo = { path = "/leave/${room}/${who}" }',
        '[sources.doors]\nkind = "badges"\nheartbeat = "1h"',
        f'http = {{ listen = "127.0.0.1:{port}", token_file = "{folder / "tokens"}" }}',
        "[sources.doors.sensors]",
        *(f'r{room} = "{room_path(room)}"' for room in range(rooms)),
        "[sources.doors.people]",
        *(f'p{person} = "{person:08x}"' for person in range(rooms)),
        "[people]",
        *(
            f"p{person} = {{ authorized = true, team = {person % TEAMS}, clearance = {person % 3} }}"
            for person in range(rooms)
        ),
        *map(room_table, range(rooms)),
    ]
    (folder / "topology.toml").write_text("\n".join(lines) + "\n")


def listening(port: int) -> str:
    return f'address = "127.0.0.1:{port}", listen = "127.0.0.1:{port}"'


def room_table(room: int) -> str:
    served = f', address = "fd00:b1f::1:{room}", services = {{ cast = "tcp/8009" }}' * (room < ADDRESSED)
    others = ["Mic", "Light", "Lock", "Sensor", "Speaker"]
    return "\n".join(
        [
            f'[places."{room_path(room)}"]\ncontrol = "Room"\nprops = {{ kind = {room % TEAMS} }}',
            f'devices.display = {{ control = "Display"{served} }}',
            *(f'devices.{control.lower()} = {{ control = "{control}" }}' for control in others),
            *(f'[places."{room_path(room)}/desk-{desk}"]\ncontrol = "Desk"' for desk in (1, 2)),
        ]
    )
