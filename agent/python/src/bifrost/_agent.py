"""An agent, as one capability may use it."""

import contextlib
import math
import os
import warnings
from collections.abc import AsyncIterator, Iterable
from datetime import UTC, datetime, timedelta
from pathlib import Path

from . import _wire
from ._connection import Connection
from ._edits import Add, Edit, Move, Remove, Set
from ._effects import Callback, Handler
from ._errors import Denied, Error, VisitorWarning
from ._model import Capability, Entered, Graph, Hit, Node, Point, Value, Why
from ._subscription import Subscription
from ._wire import name_of


@contextlib.asynccontextmanager
async def connect(
    address: str | os.PathLike[str] | None = None, *, token: str | None = None
) -> AsyncIterator["Agent"]:
    """Connects to `HOST:PORT`, or to the path of an agent's `api.sock`.

    The defaults are `$BIFROST_API`, or else the socket in `$BIFROST_STATE`, and `$BIFROST_TOKEN`.
    On the socket, no token means the operator's capability.
    """
    if address is None:
        state = os.environ.get("BIFROST_STATE") or "/var/lib/bifrost"
        address = os.environ.get("BIFROST_API") or Path(state, "api.sock")
    connection = await Connection.open(address, os.environ.get("BIFROST_TOKEN") if token is None else token)
    agent = Agent(connection)
    try:
        yield agent
    finally:
        try:
            for handler in agent._handlers:
                await handler.close()
        finally:
            connection.close()


