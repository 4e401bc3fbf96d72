"""A tuned block in words and numbers."""

import textwrap
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._systems.connect import matrices, zeros_and_gain
from .._systems.state_space import MAX_PRINTED_ENTRIES, StateSpace
from .pid import PID
from .scheduled import Scheduled

# Numbers are printed with the digits that they need, and at least these.
MIN_DIGITS = 5
# A difference equation needs far more, or it would move the poles that lie near 1.
EQUATION_DIGITS = 14
WIDTH = 96

Names = tuple[str, str]


def describe(block: Any, system: StateSpace, digits: int, names: Names = ("u", "e")) -> list[str]:
    """Lines with the parameters by name, and the zeros, poles and difference equation.

    `names` are those of the block's output and input.
    """
    digits = max(digits, MIN_DIGITS)
    if isinstance(block, Scheduled) and len(block.points):
        ranges = " and ".join(f"{n} from {a:g} to {b:g}" for n, (a, b) in block.ranges.items())
        lines = [f"{type(block.blocks[0]).__name__} of degree {block.degree} in {ranges}, through"]
        for point, own in zip(block.points, block.blocks, strict=True):
            where = ", ".join(f"{n} = {v:g}" for n, v in zip(block.variables, point, strict=True))
            lines += [f"{where}:", *(f"  {line}" for line in _values(own, digits))]
        return lines
    lines = _values(block, digits)
    if system.D.shape == (1, 1) and len(system.A) and not getattr(block, "_lag", 0):
        (zeros, gain), plane = zeros_and_gain(system), "\0in\0z" * bool(system.dt)
        for name, roots in (("zeros", zeros), ("poles", np.linalg.eigvals(np.asarray(system.A)))):
            roots = sorted(roots[np.imag(roots) >= 0], key=abs)
            first, *others = [_root(root, digits) for root in roots] or ["none"]
            lines += _wrapped([f"{name}{plane}:\0{first}", *others])
        lines.append(f"gain: {gain:.{digits}g}")
    return lines + (_difference_equations(system, *names) if system.dt else [])


def _difference_equations(system: StateSpace, output: str, source: str) -> list[str]:
    """One for a scalar block. With more signals, one for each state and each output."""
    (A, B, C, D), lines = matrices(system, np), []

    def signals(name: str, count: int) -> list[str]:
        return [f"{name}{i}" if count > 1 else name for i in range(count)]

    if D.shape == (1, 1):
        below = np.atleast_1d(np.real(np.poly(np.linalg.eigvals(A))))
        markov = [D.item(), *((C @ np.linalg.matrix_power(A, k) @ B).item() for k in range(len(A)))]
        past = [f"[k-{age}]" if age else "[k]" for age in range(len(below))]
        terms = [output + age for age in past[1:]] + [source + age for age in past]
        sides = {f"{output}[k]": np.r_[-below[1:], np.convolve(below, markov)[: len(below)]]}
    elif (len(A) + len(D)) * sum(B.shape) > MAX_PRINTED_ENTRIES:
        return [f"x[k+1] = A x[k] + B {source}[k], {output}[k] = C x[k] + D {source}[k]"]
    else:
        states, outputs = signals("x", len(A)), signals(output, len(D))
        terms = [f"{name}[k]" for name in (*states, *signals(source, B.shape[1]))]
        results = [f"{name}[k+1]" for name in states] + [f"{name}[k]" for name in outputs]
        sides = dict(zip(results, np.block([[A, B], [C, D]]), strict=True))
    for result, factors in sides.items():
        pairs = [(factor, term) for factor, term in zip(factors, terms, strict=True) if factor]
        parts = [f"{'-+'[bool(f > 0)]}\0{abs(f):.{EQUATION_DIGITS}g}\0{term}" for f, term in pairs]
        text = " ".join(parts).removeprefix("+\0") or "0"
        lines += _wrapped([f"{result}\0=\0{text}"])
    return lines


def _values(block: Any, digits: int) -> list[str]:
    lines, numbers = [], []
    for name, value in named_parameters(block):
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
    return _wrapped(numbers) + lines


def _wrapped(items: list[str]) -> list[str]:
    """Lines that break only between items, whose own spaces are written as \\0."""
    lines = textwrap.wrap(", ".join(items), WIDTH, subsequent_indent="  ", break_on_hyphens=False)
    return [line.replace("\0", " ") for line in lines]


def _root(root: complex, digits: int) -> str:
    return f"{root.real + 0:.{digits}g}" + (f"\0±\0{root.imag:.{digits}g}j" if root.imag else "")


def named_parameters(block: Any) -> list[tuple[str, np.ndarray]]:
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
