"""`Pieces`, the result of reading: a function as an outer function of the values of atoms."""

import dataclasses
import itertools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int

from .._runtime.arrays import Scalar, Vector
from .._runtime.cache import ComparedByValue
from .carried import Carried
from .interface import Atom, Blocks, PerTerm
from .nest import Nest
from .owners import Owners
from .squares import Square

MOST_FORMED, MOST_IF_DENSE, MOST_IF_TALL = 250, 500, 2500
"""Limits on the variables for which derivatives are formed as matrices: if all are banded; if some
are dense; and if there are as many dense rows as variables. With a band, or few dense rows,
matrix-free products are faster."""

MOST_ENTRIES, MOST_IF_SPARSE = 50_000_000, 2_000_000
"""Limits on the entries of a Jacobian that is formed. The lower one applies if it is sparse and
there is no Hessian, whose negative curvature would need the matrices."""

NARROW = 32
"""A term of up to this many entries is narrow, and the band includes the coupling among them. For a
wider term, the band includes only `Face.diagonal`."""


@dataclasses.dataclass(frozen=True, eq=False)
class Band(ComparedByValue):
    """The banded part of Newton's equation: where the sparse blocks couple the variables.

    Attributes:
        order: The variables in the order that makes the band narrow, or None for their own.
        offsets: The diagonals of the band that may hold an entry, from 0 upwards.
        members: For each block, which entries the band accounts for; None if the block is dense.
        border: The variables coupled to too many others to be in the band, such as an intercept.
        has_hessian: Whether the band also holds the Hessian of the Lagrangian.
        is_sparse: Whether a product with the Jacobian takes far less work than it has entries.
        has_states: Whether it spans the states of loops too, after x.
    """

    order: Int[np.ndarray, " n"] | None
    offsets: tuple[int, ...]
    members: tuple[Bool[np.ndarray, "..."] | None, ...]
    border: tuple[int, ...] = ()
    has_hessian: bool = False
    is_sparse: bool = False
    has_states: bool = False

    def colours(self, n: int) -> Int[np.ndarray, " n"]:
        """A colour for each variable, such that no two in one banded row have the same."""
        cycle = next(c for c in itertools.count(1) if all(k % c for k in self.offsets[1:]))
        colours = (np.arange(n) if self.order is None else np.argsort(self.order)) % cycle
        colours[list(self.border)] = cycle + np.arange(len(self.border))
        return colours.astype(np.int32)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Pieces:
    """f(x) = outer(x, values), where `values` are those of the atoms at `arguments(x)`.

    The blocks of the objective's kinks come first, then its squares, and then any constraints.

    Attributes:
        outer: Smooth in the values, and in x too if the pieces are `complete`.
        guarded: Whether the code singles out some points, as `where(x == 0, ...)` does.
        separate: For each block, whether each of its entries depends on one variable at most.
        owners: For each block of constraints, which constraints it stands for.
        trusted: Whether autodiff's second derivatives are the function's.
        is_curved: Whether the Lagrangian may have a Hessian beyond that of the squares.
        is_quadratic: Whether the arguments are affine, and `outer` is quadratic in x and linear in
            the values. The second-order model is then the problem itself.
    """

    atoms: tuple[Atom, ...]
    arguments: Callable[[Vector], Blocks]
    outer: Callable[[Vector, tuple[PerTerm, ...]], Scalar]
    shapes: tuple[tuple[int, ...], ...]
    complete: bool
    guarded: bool
    separate: tuple[bool, ...]
    band: Band
    owners: tuple[Owners, ...] = ()
    trusted: bool = True
    is_curved: bool = True
    is_quadratic: bool = False

    @property
    def nest(self) -> Nest | None:
        """The `arguments`, if some depend on the values of kinks."""
        return self.arguments if isinstance(self.arguments, Nest) else None

    @property
    def states(self) -> int | None:
        """The index of the block of the loops' states, if there is one."""
        return self.atoms.index(Carried()) if Carried() in self.atoms else None

    @property
    def objective_blocks(self) -> int:
        """The number of the objective's blocks."""
        return len(self.atoms) - len(self.owners)

    @property
    def kink_blocks(self) -> int:
        """The number of the objective's blocks that are not squares."""
        return self.objective_blocks - sum(isinstance(atom, Square) for atom in self.atoms)

    @property
    def held_blocks(self) -> list[int]:
        """The indices of the blocks that have multipliers: the kinks and the constraints."""
        return [*range(self.kink_blocks), *range(self.objective_blocks, len(self.atoms))]

    def needs_hessian(self, multipliers: Blocks | None) -> bool:
        """Whether to compute a Hessian. Giving `multipliers` asks for a second-order model."""
        return self.is_curved and multipliers is not None

    def values(self, arguments: Blocks) -> tuple[PerTerm, ...]:
        """The values of the objective's atoms."""
        pairs = zip(self.atoms[: self.objective_blocks], arguments, strict=False)
        return tuple(atom.value(g) for atom, g in pairs)

    def blank_values(self, like: Vector) -> tuple[PerTerm, ...]:
        """Zeros in the shapes of the `values`."""
        return tuple(jnp.zeros(s[-1], like.dtype) for s in self.shapes[: self.objective_blocks])

    def adjoints(
        self, x: Vector, values: tuple[PerTerm, ...]
    ) -> tuple[Vector, tuple[PerTerm, ...]]:
        """The gradient of the outer function: in x, and the weight of each atom."""
        return jax.grad(self.outer, argnums=(0, 1))(x, values)

    @property
    def dense_rows(self) -> int:
        """The number of entries in the blocks that are not banded."""
        pairs = zip(self.shapes, self.band.members, strict=True)
        return sum(math.prod(shape) for shape, members in pairs if members is None)

    def is_formed(self, n: int) -> bool:
        """Whether the derivatives are formed as matrices. Otherwise products with them serve."""
        dense = self.dense_rows > 0 or (self.is_curved and not self.band.has_hessian)
        most = MOST_IF_TALL if self.dense_rows >= n else MOST_IF_DENSE if dense else MOST_FORMED
        entries = MOST_IF_SPARSE if self.band.is_sparse and not self.is_curved else MOST_ENTRIES
        return self.states is None and n <= most and n * sum(map(math.prod, self.shapes)) <= entries

    def __str__(self) -> str:
        counts: dict[str, int] = {}
        for atom, shape in zip(self.atoms[: self.objective_blocks], self.shapes, strict=False):
            counts[atom.name] = counts.get(atom.name, 0) + shape[-1]
        held = [f"{k:,} {name.split('/')[k > 1]}" for name, k in counts.items()]
        held = ", ".join(held if self.kink_blocks else ["no kinks", *held])
        return held + ("" if self.complete else "; cutting planes for the rest")
