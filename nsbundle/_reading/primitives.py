"""What is known of JAX's primitives. One that is not listed here may hide a kink or a jump.

The graph adds a few of its own: part, smooth_call, atom, inner_sqrt and is_norm.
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
"""Each entry of the result is an entry of a floating-point operand."""

LINEAR = REARRANGING | _names(
    "variable add add_any sub neg reduce_sum cumsum convert_element_type real imag conj complex "
    "fft scatter-add scatter_add"
)

ROOTS = _names("sqrt cbrt pow acos asin acosh")
"""Smooth inside their domains, but a smooth argument that touches the edge makes a kink."""

ELEMENTWISE = ROOTS | _names(
    "add add_any sub mul div neg integer_pow square rsqrt exp exp2 expm1 log log1p logistic "
    "sin cos tan sinh cosh tanh atan atan2 asinh atanh erf erfc erf_inv lgamma digamma "
    "polygamma igamma igammac real imag conj complex convert_element_type reduce_precision "
    "select_n name logaddexp logaddexp2 inner_sqrt"
)

RISING = _names("exp exp2 expm1 log log1p logistic sqrt cbrt sinh tanh asinh atan erf logaddexp")

SMOOTH = (
    REARRANGING
    | ELEMENTWISE
    | _names(
        "part smooth_call iota reduce_sum reduce_prod cumsum cumprod cumlogsumexp dot_general "
        "conv_general_dilated reduce_window_sum fft scatter-add scatter_add scatter-mul "
        "scatter_mul scatter-sub scatter_sub cholesky triangular_solve tridiagonal_solve lu "
        "lu_pivots_to_permutation custom_linear_solve stop_gradient sharding_constraint "
        "device_put reshard pvary optimization_barrier platform_index"
    )
)

KINKS = _names("abs max min reduce_max reduce_min atom")
"""Continuous, and held by a model where their arguments allow."""

COMPARISONS = _names("gt ge lt le")

CALLS = _names("jit pjit closed_call core_call remat2 remat checkpoint")
"""Calls that mean no more than their bodies."""

_TRANSPARENT = _names("relu relu6")
_SMOOTH_FUNCTIONS = _names(
    "logaddexp logaddexp2 _logsumexp_impl _softmax logit log_ndtr ndtr xlogy xlog1py i0 "
    "slogdet _slogdet_lu _det _det_2x2 _det_3x3 det expm _pinv sinc"
)


def body_of(params: dict[str, Any]) -> Any:
    """The jaxpr that a call runs, or None."""
    return params.get("jaxpr", params.get("call_jaxpr"))


def _source(body: Any) -> Any:
    return getattr(getattr(body, "jaxpr", body), "debug_info", None)


def _is_from(body: Any, *folders: str) -> bool:
    file = getattr(_source(body), "func_filename", None) or ""
    return file.startswith(tuple(folder + os.sep for folder in folders))


def is_library_code(body: Any) -> bool:
    """Whether a jaxpr is that of a function of JAX's or ours, which reads nothing that changes."""
    return _is_from(body, os.path.dirname(jax.__file__), os.path.dirname(os.path.dirname(__file__)))


def library_name(params: dict[str, Any]) -> str | None:
    """The name of the function that a call runs, if it is one of JAX's own."""
    body = body_of(params)
    return _source(body).func_name if _is_from(body, os.path.dirname(jax.__file__)) else None


def is_transparent(name: str, params: dict[str, Any]) -> bool:
    """Whether an equation can be replaced by its body. A user's own rule may say something else."""
    return name in CALLS or (name == "custom_jvp_call" and library_name(params) in _TRANSPARENT)


def is_smooth_call(name: str, params: dict[str, Any]) -> bool:
    """Whether an equation runs jaxprs, and nothing in them can make a kink."""
    if body_of(params) is not None and library_name(params) in _SMOOTH_FUNCTIONS:
        return True
    if name not in CALLS | {"scan", "cond", "custom_jvp_call"}:
        return False
    return all(_is_smooth(eqn) for body in core.jaxprs_in_params(params) for eqn in body.eqns)


def _is_smooth(equation: core.JaxprEqn) -> bool:
    name, params = equation.primitive.name, equation.params
    if is_smooth_call(name, params):
        return True
    inputs, outputs = ([is_float(v.aval) for v in vs] for vs in (equation.invars, equation.outvars))
    if not any(inputs):
        return not any(core.jaxprs_in_params(params))
    return name in SMOOTH - ROOTS and any(outputs)


def is_float(thing: Any) -> bool:
    """Whether an array or its description has a real or complex dtype."""
    dtype = getattr(thing, "dtype", None)
    return dtype is not None and bool(jnp.issubdtype(dtype, jnp.inexact))
