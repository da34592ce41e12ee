"""From the text of a row's log likelihood to an expression in parameters and columns."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import partial
from graphlib import CycleError, TopologicalSorter

import numpy as np
import sympy

from mcfusion_core.errors import InvalidInput
from mcfusion_core.expressions.functions import Expr, Log, LogAddExp, Primitive, positive
from mcfusion_core.expressions.likelihood.distributions import (
    COUNT,
    DEMANDS,
    DISTRIBUTIONS,
    PROBABILITY,
    SPREADS,
    Demand,
    Distribution,
    Formula,
    complement,
    log_choose,
    log_one_minus_exp,
)
from mcfusion_core.expressions.likelihood.special import Beyond, IfElse, LogBeta, Requirement
from mcfusion_core.expressions.parsing import (
    CONSTANTS,
    Misuse,
    names_in,
    parse_expression,
    substituted,
)
from mcfusion_core.expressions.vocabulary import FUNCTIONS, NamedFunction
from mcfusion_core.limits import MAX_EXPRESSION_LENGTH
from mcfusion_core.text import listed, quoted

_COMPARISONS = {
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
}
_STAN_SPELLINGS = {
    "Phi": "ndtr",
    "fabs": "abs",
    "fmax": "max",
    "fmin": "min",
    "inv_logit": "sigmoid",
    "log1p_exp": "softplus",
    "log_sum_exp": "logaddexp",
}


@dataclass(frozen=True)
class RowExpression:
    expression: Expr
    parameters: tuple[str, ...]
    columns: tuple[str, ...]
    spreads: frozenset[str]
    """The parameters that stand alone as a distribution's sd, dispersion or degrees of freedom."""
    reserved: Mapping[str, str]
    """The names that no column may have, with what each is instead."""


def parse_likelihood(
    text: str, define: Mapping[str, str], declared: Collection[str], path: str
) -> RowExpression:
    """Names that are neither `declared` nor defined are columns. `path` is the entry's."""
    key, vocabulary = f"{path}.log_likelihood", _Vocabulary(declared)
    parse = partial(parse_expression, declared=declared, functions=vocabulary.functions())
    written_out: dict[str, str] = {}
    for name in _in_order_of_use(define, declared, f"{path}.define"):
        written_out[name] = _written_out(define[name], written_out, f"{path}.define.{name}")
        parse(written_out[name], f"{path}.define.{name}")
    whole = _written_out(text, written_out, key)
    expression, names = parse(whole, key)
    parameters = tuple(name for name in declared if name in names)
    columns = tuple(name for name in names if name not in declared)
    if not parameters:
        raise InvalidInput(
            "this has no parameter; list them under the job's `parameters`, as in "
            "`parameters: {mu: {}, sigma: {lower: 0}}`. Every other name is a column",
            key,
        )
    if not columns:
        raise InvalidInput("this uses no column of the table; use one, or `kind: density`", key)
    constants = [x for x in names_in(whole, backticks=False) if x in CONSTANTS]
    reserved = {
        **dict.fromkeys(constants, "a constant; write the column in backticks"),
        **dict.fromkeys(define, "a name under `define`; rename one of them"),
        **dict.fromkeys(parameters, "a parameter; rename one of them"),
    }
    return RowExpression(expression, parameters, columns, frozenset(vocabulary.spreads), reserved)


def _in_order_of_use(define: Mapping[str, str], declared: Collection[str], key: str) -> list[str]:
    if both := [name for name in define if name in declared]:
        raise InvalidInput(f"{quoted(both[0])} is a parameter; choose another name", key)
    uses = {name: [x for x in names_in(text) if x in define] for name, text in define.items()}
    try:
        return list(TopologicalSorter(uses).static_order())
    except CycleError as error:
        circle = listed(error.args[1][1:])
        raise InvalidInput(
            f"a name cannot be defined by way of itself, as happens with {circle}; use a new name",
            key,
        ) from None


def _written_out(text: str, definitions: Mapping[str, str], key: str) -> str:
    if sum(len(definitions.get(name, "")) for name in names_in(text)) > MAX_EXPRESSION_LENGTH:
        raise InvalidInput(
            f"with its defined names written out, this is over {MAX_EXPRESSION_LENGTH:,} "
            "characters long; shorten it",
            key,
        )
    return substituted(text, definitions)


