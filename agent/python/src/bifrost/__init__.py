"""Read, edit and follow a Bifröst agent's graph, and give it rules.

async with bifrost.connect() as agent:
    for room, person in await agent.find("Room.(any Person | ...)"):
        print(person.name, "is in", room.path)
"""

from ._agent import Agent, connect
from ._edits import Add, Edit, Link, Move, Remove, Set
from ._effects import Handler
from ._errors import Breach, Denied, Ended, Error, Failed, Invalid, Missing, Unreachable, VisitorWarning
from ._events import (
    Added,
    Alarm,
    Aperture,
    Changed,
    EffectEnded,
    EffectStarted,
    Event,
    Removed,
    Snapshot,
)
from ._model import Capability, Effect, Entered, Geometry, Graph, Hit, Node, Point, Port, Value, Why
from ._subscription import Subscription

__all__ = [
    "Add",
    "Added",
    "Agent",
    "Alarm",
    "Aperture",
    "Breach",
    "Capability",
    "Changed",
    "Denied",
    "Edit",
    "Effect",
    "EffectEnded",
    "EffectStarted",
    "Ended",
    "Entered",
    "Error",
    "Event",
    "Failed",
    "Geometry",
    "Graph",
    "Handler",
    "Hit",
    "Invalid",
    "Link",
    "Missing",
    "Move",
    "Node",
    "Point",
    "Port",
    "Remove",
    "Removed",
    "Set",
    "Snapshot",
    "Subscription",
    "Unreachable",
    "Value",
    "VisitorWarning",
    "Why",
    "connect",
]
