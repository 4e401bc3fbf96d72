"""Spectral atoms: sums of the largest eigenvalues or singular values, or of positive eigenvalues.

Each projects a matrix by projecting its spectrum, onto a capped simplex or an interval, and keeping
its eigenvectors or singular vectors.
"""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._runtime.arrays import Flag, epsilon, ratio
from .interface import Atom, Block, Face, OfEigenvalues, PerTerm, across, at_one
from .polyhedral import capped, largest_entries
from .threshold import clipped, keeping_sum, less_mean

Spectra = Float[Array, "*batch m"]
Matrices = Float[Array, "*batch m m"]


def _has_ties(values: Spectra) -> Flag:
    """Whether any two neighbours among the sorted `values` are nearly equal."""
    least = epsilon(values) ** 0.75 * jnp.max(jnp.abs(values), axis=-1, keepdims=True)
    return jnp.any(jnp.abs(jnp.diff(values)) <= least)


def _divided_differences(values: Spectra, shares: Spectra, free: Array) -> Matrices:
    """(t_i - t_j) / (λ_i - λ_j) for `shares` t, with its limits at ties, and 0 on the diagonal."""
    apart = jnp.abs(values[..., :, None] - values[..., None, :])
    rates = jnp.minimum(ratio(jnp.abs(shares[..., :, None] - shares[..., None, :]), apart), 1)
    rates = jnp.where(free[..., :, None] & free[..., None, :], 1, rates)
    return jnp.where(_on_diagonal(rates), 0, rates)


def _on_diagonal(like: Matrices) -> Array:
    return jnp.broadcast_to(jnp.eye(like.shape[-1], dtype=bool), like.shape)


def _diagonal(matrices: Matrices) -> Spectra:
    return jnp.sum(jnp.where(_on_diagonal(matrices), matrices, 0), axis=-1)


def _terms_first(block: Block) -> Array:
    return jnp.moveaxis(block, -1, 0)


def _terms_last(matrices: Array) -> Block:
    return jnp.moveaxis(matrices, 0, -1)


def descending_eigenvalues(g: Block) -> Float[Array, "ranks terms"]:
    """The eigenvalues of each term of a block `[matrices on the diagonal, m, m, terms]`."""
    values = jnp.linalg.eigvalsh(_terms_first(g)).reshape(g.shape[-1], -1)
    return (values if len(g) == 1 else jnp.sort(values, axis=1)).T[::-1]


@dataclasses.dataclass(frozen=True)
class PositiveEigenvalues(Atom):
    """Σ max(λ, 0), which is 0 where the matrix is negative semidefinite.

    Blocks are `[matrices on the diagonal, m, m, terms]`.
    """

    @property
    def name(self) -> str:
        return "semidefinite constraint/semidefinite constraints"

    def value(self, g: Block) -> PerTerm:
        return jnp.sum(jnp.maximum(descending_eigenvalues(g), 0), axis=0)

    def middle(self, like: Block) -> Block:
        half = jnp.eye(like.shape[1], dtype=like.dtype) / 2
        return jnp.broadcast_to(half[None, :, :, None], like.shape)

    def is_degenerate(self, z: Block) -> Flag:
        return _has_ties(jnp.linalg.eigvalsh(_terms_first(z)))

    def project(self, z: Block) -> tuple[Block, Face]:
        values, vectors = jnp.linalg.eigh(_terms_first(z))
        shares, own = clipped(values, 0)
        rates = _divided_differences(values, shares, own > 0)
        rates = jnp.where(_on_diagonal(rates), own[..., None], rates)

        def times(v: Block, fn: OfEigenvalues) -> Block:
            inner = vectors.mT @ _terms_first(v) @ vectors
            return _terms_last(vectors @ (fn(rates) * (inner + inner.mT) / 2) @ vectors.mT)

        multipliers = _terms_last((vectors * shares[..., None, :]) @ vectors.mT)
        most = jnp.max(rates.reshape(len(rates), -1), axis=1)
        return multipliers, Face(times, jnp.broadcast_to(across(most, z), z.shape))


