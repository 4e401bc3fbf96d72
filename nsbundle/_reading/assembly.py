"""The last step of reading: the atoms and the outer function in a graph become `Pieces`."""

import itertools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._atoms.carried import Carried
from .._atoms.interface import Blocks, PerTerm
from .._atoms.nest import Nest, Setting
from .._atoms.pieces import MOST_FORMED, Pieces
from .._runtime.arrays import Scalar, Vector
from .constraints import Part
from .graph import Graph
from .node import Node, ancestry, evaluate, is_bend
from .shooting import band_with_states
from .sparsity import band_for, patterns
from .squares import degree
from .stacks import Site


def sites_of(variables: dict[Node, Node]) -> list[Site]:
    """The sites for a mapping from each atom's node to the variable that stands for its value."""
    return [Site(node.params["atom"], node.inputs[0], value) for node, value in variables.items()]


def _shared_out(array: Array, nodes: Sequence[Node], members: Sequence[Site]) -> dict[Node, Array]:
    """Split `array`, which spans a block's terms, among `nodes`: one for each site in `members`."""
    ends = list(itertools.accumulate(site.block.shape[-1] for site in members))
    pairs = zip(nodes, jnp.split(array, ends[:-1], axis=-1), strict=True)
    return {node: part.reshape(node.shape).astype(node.dtype) for node, part in pairs}


def assembled(
    x: Node,
    outer: Node,
    sites: Sequence[Site],
    constraints: Sequence[Part] = (),
    bends: Sequence[Node] = (),
    nested: Node | None = None,
    **facts: bool,
) -> Pieces:
    """The `Pieces` for an `outer` function, its `sites` and the `constraints`.

    Atoms of one kind and shape share a block, so that those of an unrolled loop compile as one.
    `bends` are the nodes that give the Lagrangian its Hessian; if they are given, the band may
    include it. For nested kinks, `nested` is the marked copy of the objective (see `nesting.py`).
    """
    kinds: dict[tuple, list[Site]] = {}
    for site, pattern in zip(sites, patterns([site.block for site in sites], x), strict=True):
        crowding = 2 if pattern is None else int(np.diff(pattern.indptr).max() > 1)
        crowding = 2 if site.atom == Carried() else crowding
        alone = site if isinstance(getattr(site.atom, "count", 0), tuple) else None
        kinds.setdefault((site.atom, site.block.shape[:-1], alone, crowding), []).append(site)
    graph = Graph()
    blocks = [
        graph.apply(
            lambda *parts: jnp.concatenate([part.astype(x.dtype) for part in parts], axis=-1),
            *(site.block for site in members),
        )
        for members in kinds.values()
    ] + [constraint.node for constraint in constraints]
    atoms = *(atom for atom, *_ in kinds), *(constraint.owners.atom for constraint in constraints)
    marked = [members for members in kinds.values() if members[0].setting]

    def arguments(point: Vector, settings: Sequence[Setting] = ()) -> Blocks:
        given = {x: point}
        for members, setting in zip(marked, settings, strict=True):
            for place, array in enumerate(setting):
                given |= _shared_out(array, [site.setting[place] for site in members], members)
        pairs = zip(atoms, evaluate(blocks, given), strict=True)
        return tuple(atom.without_missing(g) for atom, g in pairs)

    def function(point: Vector, values: tuple[PerTerm, ...]) -> Scalar:
        given = {x: point}
        for members, row in zip(kinds.values(), values, strict=True):
            given |= _shared_out(row, [site.value for site in members], members)
        return evaluate([outer], given)[0]

    shapes, code = tuple(block.shape for block in blocks), arguments
    affine = not any(block.curved for block in blocks)
    if marked:
        lengths = tuple(tuple(site.block.shape[-1] for site in members) for members in marked)
        code = Nest(arguments, shapes[: len(marked)], lengths)
        code, affine = code if nested else code.__call__, not any(map(is_bend, ancestry(blocks)))
    if nested and Carried() in atoms:
        numbers = [site.setting[-1] for site in marked[atoms.index(Carried())]]
        band = band_with_states(blocks, atoms.index(Carried()), numbers, nested, x)
    else:
        band = band_for(blocks, bends if x.size > MOST_FORMED else (), x)
    return Pieces(
        atoms=atoms,
        arguments=code,
        outer=function,
        shapes=shapes,
        separate=(*(crowding == 0 for *_, crowding in kinds), *(False for _ in constraints)),
        band=band,
        owners=tuple(constraint.owners for constraint in constraints),
        is_curved=not affine or degree(outer, x, 1) > 1,
        is_quadratic=affine and degree(outer, x, 2) <= 2,
        **facts,  # pyright: ignore[reportArgumentType]
    )
