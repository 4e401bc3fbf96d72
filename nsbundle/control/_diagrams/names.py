"""The names of signals: in sums, and where a goal gives them."""

import difflib
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..._runtime.options import whole_number

Signals = tuple[str | int, ...] | None
Table = dict[str, list[int]]  # for each name, the numbers of its scalar signals

NAME = r"[^\W\d]\w*"
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_TERM = re.compile(
    rf"\s*(?P<sign>[+-]?)\s*(?:(?P<before>[+-]?{_NUMBER})\s*\*?\s*)?(?P<name>{NAME})"
    rf"(?:\s*(?P<operator>[*/])\s*(?P<after>[+-]?{_NUMBER}))?\s*"
)
# Beyond so many, a message does not list the signals.
MAX_LISTED = 20


def terms_of(key: Any, text: str) -> dict[str, float]:
    """The factor of each signal in a sum such as "r - 2*y + d/4"."""
    terms, at = {}, 0
    while at < len(text) or not terms:
        term = _TERM.match(text, at)
        if term is None or (terms and not term["sign"]):
            raise ValueError(
                f"The sum for {key!r} cannot be read from {text[at:].strip()!r} on. Write names "
                'with + and -, and numbers that multiply them, as in "r - 2*y".'
            )
        after = np.float64(term["after"] or 1)
        with np.errstate(all="ignore"):
            factor = float(term["before"] or 1) * (1 / after if term["operator"] == "/" else after)
        if not np.isfinite(factor):
            raise ValueError(
                f"In the sum for {key!r}, the factor of {term['name']!r} is not finite."
            )
        factor *= -1 if term["sign"] == "-" else 1
        terms[term["name"]], at = terms.get(term["name"], 0.0) + float(factor), term.end()
    return terms


def signals(name: str, given: Any, numbered: bool = True) -> Signals:
    """An argument that is a signal or a list of them: by name or, if `numbered`, by index."""
    if given is None:
        return None
    each = [given] if isinstance(given, str) or not isinstance(given, Iterable) else given
    each = [each] if getattr(each, "ndim", 1) == 0 else list(each)
    if not numbered and not all(isinstance(one, str) for one in each):
        raise TypeError(f"{name} must be the name of a signal or a list of them, not {given!r}.")
    if numbered and not each:
        raise ValueError(f"{name} is empty.")
    return tuple(one if isinstance(one, str) else whole_number(name, one, 0) for one in each)


def listed(chosen: Iterable[Any]) -> str:
    chosen = list(chosen)
    return str(chosen[0]) if len(chosen) == 1 else f"[{', '.join(map(str, chosen))}]"


def table_of(labels: Iterable[str], numbers: Iterable[int]) -> Table:
    """Each label, and "y" for all of "y[0]", "y[1]". Of equal labels, the first counts."""
    table, vectors = {}, {}
    for label, number in zip(labels, numbers, strict=True):
        if label not in table and (entry := re.fullmatch(r"(.+)\[\d+\]", label)):
            vectors.setdefault(entry[1], []).append(number)
        table.setdefault(label, [number])
    return vectors | table


def nearest(name: str, names: Iterable[str], cutoff: float = 0.0) -> str | None:
    def likeness(other: str) -> tuple[float, bool]:
        ratio = difflib.SequenceMatcher(None, name.lower(), other.lower()).ratio()
        return ratio, len(other) == len(name)

    best = max(names, key=likeness, default=None)
    return best if best is not None and likeness(best)[0] > cutoff else None


def looked_up(who: str, name: str, table: Table) -> list[int]:
    if name in table:
        return table[name]
    if not table:
        raise ValueError(
            f"{who} names the signal {name!r}, but this plant has no names. Give indices, make "
            "the Plant from a python-control system, or use a Loop."
        )
    whole = [other for other in table if "[" not in other] or list(table)
    guess = nearest(name, table if "[" in name else whole)
    raise ValueError(
        f"{who}: there is no signal {name!r}."
        + (f" Did you mean {guess!r}?" if guess else "")
        + (f" The signals are {', '.join(whole)}." if len(whole) <= MAX_LISTED else "")
    )
