"""What is known of JAX's primitives. One that is not listed here may hide a kink or a jump.

`edges.py` tells when a smooth one makes a kink after all. The graph adds operations of its own:

    part           one result of an operation that has several
    smooth_call    a call that is known to be smooth
    linear_call    a loop with no smooth nonlinear operation in its step (`Loop.parts`)
    loop           a loop whose step was read (`loops.py`)
    ranked         sorted entries whose ranks are tracked (`ranks.py`)
    jump           an operation that may jump (`edges.may_jump`)
    atom           the values of a block of atoms
    inner_sqrt     a root in the entries where it is no norm (`norms.py`)
    tangent        the pieces of a smooth map of a maximum (`maxima.py`)
    steady         a value that counts as smooth and has a zero derivative (`Graph.steady`)
    veil           a kinked node that counts as smooth (`maxima.py`)
"""

import os
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


REARRANGING = _names(
    "broadcast_in_dim concatenate copy copy_p dynamic_slice dynamic_update_slice expand_dims "
    "gather pad reshape rev scatter slice split squeeze stack tile transpose unstack"
)
"""Each entry of the result is an entry of a floating-point operand, or 0 (see `fill_rule`)."""

LINEAR = REARRANGING | _names(
    "variable add add_any sub neg reduce_sum cumsum convert_element_type real imag conj complex "
    "fft scatter-add scatter_add part linear_call"
)

SPARSE_PRODUCTS = _names(
    "bcoo_dot_general bcsr_dot_general coo_matvec coo_matmat csr_matvec csr_matmat"
)
"""Their operands are the entries of a sparse matrix, its indices, and a dense array."""

PRODUCTS = SPARSE_PRODUCTS | _names("mul dot_general conv_general_dilated")
"""Linear in each of two operands."""

ROOTS = _names("sqrt rsqrt cbrt pow acos asin acosh")
"""Smooth inside their domains, but a smooth argument that touches the edge makes a kink."""

ELEMENTWISE = ROOTS | _names(
    "add add_any sub mul div neg integer_pow square exp exp2 expm1 log log1p logistic "
    "sin cos tan sinh cosh tanh atan atan2 asinh atanh erf erfc erf_inv lgamma digamma "
    "polygamma igamma igammac real imag conj complex convert_element_type reduce_precision "
    "select_n name logaddexp logaddexp2 inner_sqrt"
)

BRANCH_CUTS = ROOTS | _names(
    "log log1p atan atan2 asinh atanh logaddexp logaddexp2 cumlogsumexp _logsumexp_impl xlogy "
    "xlog1py logit"
)
"""These jump across a branch cut if their argument is complex."""

UNBOUNDED = LINEAR | _names("mul div dot_general select_n square sqrt log log1p name")
"""These either drop a non-finite entry of an operand or give a non-finite result, whereas exp(-inf)
is finite. The divisor of `div` is an exception."""

RISING = _names("exp exp2 expm1 log log1p logistic sqrt cbrt sinh tanh asinh atan erf logaddexp")

SMOOTH = (
    LINEAR
    | PRODUCTS
    | ELEMENTWISE
    | _names(
        "smooth_call tangent reduce_prod cumprod cumlogsumexp reduce_window_sum scatter-mul "
        "scatter_mul scatter-sub scatter_sub cholesky triangular_solve tridiagonal_solve "
        "stop_gradient sharding_constraint device_put reshard pvary optimization_barrier "
        "bcoo_transpose bcoo_todense bcsr_todense"
    )
)

KINKS = _names("abs max min reduce_max reduce_min atom")
"""Continuous but not smooth. They are read as atoms where their arguments allow."""

COMPARISONS = _names("gt ge lt le")

CALLS = _names("jit pjit closed_call core_call remat2 remat checkpoint")
"""Calls that mean no more than their bodies."""

_TRANSPARENT = _names("relu relu6")
_SMOOTH_FUNCTIONS = _names(
    "logaddexp logaddexp2 _logsumexp_impl _softmax logit log_ndtr ndtr xlogy xlog1py i0 "
    "_slogdet_lu _det _det_2x2 _det_3x3 _pinv sinc"
)
_SMOOTH_WHOLES = _names("slogdet det expm solve _solve")
"""Functions whose code pivots or branches, but whose results are smooth. They are not inlined."""


def operation_of(equation: core.JaxprEqn) -> tuple[str, dict[str, Any]]:
    """The name and the parameters of an equation, with one spelling for all versions of JAX.

    Under `jax_custom_jvp3` and `jax_remat3`, these calls are objects behind a single primitive.
    """
    if equation.primitive.name == "call_hi_primitive":
        [call] = equation.params.values()
        match type(call).__name__:
            case "CustomJVPTraced":
                return "custom_jvp_call", {"call_jaxpr": call.traced.jaxpr}
            case "RematTraced":
                return "remat2", dict(call.params)
            case "CheckpointName":
                return "name", dict(call.params)
    return equation.primitive.name, equation.params


def body_of(params: dict[str, Any]) -> Any:
    """The jaxpr that a call runs, or None."""
    return params.get("jaxpr", params.get("call_jaxpr"))


def _source(body: Any) -> Any:
    return getattr(getattr(body, "jaxpr", body), "debug_info", None)


def _is_from(body: Any, *folders: str) -> bool:
    file = getattr(_source(body), "func_filename", None) or ""
    return file.startswith(tuple(folder + os.sep for folder in folders))


def is_library_code(body: Any) -> bool:
    """Whether a jaxpr comes from a function of JAX or nsbundle, which reads no changing state."""
    return _is_from(body, os.path.dirname(jax.__file__), os.path.dirname(os.path.dirname(__file__)))


def library_name(params: dict[str, Any]) -> str | None:
    """The name of the function that a call runs, if it is one of JAX's own."""
    body = body_of(params)
    return _source(body).func_name if _is_from(body, os.path.dirname(jax.__file__)) else None


def inlined_body(name: str, params: dict[str, Any]) -> Any:
    """The jaxpr to inline for an equation, or None. A user's own derivative rule is kept."""
    function = library_name(params)
    if name in CALLS or (name == "custom_jvp_call" and function in _TRANSPARENT):
        return None if function in _SMOOTH_WHOLES else body_of(params)
    return None


def default_branch(name: str, params: dict[str, Any]) -> Any:
    """The default branch of one of JAX's own platform-dependent `cond`s. Otherwise None."""
    platforms = params.get("branches_platforms") if name == "cond" else None
    if not platforms or None not in platforms:
        return None
    branch = params["branches"][platforms.index(None)]
    return branch if is_library_code(branch) else None


def deciding_bodies(name: str, params: dict[str, Any]) -> list[Any] | None:
    """The jaxprs that make an equation smooth if they all are, or None if there is no such test."""
    if library_name(params) in _SMOOTH_FUNCTIONS | _SMOOTH_WHOLES:
        return []
    if name == "custom_linear_solve":  # The matrix defines the solution, however that is found.
        return [params["jaxprs"].matvec]
    if name in ("scan", "cond", "custom_jvp_call"):
        return list(core.jaxprs_in_params(params))
    return None


def is_float(thing: Any) -> bool:
    """Whether an array or its description has a real or complex dtype."""
    dtype = getattr(thing, "dtype", None)
    return dtype is not None and bool(jnp.issubdtype(dtype, jnp.inexact))
