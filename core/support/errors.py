"""The errors that this package raises on purpose."""

import difflib
from collections.abc import Iterable


class DuiddError(Exception):
    """A failure with a message that a user can act on. The command line exits with status 1."""


class InputError(DuiddError, ValueError):
    """A mistake in what the user gave. The command line exits with status 2."""


class NumericalError(DuiddError, ArithmeticError):
    """A block returned NaN or infinity."""


def shorten(value: object, most: int = 60) -> str:
    """`repr(value)`, cut to fit in a message."""
    text = repr(value)
    return text if len(text) <= most else text[:most] + "…"


def unknown(what: str, name: str, known: Iterable[str], elsewhere: Iterable[tuple[str, str]] = ()) -> str:
    """A message for a name that does not exist, with the nearest one that does, here or `elsewhere`."""
    choices = sorted(known)
    advice: dict[str, str] = {}
    for other, words in elsewhere:
        advice[other] = f"{advice[other]} or {words}" if other in advice else words
    advice |= {choice: f"'{choice}'" for choice in choices}
    typed = name[:100].lower()
    nearest = difflib.get_close_matches(typed, advice, 1, 0.8) or difflib.get_close_matches(
        typed, choices, 1, 0.5
    )
    hint = f"; did you mean {advice[nearest[0]]}?" if nearest else "."
    listed = ", ".join(choices[:30]) + (", …" if len(choices) > 30 else "")
    return f"unknown {what} {shorten(name)}{hint} Known: {listed or 'none'}"


def require_range(name: str, value: float | None, low: float, high: float) -> None:
    """Refuse a value outside [low, high]. None means that it was not given."""
    if value is not None and not low <= value <= high:
        raise InputError(f"{name} must be between {low:,} and {high:,}, not {shorten(value)}")
