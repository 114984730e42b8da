"""What an agent tells a program. These are copies: they do not change when the agent does."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import NamedTuple, TypeAlias


@dataclass(frozen=True)
class Geometry:
    """A point, line or polygon."""

    wkt: str


Value: TypeAlias = "bool | int | float | str | datetime | timedelta | Geometry | Sequence[Value]"


class Entered(NamedTuple):
    """Whom `enter` has recorded. Someone who is not `known` is a visitor."""

    person: str
    known: bool
    authorized: bool


class Port(NamedTuple):
    """The link that a port is on, and the outer name at which that ends."""

    link: str
    outer: str | None


@dataclass(frozen=True)
class Node:
    """A place, a person or a thing. `node["blank"]` is a property."""

    id: str
    control: str
    name: str
    path: str
    parent: str | None = field(repr=False)
    """An id. It is None at the top of what the capability sees."""
    props: Mapping[str, Value] = field(hash=False)
    """With the control's defaults."""
    ports: Mapping[str, Port] = field(hash=False, repr=False)
    kinds: frozenset[str] = field(repr=False)

    def is_a(self, control: str) -> bool:
        """Whether it has this control, or one that refines it."""
        return control in self.kinds

    def __getitem__(self, key: str) -> Value:
        return self.props[key]

    def __contains__(self, key: str) -> bool:
        return key in self.props

    def get(self, key: str, default: Value | None = None) -> Value | None:
        """A property, or `default` if it has no value."""
        return self.props.get(key, default)


class Graph(Mapping[str, Node]):
    """Nodes by id."""

    def __init__(self, nodes: Iterable[Node]) -> None:
        self._nodes = {node.id: node for node in nodes}

    @property
    def root(self) -> Node:
        """The node that was read, or the capability's place."""
        return next(iter(self._nodes.values()))

    def all(self, control: str) -> list[Node]:
        """The nodes of a control, and of those that refine it."""
        return [node for node in self.values() if node.is_a(control)]

    def children(self, node: Node) -> list[Node]:
        """What is directly inside a node."""
        return [child for child in self.values() if child.parent == node.id]

    def __getitem__(self, id: str) -> Node:
        return self._nodes[id]

    def __iter__(self) -> Iterator[str]:
        return iter(self._nodes)

    def __len__(self) -> int:
        return len(self._nodes)

    def __repr__(self) -> str:
        return f"<Graph of {len(self)} nodes>"


@dataclass(frozen=True)
class Point:
    """A longitude and latitude, or metres in a frame: a place, or the name in a `crs`."""

    x: float
    y: float
    frame: Node | str | None = None
    level: float | None = None
    z: float | None = None


class Hit(NamedTuple):
    """A node that a spatial query found, and the metres to it."""

    node: Node
    distance: float


@dataclass(frozen=True)
class Effect:
    """Something that the rules want to exist."""

    kind: str
    name: str
    place: str
    """An id."""
    arguments: Mapping[str, Value] = field(compare=False)
    text: str = field(repr=False)

    def __str__(self) -> str:
        return self.text


@dataclass(frozen=True)
class Why:
    """Whether a rule holds, and where, or which part of it fails."""

    holds: bool
    reasons: tuple[str, ...]

    def __bool__(self) -> bool:
        return self.holds


@dataclass(frozen=True)
class Capability:
    """What a token allows, and the sets of rules that it has added."""

    name: str
    place: str
    write: bool
    effects: tuple[str, ...]
    outers: tuple[str, ...]
    until: datetime | None
    rules: tuple[str, ...]
