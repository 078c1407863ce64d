"""Times are integer nanoseconds inside, and seconds to the user."""

from collections.abc import Iterable
from decimal import Decimal, InvalidOperation
from typing import Any

SECOND = 10**9
# A stamp that has been through float seconds is off by up to 0.24 microseconds.
SAME_INSTANT = 1_000


def to_nanoseconds(seconds: float) -> int:
    """Clamped to int64, so that a huge or infinite bound means 'no bound'."""
    return int(Decimal(repr(max(-9e9, min(9e9, float(seconds))))) * SECOND)


def stamp_of(time: Any) -> int:
    """The nanoseconds of a builtin_interfaces/Time."""
    return int(time.sec) * SECOND + int(time.nanosec)


def show(stamp: int) -> str:
    return f"{stamp / SECOND:.3f}"


def show_span(stamps: Iterable[int]) -> str:
    ordered = sorted(stamps)
    return f"{show(ordered[0])} to {show(ordered[-1])} s"


def parse_stamps(texts: list[str], unit: int | None = None) -> list[int]:
    """Exact stamps from decimal text. Without a unit (in ns), the magnitude gives it."""
    try:
        values = [Decimal(text) for text in texts]
        largest = max(map(abs, values), default=Decimal(0))
        if unit is None:
            unit = _unit_of(largest)
        if largest * unit >= 2**63:
            raise ValueError(f"{largest} is too large for a time")
        return [int(value * unit) for value in values]
    except InvalidOperation as error:
        raise ValueError("a time is not a number") from error


def _unit_of(largest: Decimal) -> int:
    if largest < 4e9:
        return SECOND
    for unit in (10**6, 10**3):  # Milliseconds or microseconds, if that gives a recent date.
        if 1e18 <= largest * unit < 2.2e18:
            return unit
    return 1