class Agent:
    """What `connect` gives. A node is a `Node`, an id, a path or a label that only one node has."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._call = connection.call
        self._handlers: list[Handler] = []

    async def node(self, node: Node | str = "") -> Node:
        """One node as it is now. The default is the capability's place."""
        return _wire.read_node((await self._call("read", node=name_of(node), shallow=True)).nodes[0])

    async def graph(self, top: Node | str = "") -> Graph:
        """A node and all inside it. The default is all that the capability sees."""
        return Graph(map(_wire.read_node, (await self._call("read", node=name_of(top))).nodes))

    async def find(self, pattern: str) -> list[tuple[Node, ...]]:
        """Each match of a rule's left side, with its nodes in the order that the pattern has them."""
        found = await self._call("find", pattern=pattern)
        nodes = [_wire.read_node(node) for node in found.nodes]
        return [tuple(nodes[number] for number in match) for match in found.matches]

    async def containing(self, at: Point, *, control: str = "") -> list[Node]:
        """What contains a point, largest first."""
        return [hit.node for hit in await self._query("contains", at, control)]

    async def near(self, at: Point, radius: float, *, control: str = "") -> list[Hit]:
        """What is within so many metres, nearest first."""
        return await self._query("near", at, control, range=radius)

    async def ray(self, at: Point, heading: float, *, pitch: float = 0, control: str = "") -> Hit | None:
        """The first surface that a ray meets. A heading is in degrees clockwise from north, or the y axis."""
        return next(iter(await self._query("ray", at, control, heading=heading, pitch=pitch)), None)

    async def cone(
        self, at: Point, heading: float, *, angle: float, range: float, pitch: float = 0, control: str = ""
    ) -> list[Hit]:
        """What reaches into a cone that is `angle` degrees across, nearest first."""
        return await self._query("cone", at, control, heading=heading, pitch=pitch, wide=angle, range=range)

    async def frustum(
        self,
        at: Point,
        heading: float,
        *,
        wide: float,
        tall: float,
        range: float,
        pitch: float = 0,
        control: str = "",
    ) -> list[Hit]:
        """What reaches into a rectangular view, nearest first."""
        return await self._query(
            "frustum", at, control, heading=heading, pitch=pitch, wide=wide, tall=tall, range=range
        )

    async def edit(self, *edits: Edit) -> None:
        """Makes all of the edits or none. Returns once the rules have settled and it is on disk."""
        await self._call("edit", edits=[_wire.write_edit(edit) for edit in edits])

    async def set(self, node: Node | str, /, **props: "Value | None") -> None:
        """Sets properties together. None goes back to what the topology says."""
        await self.edit(*(Set(node, key, value) for key, value in props.items()))

    async def add(self, control: str, name: str, parent: Node | str = "", /, **props: Value) -> Node:
        """Adds a node, by default to the capability's place."""
        edit = Add(control, name, parent, props)
        await self.edit(edit)
        return await self.node(edit.id)

    async def move(self, node: Node | str, parent: Node | str) -> None:
        """Moves a node, with all inside it."""
        await self.edit(Move(node, parent))

    async def remove(self, node: Node | str) -> None:
        """Removes a node, with all inside it."""
        await self.edit(Remove(node))

    async def enter(self, person: str, at: Node | str = "") -> Entered | None:
        """Records a sighting, as `bifrost enter` does. Only the operator may.

        A name with no record makes a visitor, and gives a `VisitorWarning`. An agent of the first release
        does not say whom it has entered, and the result is then None.
        """
        answer = await self._call("sight", person=person, place=name_of(at), present=True)
        if answer.person and not answer.known:
            meant = f". Did you mean `{answer.suggestion}`?" if answer.suggestion else ""
            text = f"{answer.person} is here as a visitor: this agent has no record of them{meant}"
            warnings.warn(text, VisitorWarning, stacklevel=2)
        return Entered(answer.person, answer.known, answer.authorized) if answer.person else None

    async def leave(self, person: str) -> None:
        """Clears a sighting. Only the operator may."""
        await self._call("sight", person=person, present=False)

    def subscribe(self) -> Subscription:
        """The changes that the capability can see, from when its `async with` is entered."""
        return Subscription(self._connection)

    async def add_rules(self, name: str, text: str) -> list[str]:
        """Adds a set of rules, or replaces the one of that name, and returns the rules' full names.

        They run in the agent, across its restarts, until they are removed or the capability ends.
        """
        return list((await self._call("addRules", name=name, text=text)).rules)

    async def remove_rules(self, name: str) -> None:
        """Removes a set of rules. Its holds are undone, and its effects end."""
        await self._call("removeRules", name=name)

    @contextlib.asynccontextmanager
    async def rules(self, name: str, text: str) -> AsyncIterator[list[str]]:
        """A set of rules for the length of an `async with`."""
        rules = await self.add_rules(name, text)
        try:
            yield rules
        except BaseException:
            with contextlib.suppress(Error):
                await self.remove_rules(name)
            raise
        await self.remove_rules(name)

    async def why(self, rule: str) -> Why:
        """Explains one of its rules, named in full or as `SET/RULE`."""
        why = await self._call("why", rule=rule)
        return Why(why.holds, tuple(why.reasons))

    async def on_call(self, name: str, start: Callback, stop: Callback | None = None) -> Handler:
        """Calls `start` when rules want ``call(name = `NAME`)``, and `stop` when they no longer do.

        Each is a function or a coroutine function that takes the `Effect`. If `start` raises, the agent is
        told, and it is tried again while the effect is wanted. `stop` is also called when the connection ends.
        """
        if not {"call", f"call:{name}"}.intersection((await self.capability()).effects):
            raise Denied(f"this capability may not carry out `call:{name}`. Ask for `--effect call:{name}`")
        handler = Handler(self._connection, name, start, stop)
        self._handlers.append(handler)
        await handler._subscribed()
        return handler

    async def serve(self) -> None:
        """Lets callbacks run until the capability or the connection ends, and raises the reason."""
        async with self.subscribe() as events:
            async for _ in events:
                pass

    async def capability(self) -> Capability:
        """What this connection may do."""
        return (await self.capabilities())[0]

    async def capabilities(self) -> list[Capability]:
        """This capability, and then all that were narrowed from it."""
        return [_wire.read_capability(grant) for grant in (await self._call("describe")).grants]

    async def narrow(
        self,
        name: str,
        *,
        place: Node | str = "",
        write: bool = False,
        effects: Iterable[str] = (),
        outers: Iterable[str] = (),
        until: datetime | timedelta | None = None,
    ) -> str:
        """Makes a capability that has only what is asked for here, and returns its token.

        It has this one's place and end unless they are given, and ends when this one does.
        """
        if isinstance(until, timedelta):
            until = datetime.now(UTC) + until
        limits = {
            "place": name_of(place),
            "write": write,
            "effects": [effects] if isinstance(effects, str) else list(effects),
            "outers": [outers] if isinstance(outers, str) else list(outers),
            # On the wire, 0 is no end.
            "until": 0 if until is None else _wire.write_time(until) or -1,
        }
        return str((await self._call("narrow", name=name, limits=limits)).token)

    async def revoke(self, name: str) -> None:
        """Ends a capability that was narrowed from this one, or by its full name this one itself."""
        await self._call("revoke", name=name)

    async def _query(self, ask: str, at: Point, control: str, **numbers: float) -> list[Hit]:
        height = {
            "level": math.nan if at.level is None else at.level,
            "z": math.nan if at.z is None else at.z,
        }
        numbers = {key: float(number) for key, number in {"x": at.x, "y": at.y, **height, **numbers}.items()}
        query = {"ask": ask, "frame": name_of(at.frame or ""), "control": control, **numbers}
        hits = (await self._call("query", query=query)).hits
        return [Hit(_wire.read_node(hit.node), hit.distance) for hit in hits]