@dataclasses.dataclass(frozen=True)
class SumOfEigenvalues(Atom):
    """The sum of the `count` largest eigenvalues of a symmetric matrix that is block diagonal.

    Blocks are `[matrices on the diagonal, m, m, terms]`.
    """

    count: int

    @property
    def name(self) -> str:
        if self.count == 1:
            return "largest eigenvalue/largest eigenvalues"
        return "sum of eigenvalues/sums of eigenvalues"

    def value(self, g: Block) -> PerTerm:
        return jnp.sum(descending_eigenvalues(g)[: self.count], axis=0)

    def is_degenerate(self, z: Block) -> Flag:
        return _has_ties(jnp.linalg.eigvalsh(_terms_first(z)))

    def project(self, z: Block) -> tuple[Block, Face]:
        values, vectors = jnp.linalg.eigh(_terms_first(z))
        columns = values.reshape(len(values), -1).T
        columns = columns - largest_entries(columns, self.count)[-1:]
        columns = keeping_sum(*capped(columns, self.count), columns)
        free, shares = (columns > 0) & (columns < 1), columns.T.reshape(values.shape)
        rates = _divided_differences(values, shares, free.T.reshape(values.shape))

        def times(v: Block, fn: OfEigenvalues) -> Block:
            inner = vectors.mT @ _terms_first(v) @ vectors
            level = less_mean(_diagonal(inner).reshape(len(values), -1).T, free.astype(v.dtype))
            level = at_one(fn, v) * level.T.reshape(values.shape)[..., None]
            inner = jnp.where(_on_diagonal(inner), level, fn(rates) * (inner + inner.mT) / 2)
            return _terms_last(vectors @ inner @ vectors.mT)

        multipliers = _terms_last((vectors * shares[..., None, :]) @ vectors.mT)
        return multipliers, Face(times, jnp.ones_like(z))


@dataclasses.dataclass(frozen=True)
class SumOfSingularValues(Atom):
    """The sum of the `count` largest singular values. Blocks are `[p, q, terms]`, with p ≥ q."""

    count: int

    @property
    def name(self) -> str:
        if self.count == 1:
            return "spectral norm/spectral norms"
        return "sum of singular values/sums of singular values"

    def value(self, g: Block) -> PerTerm:
        values = jnp.linalg.svd(_terms_first(g), compute_uv=False)
        return jnp.sum(values[:, : self.count], axis=1)

    def is_degenerate(self, z: Block) -> Flag:
        values = jnp.linalg.svd(_terms_first(z), compute_uv=False)
        return _has_ties(jnp.pad(values, ((0, 0), (0, 1))))

    def project(self, z: Block) -> tuple[Block, Face]:
        left, values, right = jnp.linalg.svd(_terms_first(z), full_matrices=False)
        excess, binding = values, jnp.zeros((len(values), 1), bool)
        if self.count < values.shape[1]:
            below = values - values[:, self.count - 1 : self.count]
            below = keeping_sum(*capped(below.T, self.count), below.T).T
            binding = jnp.sum(jnp.minimum(values, 1), axis=1, keepdims=True) > self.count
            excess = jnp.where(binding, below, values)
        shares = jnp.clip(excess, 0, 1)
        free = ((shares > 0) | ~binding) & (shares < 1)
        symmetric = _divided_differences(values, shares, free)
        sums = [part[:, :, None] + part[:, None, :] for part in (shares, values)]
        skew, outward = ratio(sums[0], sums[1], 1), ratio(shares, values, 1)
        if self.count < values.shape[1]:
            skew = jnp.where(binding[..., None] & (sums[0] == 0), 0, skew)
            outward = jnp.where(binding & (shares == 0), 0, outward)

        def times(v: Block, fn: OfEigenvalues) -> Block:
            turned = _terms_first(v) @ right.mT
            inner = left.mT @ turned
            own = _diagonal(inner)
            level = jnp.where(
                binding, less_mean(own.T, free.T.astype(v.dtype)).T, jnp.where(free, own, 0)
            )
            mixed = (fn(symmetric) * (inner + inner.mT) + fn(skew) * (inner - inner.mT)) / 2
            mixed = jnp.where(_on_diagonal(inner), at_one(fn, v) * level[..., None], mixed)
            rest = (turned - left @ inner) * fn(outward)[:, None, :]
            return _terms_last((left @ mixed + rest) @ right)

        return _terms_last((left * shares[:, None, :]) @ right), Face(times, jnp.ones_like(z))
