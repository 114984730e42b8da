"""Times whole running agents, and Home Assistant, from a sighting's POST to the effect that it causes.

One client plays both the badge readers and the device that is called. The contenders take turns, so that a
slow minute of the machine falls on all alike.
"""

import argparse
import json
import os
import random
import select
import shutil
import socket
import statistics
import struct
import subprocess
import sys
import tempfile
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from datetime import datetime
from pathlib import Path
from typing import Any

import campus

HOST, DEVICE_PORT = "127.0.0.1", 7000
AUTOMATIONS = 100
# Each round has this many visits begin, and as many end.
VISITS = 50
# Seconds before each move, so that it finds the process asleep.
PAUSE = 0.004
PATIENCE = 180
SO_TIMESTAMPNS = 35


class Device:
    """An HTTP server that notes when the kernel received each request. A caller may keep its connection."""

    def __init__(self) -> None:
        self.listener = socket.create_server((HOST, DEVICE_PORT), backlog=1024)
        self.listener.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
        self.callers: list[socket.socket] = []

    def next_call(self) -> tuple[str, int]:
        """Answer one request. Return its path, and its arrival in nanoseconds."""
        while ready := select.select([*self.callers, self.listener], [], [], PATIENCE)[0]:
            caller = ready[0]
            if caller is self.listener:
                self.callers.append(self.listener.accept()[0])
                continue
            request, stamps, _, _ = caller.recvmsg(4096, 64)
            if request:
                caller.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n")
                seconds, nanoseconds = struct.unpack("ll", stamps[0][2])
                return request.split()[1].decode(), seconds * 10**9 + nanoseconds
            self.callers.remove(caller)
            caller.close()
        sys.exit("the device was not called")


