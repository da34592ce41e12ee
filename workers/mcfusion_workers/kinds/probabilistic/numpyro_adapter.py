"""A NumPyro model as a `Program`."""

from __future__ import annotations

import hashlib
import os
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any
from weakref import WeakValueDictionary

# Otherwise JAX may look for accelerators, over the network too, and reserve their memory.
os.environ.setdefault("JAX_PLATFORMS", "cpu")
# Every result is wanted at once, so handing the work to another thread only delays it.
os.environ.setdefault("JAX_CPU_ENABLE_ASYNC_DISPATCH", "false")

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from numpyro import distributions, handlers
from numpyro.distributions import constraints
from numpyro.distributions.transforms import StickBreakingTransform

from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_workers.kinds.probabilistic.program import Program, Shape, Structure, Variable

Site = dict[str, Any]

double_precision = partial(jax.enable_x64, True)

# Points times rows in one call: enough to hide its overhead, and little to waste on padding.
_BLOCK_CELLS, _LARGEST_BLOCK = 2**15, 1024
# NumPyro's stack of handlers is global.
_TRACING = threading.Lock()
_compiled: WeakValueDictionary[bytes, _Compiled] = WeakValueDictionary()


class Adapter(Program):
    def __init__(self, model: Callable[[pd.DataFrame], Any], frame: pd.DataFrame) -> None:
        self._model, self._frame, self.structure = model, frame, Structure()
        with _TRACING, double_precision(), numpyro.validation_enabled(False):
            jax.eval_shape(self._inspect, 0.0)

    def compile(self, computed: Sequence[str]) -> None:
        point = np.zeros(sum(one.size for one in self.structure.variables))
        self.block = min(max(_BLOCK_CELLS // (len(self._frame) + len(point)), 1), _LARGEST_BLOCK)
        # Validation gives an outcome beyond its distribution's support a density of zero.
        with _TRACING, double_precision(), numpyro.validation_enabled(True):
            traced = jax.make_jaxpr(partial(self._outputs, computed))(point)
            self._data = jax.device_put(traced.consts)
            code = _Compiled(traced.jaxpr)
            self._code = _compiled.setdefault(code.digest(self._data, point), code)

    def evaluate(self, points: Matrix) -> Matrix:
        return self._call(self._code.evaluate, points)

    def gradient(self, points: Matrix, weights: Vector) -> Matrix:
        return self._call(self._code.gradient, points, weights)

    def _call(self, function: Callable[..., Any], points: Matrix, *further: Vector) -> Matrix:
        """JAX compiles once for each size of batch, so all are padded to one."""
        padded = np.empty((self.block, points.shape[1]))
        padded[: len(points)], padded[len(points) :] = points, points[-1]
        with double_precision():
            return np.asarray(function(self._data, padded, *further))[: len(points)]

    def _trace(self, value_of: Callable[[Site], Any]) -> dict[str, Site]:
        def substitute(site: Site) -> Any:
            return value_of(site) if site["type"] == "sample" and not site["is_observed"] else None

        # No variable is drawn, but `scan` and subsampling ask for a key.
        model = handlers.substitute(handlers.seed(self._model, 0), substitute_fn=substitute)
        sites: dict[str, Site] = handlers.trace(model).get_trace(self._frame.copy())
        return sites

    def _inspect(self, zero: Any) -> None:
        """Every variable's value is abstract, so whatever is concrete depends on none of them."""
        with jax.ensure_compile_time_eval():
            sites = self._trace(lambda site: jnp.full(_shape(site), zero, _dtype(site)))
            for site in sites.values():
                self._record(site)

    def _record(self, site: Site) -> None:
        structure, name, kind = self.structure, site["name"], site["type"]
        if kind == "deterministic":
            structure.computed[name] = np.shape(site["value"])
        elif kind == "param":
            structure.unsupported.append(f"`{name}` is a `param`; `sample` it from a prior")
        elif kind == "plate" and site["args"][1] not in (None, site["args"][0]):
            structure.unsupported.append(f"the plate `{name}` subsamples; remove `subsample_size`")
        elif kind != "sample":
            return
        elif site["is_observed"]:
            is_factor = isinstance(_innermost(site["fn"]), distributions.Unit)
            (structure.factors if is_factor else structure.observed).append(name)
        elif site["fn"].support.is_discrete:
            structure.discrete.append(name)
        else:
            structure.variables.append(variable := _variable(site))
            if variable.bounds is None:
                structure.computed[name] = np.shape(site["value"])

    def _outputs(self, computed: Sequence[str], point: Any) -> Any:
        coordinates = self.structure.split(point)
        transformed = {one.name for one in self.structure.variables if one.bounds is None}

        def value_of(site: Site) -> Any:
            given = coordinates[site["name"]]
            if (step := site["infer"].get("_scan_current_index")) is not None:
                given = given[step]
            return _transform(site)(given) if site["name"] in transformed else given

        sites, terms = self._trace(value_of), []
        for name in self.structure.terms:
            site = sites[name]
            scale = 1.0 if site["scale"] is None else site["scale"]
            value = jnp.asarray(site["value"])
            term = jnp.sum(scale * site["fn"].log_prob(value))
            if site["is_observed"]:
                # Validation would pass off an empty cell as a density of zero. A mask excuses it.
                term = jnp.where(jnp.isinf(term) & jnp.isnan(value).any(), jnp.nan, term)
            if name in transformed:
                term = _with_jacobian(term, _transform(site), coordinates[name], value)
            terms.append(term)
        return jnp.concatenate(
            [jnp.stack(terms), *(jnp.ravel(sites[x]["value"]) for x in computed)]
        )


class _Compiled:
    """A traced model, with the arrays that it closed over as arguments."""

    def __init__(self, jaxpr: Any) -> None:
        def outputs(data: Any, point: Any) -> Any:
            return jaxpr_as_fun(ClosedJaxpr(jaxpr, data))(point)[0]

        def total(data: Any, point: Any, weights: Any) -> Any:
            return outputs(data, point)[: len(weights)] @ weights

        self._outputs = outputs
        self.evaluate = jax.jit(jax.vmap(outputs, (None, 0)))
        self.gradient = jax.jit(jax.vmap(jax.grad(total, 1), (None, 0, None)))

    def digest(self, data: Any, point: Vector) -> bytes:
        """Of the whole computation, with its shapes and any numbers that are built into it."""
        lowered = jax.jit(self._outputs, keep_unused=True).lower(data, point)
        return hashlib.sha256(lowered.as_text().encode()).digest()


class _LogStickBreaking:
    """NumPyro's map to a simplex, in logarithms. Its own loses elements below about 10⁻¹⁴, where
    a sparse Dirichlet has much of its mass."""

    def __call__(self, given: Any) -> Any:
        logits = given - self._centres(given.shape[-1])
        zero = jnp.zeros((*given.shape[:-1], 1))
        taken = jnp.concatenate([jax.nn.log_sigmoid(logits), zero], -1)
        left = jnp.concatenate([zero, jax.nn.log_sigmoid(-logits).cumsum(-1)], -1)
        return jnp.exp(taken + left)

    def inv(self, value: Any) -> Any:
        later = value[..., :0:-1].cumsum(-1)[..., ::-1]
        return jnp.log(value[..., :-1]) - jnp.log(later) + self._centres(later.shape[-1])

    def log_abs_det_jacobian(self, given: Any, value: Any) -> Any:
        return jnp.log(value).sum(-1)

    def inverse_shape(self, shape: Shape) -> Shape:
        return (*shape[:-1], shape[-1] - 1)

    @staticmethod
    def _centres(count: int) -> Any:
        """With these, zeros give equal elements."""
        return np.log(np.arange(count, 0, -1))


def _shape(site: Site) -> tuple[int, ...]:
    return tuple(site["fn"].shape(site["kwargs"].get("sample_shape", ())))


def _dtype(site: Site) -> type:
    return int if site["fn"].support.is_discrete else float


def _transform(site: Site) -> Any:
    transform = distributions.biject_to(site["fn"].support)
    return _LogStickBreaking() if type(transform) is StickBreakingTransform else transform


def _with_jacobian(log_prior: Any, transform: Any, given: Any, value: Any) -> Any:
    """−∞ far out, where NumPyro clips the value and so makes a proper prior look flat."""
    is_exact = jnp.allclose(transform.inv(value), given, rtol=0.01, atol=0.01)
    log_jacobian = jnp.sum(transform.log_abs_det_jacobian(given, value))
    return jnp.where(is_exact, log_prior + log_jacobian, -jnp.inf)


def _innermost(distribution: Any) -> Any:
    """Without the wrappers that plates and masks add."""
    wrappers = (
        distributions.ExpandedDistribution,
        distributions.Independent,
        distributions.MaskedDistribution,
    )
    while isinstance(distribution, wrappers):
        distribution = distribution.base_dist
    return distribution


def _variable(site: Site) -> Variable:
    prior, shape, start = site["fn"], np.shape(site["value"]), np.array(np.nan)
    if (bounds := _fixed_bounds(prior.support)) is None:
        shape = _transform(site).inverse_shape(shape)
    else:
        # Some have no mean, and others' depends on other variables.
        with suppress(NotImplementedError, TypeError):
            start = np.asarray(prior.mean, dtype=float)
    return Variable(site["name"], shape, bounds, start, site["scale"] is None and _proper(prior))


def _fixed_bounds(support: Any) -> tuple[Any, Any] | None:
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    boxes = (constraints.greater_than, constraints.less_than, constraints.interval)
    if not isinstance(support, (type(constraints.real), *boxes)):
        return None
    ends = getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
    if any(isinstance(end, jax.core.Tracer) for end in ends):
        return None
    return np.asarray(ends[0], dtype=float), np.asarray(ends[1], dtype=float)


def _proper(prior: Any) -> bool:
    """A distribution of the user's own may leave out its constant."""
    if isinstance(prior, distributions.ImproperUniform | distributions.MaskedDistribution):
        return False
    if not type(prior).__module__.startswith("numpyro."):
        return False
    return not hasattr(prior, "base_dist") or _proper(prior.base_dist)
