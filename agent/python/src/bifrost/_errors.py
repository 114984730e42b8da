"""What a call can raise."""


class Error(Exception):
    """The base of every error of this package. Its text names the cause."""

    __module__ = "bifrost"


class Unreachable(Error, ConnectionError):
    """No agent answers, it is not the token's agent, or the connection was lost."""

    __module__ = "bifrost"


class Denied(Error):
    """The capability does not allow it."""

    __module__ = "bifrost"


class Ended(Denied):
    """The capability is unknown, revoked or out of time."""

    __module__ = "bifrost"


class Missing(Error, LookupError):
    """There is no such node, rule or capability, as far as this capability can see."""

    __module__ = "bifrost"


class Invalid(Error, ValueError):
    """A value, a pattern or a rule is wrong. For the last two, the text has each line and column."""

    __module__ = "bifrost"


class Breach(Error):
    """It would break an invariant, or the rules would not settle. Nothing has changed."""

    __module__ = "bifrost"


class Failed(Error):
    """The agent could not do it: its disk is full, for instance, or it is at a limit."""

    __module__ = "bifrost"


_KINDS: dict[str, type[Error]] = {
    kind.__name__.lower(): kind for kind in (Denied, Ended, Missing, Invalid, Breach, Failed)
}


def from_agent(description: str) -> Error:
    """The error for the text of an exception that came over the wire."""
    text = description.removeprefix("remote exception: ").removeprefix("Failed: ")
    kind, _, message = text.partition(": ")
    return _KINDS[kind](message) if kind in _KINDS else Failed(text)


class VisitorWarning(UserWarning):
    """`enter` was given a name that has no record, and so has made a visitor."""

    __module__ = "bifrost"