@dataclass
class _Vocabulary:
    """The functions, which must know the parameters: only columns may make a value jump."""

    parameters: Collection[str]
    spreads: set[str] = field(default_factory=set)

    def functions(self) -> dict[str, NamedFunction]:
        formulas: dict[str, tuple[Formula, int]] = {
            "if_else": (self._if_else, 3),
            "lbeta": (LogBeta, 2),
            "lchoose": (log_choose, 2),
            "log1m": (lambda x: Log(complement(x)), 1),
            "log1m_exp": (log_one_minus_exp, 1),
            "log_diff_exp": (lambda a, b: a + log_one_minus_exp(b - a), 2),
            "log_mix": (_log_mix, 3),
        }
        for name, function in FUNCTIONS.items():
            if function.symbolic is None:
                formulas[name] = self._of_columns(name, function.on_arrays), 1
        for sign, test in _COMPARISONS.items():
            formulas[sign] = self._of_columns(sign, partial(_indicator, test)), 2
        for family, law in DISTRIBUTIONS.items():
            density = "lpmf" if law.discrete else "lpdf"
            kinds = {density: law.log_density, "lcdf": law.log_cdf, "lccdf": law.log_survival}
            for kind, formula in kinds.items():
                if formula:
                    call = partial(self._call, f"{family}_{kind}", law, formula)
                    formulas[f"{family}_{kind}"] = call, 1 + len(law.arguments)
        added = {name: NamedFunction(_no_arrays, *formula) for name, formula in formulas.items()}
        spellings = {alias: FUNCTIONS[name] for alias, name in _STAN_SPELLINGS.items()}
        return FUNCTIONS | spellings | added

    def _varies(self, expression: Expr) -> bool:
        return any(x.name in self.parameters for x in expression.free_symbols)

    def _require_fixed(self, subject: str, *expressions: Expr) -> None:
        if any(map(self._varies, expressions)):
            raise Misuse(f"{subject} may depend on columns, but not on a parameter")

    def _of_columns(self, name: str, value: Callable[..., object]) -> Formula:
        primitive = type(name, (Primitive,), {"value": staticmethod(value)})

        def call(*args: Expr) -> Expr:
            self._require_fixed(f"{quoted(name)} jumps, so it", *args)
            return primitive(*args)

        return call

    def _if_else(self, condition: Expr, chosen: Expr, other: Expr) -> Expr:
        self._require_fixed("the condition of if_else", condition)
        return IfElse(condition, chosen, other)

    def _call(self, name: str, law: Distribution, formula: Formula, y: Expr, *args: Expr) -> Expr:
        """The formula, plus terms that are NaN where its arguments are not allowed."""
        outcome, terms = f"the outcome of {name}", []
        if law.discrete:
            self._require_fixed(outcome, y)
            terms.append(_requirement(outcome, COUNT, y))
        for argument, value in zip(law.arguments, args, strict=True):
            subject, demand = f"the {argument} of {name}", DEMANDS.get(argument)
            if demand is COUNT:
                self._require_fixed(subject, value)
            if argument in SPREADS and value.is_Symbol:
                self.spreads.add(value.name)
            if demand and not _holds_by_form(demand, value):
                terms.append(_requirement(subject, demand, value))
        ends = zip((1, -1), law.ends(*args), strict=True)
        limits = [(side, end) for side, end in ends if end is not None]
        for side, end in limits:
            if not self._varies(y - end):
                strict = law.open_ends and formula is law.log_density
                terms.append(_requirement(outcome, _beside(end, side, strict), y, end))
        value = formula(y, *args)
        for side, end in limits:
            if self._varies(y - end):
                # Such parameters are allowed, and the data rule them out.
                certain = formula is (law.log_survival if side > 0 else law.log_cdf)
                value = Beyond(side * (y - end), value, int(certain))
        return sympy.Add(value, *terms)


def _no_arrays(*arrays: object) -> np.ndarray:
    raise TypeError("a regression's formula has no such function")


def _indicator(test: np.ufunc, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(a) | np.isnan(b), np.nan, test(a, b))


def _log_mix(probability: Expr, first: Expr, second: Expr) -> Expr:
    return LogAddExp(Log(probability) + first, Log(complement(probability)) + second)


def _holds_by_form(demand: Demand, value: Expr) -> bool:
    if value.is_Number or demand is COUNT:
        return False
    return positive(value) and (demand is not PROBABILITY or positive(complement(value)))


def _beside(end: Expr, side: int, strict: bool) -> Demand:
    """That an outcome is above (1) or below (−1) the end of its support."""
    words = {
        (1, True): "above",
        (1, False): "at least",
        (-1, True): "below",
        (-1, False): "at most",
    }
    limit = f"{float(end):g}" if end.is_Number else quoted(end)
    test = np.greater if strict else np.greater_equal
    return f"{words[side, strict]} {limit}", lambda y, end: test(side * (y - end), 0)


def _requirement(subject: str, demand: Demand, *args: Expr) -> Expr:
    members = {"subject": subject, "demand": demand[0], "holds": staticmethod(demand[1])}
    return type(f"{subject} {demand[0]}", (Requirement,), members)(*args)
