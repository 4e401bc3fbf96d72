"""Checks of options that the solver and the tuner share."""

import numbers
from typing import Any


def whole_number(name: str, value: Any, least: int) -> int:
    """An option that must be an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)