class Contender:
    """A process that is told of moves, and what has been measured of it. Person N's own room is room N."""

    def __init__(self, name: str, process: subprocess.Popen[bytes], port: int, token: str, rooms: int):
        self.name, self.pid, self.port, self.token, self.rooms = name, process.pid, port, token, rooms
        self.random = random.Random(1)
        self.away: deque[tuple[int, int]] = deque()
        self.load_seconds = self.idle_share = 0.0
        self.forget()

    def forget(self) -> None:
        # When each visit's sighting was sent, in nanoseconds.
        self.sent: list[int] = []
        # The milliseconds from each sighting to the device, by the kind of call.
        self.delays: dict[str, list[float]] = {"enter": [], "leave": []}
        self.cpu_by_round: list[float] = []

    def sighting(self, person: int, room: int) -> tuple[str, object]:
        """Return the path and the JSON that say where a person is."""
        raise NotImplementedError

    def logged_starts(self) -> list[float]:
        """Return when it started each visit's effect, by its own log, in seconds since 1970."""
        raise NotImplementedError

    def check(self) -> None:
        """Exit unless it has been doing all that the benchmark claims."""

    def post(self, person: int, room: int, meanwhile: Callable[[int], None] | None = None) -> None:
        """Send one sighting. `meanwhile` is given the time of sending, and runs before the answer is read."""
        path, message = self.sighting(person, room)
        body = json.dumps(message)
        request = (
            f"POST {path} HTTP/1.1\r\nHost: {HOST}:{self.port}\r\nAuthorization: Bearer {self.token}\r\n"
            f"Content-Type: application/json\r\nContent-Length: {len(body)}\r\n\r\n{body}"
        ).encode()
        with socket.create_connection((HOST, self.port), PATIENCE) as connection:
            if meanwhile:
                time.sleep(PAUSE)
            sent = time.time_ns()
            connection.sendall(request)
            if meanwhile:
                meanwhile(sent)
            answer = connection.recv(4096)
        if not answer.startswith(b"HTTP/1.1 20"):
            sys.exit(f"{self.name} answered {answer!r}")

    def move(self, device: Device, person: int, to: int, call: str, room: int) -> None:
        def await_call(sent: int) -> None:
            path, arrived = device.next_call()
            if path != f"/{call}/r{room}/p{person}":
                sys.exit(f"{self.name} called {path} when p{person} went to r{to}")
            self.delays[call].append((arrived - sent) / 1e6)
            if call == "enter":
                self.sent.append(sent)

        self.post(person, to, await_call)

    def next_visit(self) -> tuple[int, int]:
        """Pick someone who is in their own room, and another team's room for them."""
        away = {person for person, _ in self.away}
        while True:
            person, room = self.random.randrange(self.rooms), self.random.randrange(self.rooms)
            if person not in away and (person - room) % campus.TEAMS:
                self.away.append((person, room))
                return person, room

    def fill(self, device: Device) -> None:
        """Bring everyone in, and send one in ten on a visit, so that standing effects grow with the site."""
        with ThreadPoolExecutor(16) as readers:
            list(readers.map(self.post, range(self.rooms), range(self.rooms)))
        for _ in range(self.rooms // 10):
            self.post(*self.next_visit())
            device.next_call()

    def play_round(self, device: Device) -> None:
        began = self.cpu_seconds()
        for _ in range(VISITS):
            person, room = self.next_visit()
            self.move(device, person, room, "enter", room)
            person, room = self.away.popleft()
            self.move(device, person, person, "leave", room)
        time.sleep(PAUSE)
        self.cpu_by_round.append(1000 * (self.cpu_seconds() - began) / (2 * VISITS))

    def cpu_seconds(self) -> float:
        """Of all its threads, in the kernel too. This is the clock that clock_getcpuclockid(3) names."""
        return time.clock_gettime(~self.pid << 3 | 2)

    def mebibytes(self, field: str) -> float:
        status = Path(f"/proc/{self.pid}/status").read_text()
        return int(status.split(f"{field}:")[1].split()[0]) / 1024

    def cpu(self) -> float:
        """Milliseconds for a move. It is a mean, so that work done every few seconds is counted."""
        return statistics.mean(self.cpu_by_round)

    def to_start(self) -> float:
        starts = zip(self.logged_starts()[-len(self.sent) :], self.sent, strict=True)
        return statistics.median(1000 * started - sent / 1e6 for started, sent in starts)

    def to_device(self, call: str = "enter") -> float:
        return statistics.median(self.delays[call])


class Agent(Contender):
    """The campus's agent. One that is `enrolled` sends its view to a real parent."""

    def __init__(self, stack: ExitStack, folder: Path, port: int, nodes: int, enrolled: bool):
        rooms, self.folder, self.enrolled = nodes // campus.NODES_PER_ROOM, folder, enrolled
        folder.mkdir()
        campus.write(folder, rooms, port, DEVICE_PORT)
        words = ["topology.toml", "--place", campus.PLACE]
        if enrolled:
            self.run("init", "--key-only", "root.key")
            for place, state in [("site", "parent"), (campus.PLACE, "campus")]:
                self.run("invite", place, "--output", f"{state}.invitation")
            self.launch(stack, "parent", ["--invitation", "parent.invitation"])
            words = ["--invitation", "campus.invitation"]
        began, process = time.monotonic(), self.launch(stack, "campus", words)
        name = f"Bifröst, {nodes:,} nodes" + ", enrolled" * enrolled
        super().__init__(name, process, port, campus.TOKEN, rooms)
        wait_for(f"{name} to start", lambda: (folder / "campus/agent.sock").exists(), process)
        self.load_seconds = time.monotonic() - began
        wait_for("its readers' port", lambda: is_listening(port), process)
        if enrolled:
            wait_for("its parent", lambda: self.ask("campus", "status")["in_sync"], process)

    def launch(self, stack: ExitStack, state: str, words: list[str]) -> subprocess.Popen[bytes]:
        # It logs as much as it does by default, which is a line for each effect.
        with (self.folder / f"{state}.log").open("w") as log:
            command = [os.environ["BIFROST"], "agent", "--state", state, *words]
            return keep(stack, subprocess.Popen(command, cwd=self.folder, stderr=log))

    def run(self, *words: str) -> bytes:
        done = subprocess.run(
            [os.environ["BIFROST"], *words], cwd=self.folder, capture_output=True, check=False
        )
        if not done.stdout and done.returncode:
            sys.exit(f"bifrost {' '.join(words)}: {done.stderr.decode()}")
        return done.stdout

    def ask(self, state: str, command: str) -> Any:
        return json.loads(self.run(command, "--json", "--state", state))

    def sighting(self, person: int, room: int) -> tuple[str, object]:
        return "/doors", {"sensor": f"r{room}", "id": f"{person:08x}"}

    def logged_starts(self) -> list[float]:
        lines = (self.folder / "campus.log").read_text().splitlines()
        starts = (line.split()[0] for line in lines if "wanted effect=http_call" in line)
        return [datetime.fromisoformat(start).timestamp() for start in starts]

    def check(self) -> None:
        status = self.ask("campus", "status")
        # Each occupied room exposes its display's name, and each visit has a call standing.
        visits = dict(self.away)
        effects = len({visits.get(person, person) for person in range(self.rooms)}) + len(visits)
        found = {
            "people": (status["people"], self.rooms),
            "effects": (len(status["effects"]), effects),
            "alarms": (status["alarms"], []),
            "addresses of a display": (count_addresses(status["room"]["dns"][0], campus.display_name(0)), 1),
        }
        if self.enrolled:
            people = [node for node in self.ask("parent", "tree")["nodes"] if node["control"] == "Person"]
            found["people that the parent counts"] = (len(people), self.rooms)
        for what, (got, wanted) in found.items():
            if got != wanted:
                sys.exit(f"{self.name}: {what}: {got}, not {wanted}")


class HomeAssistant(Contender):
    """It has an automation for each person, and so a hundred people."""

    def __init__(self, stack: ExitStack, folder: Path, port: int):
        folder.mkdir()
        self.folder = folder
        command = ["scripts/peers/home-assistant", *map(str, [AUTOMATIONS, port, DEVICE_PORT, folder])]
        began, process = time.monotonic(), keep(stack, subprocess.Popen(command, stdout=subprocess.PIPE))
        if not process.stdout or not (line := process.stdout.readline()):
            sys.exit("Home Assistant did not start")
        version, token = line.decode().split()
        super().__init__(f"Home Assistant {version}", process, port, token, AUTOMATIONS)
        self.load_seconds = time.monotonic() - began

    def sighting(self, person: int, room: int) -> tuple[str, object]:
        return f"/api/states/person.p{person}", {"state": f"r{room}"}

    def logged_starts(self) -> list[float]:
        return [float(line) for line in (self.folder / "starts.log").read_text().split()]


def keep(stack: ExitStack, process: subprocess.Popen[bytes]) -> subprocess.Popen[bytes]:
    """Have a process killed at the end. An agent that was asked to stop would first undo every call."""
    stack.enter_context(process)
    stack.callback(process.kill)
    return process


def wait_for(what: str, condition: Callable[[], object], process: subprocess.Popen[bytes]) -> None:
    deadline = time.monotonic() + PATIENCE
    while not condition():
        if process.poll() is not None or time.monotonic() > deadline:
            sys.exit(f"gave up waiting for {what}. Run with --keep, and read its log")
        time.sleep(0.02)


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


def count_addresses(server: str, name: str) -> int:
    """Ask a DNS server for a name's AAAA records."""
    labels = b"".join(bytes([len(label)]) + label.encode() for label in name.split("."))
    host, port = server.rsplit(":", 1)
    with socket.socket(type=socket.SOCK_DGRAM) as client:
        client.settimeout(PATIENCE)
        header, question = struct.pack("!6H", 1, 0x100, 1, 0, 0, 0), struct.pack("!BHH", 0, 28, 1)
        client.sendto(header + labels + question, (host, int(port)))
        return int.from_bytes(client.recv(512)[6:8])


def measure(contenders: list[Contender], device: Device, rounds: int) -> None:
    for contender in contenders:
        contender.fill(device)
        contender.play_round(device)
        contender.forget()
    for _ in range(rounds):
        for contender in contenders:
            contender.play_round(device)
    idle_seconds, before = 6, [contender.cpu_seconds() for contender in contenders]
    time.sleep(idle_seconds)
    for contender, began in zip(contenders, before, strict=True):
        contender.idle_share = (contender.cpu_seconds() - began) / idle_seconds


def print_figures(contenders: list[Contender]) -> None:
    def print_row(*cells: str) -> None:
        print(f"| {' | '.join(cells)} |")

    print_row("", "CPU for a move", "To the effect's start", "To the device", "99th centile", "To the undo")
    print("|---" * 6 + "|")
    for it in contenders:
        slowest = statistics.quantiles(it.delays["enter"], n=100)[98]
        times = [it.cpu(), it.to_start(), it.to_device(), slowest, it.to_device("leave")]
        print_row(it.name, *(f"{millis:.2f} ms" for millis in times))
    print()
    print_row("", "Resident", "Of which its own", "Peak", "Loading", "Idle, of a core")
    print("|---" * 6 + "|")
    for it in contenders:
        memory = [f"{it.mebibytes(field):.1f} MiB" for field in ("VmRSS", "RssAnon", "VmHWM")]
        print_row(it.name, *memory, f"{it.load_seconds:.1f} s", f"{it.idle_share:.2%}")
    print()


def print_targets(agents: dict[tuple[int, bool], Agent], peer: Contender) -> None:
    def judge(what: str, figure: float, target: float) -> None:
        print(f"{what}: {figure:.2f} (target {target}: {'met' if figure <= target else 'MISSED'})")

    if (small := agents.get((100, False))) and (large := agents.get((100_000, False))):
        judge("CPU at 100,000 nodes, over that at 100", large.cpu() / small.cpu(), 1.5)
    for it in (agent for (nodes, _), agent in agents.items() if nodes == 10_000):
        judge(f"{it.name}: to the start, over Home Assistant's", it.to_start() / peer.to_start(), 0.2)
        judge(f"{it.name}: to the device, over Home Assistant's", it.to_device() / peer.to_device(), 0.2)
        judge(f"{it.name}: resident MiB", it.mebibytes("VmRSS"), 50)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--alone", type=int, nargs="*", default=[100, 10_000, 100_000], metavar="NODES")
    # A signed slice is at most 2 MiB, so the largest campus cannot be enrolled.
    parser.add_argument("--enrolled", type=int, nargs="*", default=[100, 10_000], metavar="NODES")
    parser.add_argument("--rounds", type=int, default=10, help=f"each of {2 * VISITS} moves")
    # /tmp is often in memory, where no write waits for a disk.
    parser.add_argument(
        "--under", type=Path, default=Path("target"), help="where the agents keep their state"
    )
    parser.add_argument("--keep", action="store_true", help="leave their topologies, state and logs there")
    flags = parser.parse_args()
    with ExitStack() as stack:
        folder = tempfile.mkdtemp(prefix="moves-", dir=flags.under.resolve())
        if not flags.keep:
            stack.callback(shutil.rmtree, folder)
        device = Device()
        kinds = [(nodes, False) for nodes in flags.alone] + [(nodes, True) for nodes in flags.enrolled]
        agents = {
            kind: Agent(stack, Path(folder, str(number)), 7100 + 10 * number, *kind)
            for number, kind in enumerate(kinds)
        }
        peer = HomeAssistant(stack, Path(folder, "peer"), 7001)
        contenders = [*agents.values(), peer]
        measure(contenders, device, flags.rounds)
        print_figures(contenders)
        print_targets(agents, peer)
        for contender in contenders:
            contender.check()


if __name__ == "__main__":
    main()
