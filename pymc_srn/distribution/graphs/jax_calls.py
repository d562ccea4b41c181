"""The Ops as JAX functions, which call back into the engine and bring their own derivatives."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pymc_srn.errors import InputError


def call_back(function: Callable, shapes: Sequence[tuple[int, ...]], *inputs: Any) -> tuple:
    """Call a NumPy function that returns arrays of these shapes, under jit, vmap or pmap."""
    if not jax.config.read("jax_enable_x64"):
        raise InputError(
            "JAX is set to single precision, which would round the records' times and the "
            "log-likelihood to 7 digits. Set pytensor.config.floatX = 'float64' before JAX is used."
        )

    def on_host(*arrays: Any) -> tuple:
        return tuple(function(*(np.array(x, order="C") for x in arrays))[: len(shapes)])

    results = tuple(jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes)
    return jax.pure_callback(on_host, results, *inputs, vmap_method="sequential")


def log_likelihood(evaluate: Callable, no_gradient: str | None) -> Callable:
    """Return the cells' terms as a function of ``(rates, value, noise_table)``.

    Given a cotangent too, ``evaluate`` also returns those of the rates and the table. If it cannot,
    ``no_gradient`` says why.
    """

    @jax.custom_vjp
    def terms(rates: Any, value: Any, noise_table: Any) -> Any:
        return call_back(evaluate, [value.shape[:1]], rates, value, noise_table)[0]

    def forward(*inputs: Any) -> tuple:
        if no_gradient:
            raise InputError(no_gradient)
        # Nearly every model adds the cells up, and then this one pass gives the gradient too.
        found, *bars = with_cotangents(evaluate, *inputs, jnp.ones(len(inputs[1])))
        return found, (inputs, bars)

    def backward(saved: tuple, cotangent: Any) -> tuple:
        inputs, bars = saved
        rates_bar, noise_bar = jax.lax.cond(
            jnp.all(cotangent == cotangent[0]),
            lambda: [cotangent[0] * bar for bar in bars],
            lambda: list(with_cotangents(evaluate, *inputs, cotangent)[1:]),
        )
        return rates_bar, None, noise_bar

    terms.defvjp(forward, backward)
    return terms


def with_cotangents(evaluate: Callable, *inputs: Any) -> tuple:
    """Return the cells' terms, and the cotangents of the rates and the noise table."""
    rates, value, noise_table, _ = inputs
    return call_back(evaluate, [value.shape[:1], rates.shape, noise_table.shape], *inputs)


def with_slopes(evaluate: Callable) -> Callable:
    """Return a function that gives a value for each row of its first input, and their slopes."""

    @jax.custom_jvp
    def rows(first: Any, *fixed: Any) -> tuple:
        return call_back(evaluate, [first.shape[:1], first.shape], first, *fixed)

    @rows.defjvp
    def _(inputs: tuple, tangents: tuple) -> tuple:
        values, slopes = rows(*inputs)
        return (values, slopes), ((slopes * tangents[0]).sum(axis=1), jnp.zeros_like(slopes))

    return rows


def input_table(compute: Callable, *inputs: Any) -> Any:
    """Return the table of `ProgramInputs`, whose last two inputs have a gradient."""
    *code, shared, rows = inputs
    slots = code[3]

    @jax.custom_vjp
    def table(shared: Any, rows: Any) -> Any:
        return call_back(compute, [(len(rows), len(slots))], *code, shared, rows)[0]

    table.defvjp(
        lambda *given: (table(*given), given),
        lambda given, cotangent: input_cotangents(compute, *code, *given, cotangent),
    )
    return table(shared, rows)


def input_cotangents(compute: Callable, *inputs: Any) -> tuple:
    """Return the cotangents of the shared numbers and the rows, given that of the table."""
    *_, shared, rows, _ = inputs
    return call_back(compute, [shared.shape, rows.shape], *inputs)


def nan_unless(x: Any, *conditions: Any) -> Any:
    """Return the first argument if all the others are true, and otherwise NaN."""
    return jnp.where(jnp.all(jnp.array(conditions)), x, jnp.nan).astype(x.dtype)


@jax.custom_vjp
def finite_gradient(x: Any) -> Any:
    """Return the argument, with a gradient of 0 where it would not be finite."""
    return x


finite_gradient.defvjp(lambda x: (x, None), lambda _, bar: (jnp.where(jnp.isfinite(bar), bar, 0),))
