"""A PyMC model as a `Program`."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any
from weakref import WeakSet

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_fn
from pymc.logprob import transforms
from pymc.model.transform.conditioning import remove_value_transforms
from pytensor.compile import SharedVariable
from pytensor.graph import (
    Constant,
    ancestors,
    clone_replace,
    graph_inputs,
    graph_replace,
    rewrite_graph,
    vectorize_graph,
)
from pytensor.graph.basic import equal_computations

from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_workers.kinds.probabilistic.program import Program, Structure, Variable

double_precision = partial(pytensor.config.change_flags, floatX="float64")

_BOUNDS = {
    type(None): (-np.inf, np.inf),
    transforms.LogTransform: (0.0, np.inf),
    transforms.LogOddsTransform: (0.0, 1.0),
    transforms.CircularTransform: (-np.pi, np.pi),
}
# Priors that have no integral, or whose log density may leave out a constant.
_UNNORMALISED = ("Flat", "CustomDist", "LKJ", "ICAR")
_REWRITES = (
    "canonicalize",
    "stabilize",
    # A check of a parameter must give −∞ at its own point, and not raise for the batch.
    "local_check_parameter_to_ninf_switch",
    # A multivariate normal then takes one solve for each point, and not one for each row.
    "batched_vector_b_solve_to_matrix_b_solve",
)
# Points times rows in one call.
_BLOCK_CELLS = 2**16
# PyTensor's settings are global, and a compiled function has one set of buffers.
_LOCK = threading.RLock()
_compiled: WeakSet[_Compiled] = WeakSet()


class Adapter(Program):
    def __init__(self, build: Callable[[pd.DataFrame], Any], frame: pd.DataFrame) -> None:
        self._rows, self.structure = len(frame), Structure()
        self.block = max(_BLOCK_CELLS // len(frame), 1)
        with _LOCK, double_precision():
            self._model = model = build(frame.copy())
            if not isinstance(model, pm.Model):
                self.structure.unsupported.append(
                    f"the function returned a {type(model).__name__}; return the `pm.Model`"
                )
            elif model.discrete_value_vars:
                self.structure.discrete += [x.name for x in model.discrete_value_vars]
            elif _uses([*model.basic_RVs, *model.potentials, *_outcomes(model)], ["Minibatch"]):
                self.structure.unsupported.append(
                    "the model subsamples; remove `pm.Minibatch` and `total_size`"
                )
            elif model.free_RVs:
                self._inspect()

    def _inspect(self) -> None:
        original, structure = self._model, self.structure
        bounds = {x.name: _fixed_bounds(original, x) for x in original.free_RVs}
        constrained, unconstrained = (
            make_initial_point_fn(model=original, return_transformed=x)(0) for x in (False, True)
        )
        for variable, (name, ends) in zip(original.free_RVs, bounds.items(), strict=True):
            at = constrained[name] if ends else unconstrained[original.rvs_to_values[variable].name]
            normalised = _normalised(original, variable)
            structure.variables.append(Variable(name, at.shape, ends, at, normalised))
            # PyMC cannot rebuild a model that has initial values.
            original.set_initval(variable, None)
        boxed = [original[name] for name, ends in bounds.items() if ends]
        self._model = model = remove_value_transforms(original, boxed)
        values = [model.rvs_to_values[model[name]] for name in bounds]
        structure.observed += [x.name for x in original.observed_RVs]
        structure.factors += [x.name for x in original.potentials]
        names = [x for x in bounds if bounds[x] is None] + [x.name for x in model.deterministics]
        if names:
            shapes = [x.shape for x in model.replace_rvs_by_values([model[x] for x in names])]
            found = pm.compile(values, shapes, mode="FAST_COMPILE", on_unused_input="ignore")
            starts = (one.start for one in structure.variables)
            for name, shape in zip(names, found(*starts), strict=True):
                structure.computed[name] = tuple(shape.tolist())

    def compile(self, computed: Sequence[str]) -> None:
        model, structure = self._model, self.structure
        with _LOCK, double_precision():
            terms = model.logp([model[name] for name in structure.terms], sum=False)
            shown = model.replace_rvs_by_values([model[name] for name in computed])
            outputs = [*(term.sum() for term in terms), *shown]
            values = [pt.tensor(shape=one.shape) for one in structure.variables]
            replaced = {
                model.rvs_to_values[model[one.name]]: value
                for one, value in zip(structure.variables, values, strict=True)
            }
            self._data, columns = [], []
            for leaf in graph_inputs(outputs):
                array = _array_of(leaf)
                if array is not None and array.size > 1 and self._rows in array.shape:
                    self._data.append(array)
                    columns.append(pt.tensor(dtype=leaf.dtype, shape=array.shape))
                    replaced[leaf] = columns[-1]
                elif array is not None and isinstance(leaf, SharedVariable):
                    replaced[leaf] = pt.constant(array)
            code = _Compiled(
                values, columns, graph_replace(outputs, replaced, strict=False), len(terms)
            )
            self._code = next((other for other in _compiled if other.is_same(code)), code)
            _compiled.add(self._code)

    def evaluate(self, points: Matrix) -> Matrix:
        with _LOCK:
            outputs = self._code.evaluate(*self.structure.split(points).values(), *self._data)
        return _side_by_side(outputs, len(points))

    def gradient(self, points: Matrix, weights: Vector) -> Matrix:
        with _LOCK:
            parts = self._code.gradient(
                *self.structure.split(points).values(), *self._data, *weights
            )
        return _side_by_side(parts, len(points))


class _Compiled:
    """A model's graph at one point, with the table's columns as inputs."""

    def __init__(
        self, values: list[Any], columns: list[Any], outputs: list[Any], terms: int
    ) -> None:
        self._values, self._columns, self._outputs, self._terms = values, columns, outputs, terms

    def is_same(self, other: _Compiled) -> bool:
        inputs = [[*one._values, *one._columns] for one in (self, other)]
        types = [
            [x.type for x in (*one._values, *one._columns, *one._outputs)] for one in (self, other)
        ]
        alike = self._terms == other._terms and types[0] == types[1]
        return alike and equal_computations(self._outputs, other._outputs, *inputs)

    @cached_property
    def _simplified(self) -> list[Any]:
        return list(rewrite_graph(clone_replace(self._outputs), include=_REWRITES))

    @cached_property
    def evaluate(self) -> Any:
        with double_precision():
            return self._batched(self._simplified, [])

    @cached_property
    def gradient(self) -> Any:
        with double_precision():
            weights = [pt.scalar() for _ in range(self._terms)]
            total = sum(map(pt.mul, weights, self._simplified))
            slopes = pt.grad(total, self._values, disconnected_inputs="ignore")
            return self._batched(slopes, weights)

    def _batched(self, outputs: list[Any], further: list[Any]) -> Any:
        batches = {x: pt.tensor(shape=(None, *x.type.shape)) for x in self._values}
        inputs = [*batches.values(), *self._columns, *further]
        # An output that depends on no variable has no axis for the batch.
        batched = [
            pt.atleast_Nd(batch, n=single.ndim + 1)
            for single, batch in zip(outputs, vectorize_graph(outputs, batches), strict=True)
        ]
        return pm.compile(inputs, batched, on_unused_input="ignore")


def _side_by_side(parts: Sequence[Any], count: int) -> Matrix:
    full = (np.broadcast_to(part, (count, *part.shape[1:])) for part in parts)
    return np.hstack([part.reshape(count, -1) for part in full], dtype=float)


def _array_of(leaf: Any) -> Any:
    if not isinstance(leaf.type, pt.TensorType):
        return None
    if isinstance(leaf, SharedVariable):
        return leaf.get_value()
    return leaf.data if isinstance(leaf, Constant) else None


def _fixed_bounds(model: Any, variable: Any) -> tuple[Any, Any] | None:
    transform = model.rvs_to_transforms[variable]
    if not isinstance(transform, transforms.IntervalTransform):
        return _BOUNDS.get(type(transform))
    given = zip(transform.args_fn(*variable.owner.inputs), (-np.inf, np.inf), strict=True)
    ends = [pt.as_tensor(unbounded if end is None else end) for end, unbounded in given]
    if set(ancestors(ends)) & set(model.basic_RVs):
        return None
    lower, upper = (np.asarray(end.eval(mode="FAST_COMPILE"), dtype=float) for end in ends)
    return lower, upper


def _normalised(model: Any, variable: Any) -> bool:
    """A transform of the user's own, such as `ordered`, keeps only a part of the prior."""
    if _uses([variable], _UNNORMALISED):
        return False
    with pm.Model(model=None) as plain:
        copy = plain.register_rv(variable.owner.clone().outputs[variable.index], "copy")
    transform = model.rvs_to_transforms[variable]
    if type(transform) is not type(plain.rvs_to_transforms[copy]):
        return transform is None
    ends = _fixed_bounds(model, variable)
    return ends is None or all(map(np.array_equal, ends, _fixed_bounds(plain, copy) or ()))


def _outcomes(model: Any) -> list[Any]:
    return [model.rvs_to_values[x] for x in model.observed_RVs]


def _uses(variables: Sequence[Any], words: Sequence[str]) -> bool:
    """Whether any step towards these variables has one of the words in its class's name."""
    steps = {type(x.owner.op).__name__ for x in ancestors(variables) if x.owner}
    return any(word in step for word in words for step in steps)
