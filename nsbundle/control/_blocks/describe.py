"""A tuned block in words and numbers."""

import textwrap
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._systems.connect import zeros_and_gain
from .._systems.state_space import MAX_PRINTED_ENTRIES, StateSpace
from .pid import PID

# Numbers are printed with the digits that they need, and at least these.
MIN_DIGITS = 5
WIDTH = 96


def describe(block: Any, system: StateSpace, digits: int) -> list[str]:
    """Lines with the parameters by name and, for a single loop, the zeros, poles and gain."""
    digits = max(digits, MIN_DIGITS)
    lines, numbers = [], []
    for name, value in _parameters(block):
        if value.ndim == 0:
            numbers.append(f"{name}\0=\0{value:.{digits}g}")
        elif value.size > MAX_PRINTED_ENTRIES:
            lines.append(f"{name} = an array of shape {value.shape}")
        elif value.size:
            shown: Any = {"float_kind": lambda entry: f"{entry + 0:.{digits}g}"}
            text = np.array2string(
                value, WIDTH, separator=", ", prefix=f"{name} = ", formatter=shown
            )
            lines += f"{name} = {text}".splitlines()
    lines = _wrapped(numbers) + lines
    if system.D.shape == (1, 1) and len(system.A):
        (zeros, gain), plane = zeros_and_gain(system), "\0in\0z" * bool(system.dt)
        for name, roots in (("zeros", zeros), ("poles", np.linalg.eigvals(np.asarray(system.A)))):
            roots = sorted(roots[np.imag(roots) >= 0], key=abs)
            first, *others = [_root(root, digits) for root in roots] or ["none"]
            lines += _wrapped([f"{name}{plane}:\0{first}", *others])
        lines.append(f"gain: {gain:.{digits}g}")
    return lines


def _wrapped(items: list[str]) -> list[str]:
    """Lines that break only between items, whose own spaces are written as \\0."""
    lines = textwrap.wrap(", ".join(items), WIDTH, subsequent_indent="  ", break_on_hyphens=False)
    return [line.replace("\0", " ") for line in lines]


def _root(root: complex, digits: int) -> str:
    return f"{root.real + 0:.{digits}g}" + (f"\0±\0{root.imag:.{digits}g}j" if root.imag else "")


def _parameters(block: Any) -> list[tuple[str, np.ndarray]]:
    found = []
    for path, leaf in jax.tree.leaves_with_path(block, is_leaf=lambda b: isinstance(b, PID)):
        parts = (
            {f".{name}": getattr(leaf, name) for name in leaf._names()}
            if isinstance(leaf, PID)
            else {"": leaf}
        )
        for name, value in parts.items():
            if eqx.is_inexact_array(value):
                found.append(((jax.tree_util.keystr(path) + name).lstrip("."), np.asarray(value)))
    return found
