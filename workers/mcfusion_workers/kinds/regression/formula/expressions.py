"""The expressions inside a formula, as trees of listed operations. Nothing is ever `eval`ed."""

from __future__ import annotations

import ast
import math
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import reduce
from typing import Annotated, Any

from pydantic import AfterValidator

from mcfusion_core.expressions.vocabulary import FUNCTIONS
from mcfusion_core.limits import MAX_EXPRESSION_DEPTH
from mcfusion_core.text import listed, quoted, suggestion
from mcfusion_workers.io.tables.cells import tidy
from mcfusion_workers.kinds.regression.formula.dialects import (
    BOTH_BOUNDS,
    as_python,
    equivalent,
    syntax_cure,
)

_OPERATORS: dict[type, str] = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.FloorDiv: "floor_divide",
    ast.Mod: "mod",
    ast.Pow: "power",
    ast.BitAnd: "logical_and",
    ast.BitOr: "logical_or",
    ast.USub: "negative",
    ast.UAdd: "positive",
    ast.Eq: "equal",
    ast.NotEq: "not_equal",
    ast.Lt: "less",
    ast.LtE: "less_equal",
    ast.Gt: "greater",
    ast.GtE: "greater_equal",
}
RESCALINGS = ("center", "scale", "standardize")
_SPLINE = ("df", "knots", "lower_bound", "upper_bound")
# Calls that make a whole term, with the options that may follow their first argument.
BASES = {
    "poly": ("degree", "raw"),
    "bs": ("df", "knots", "degree", "lower_bound", "upper_bound"),
    "ns": _SPLINE,
    "cr": _SPLINE,
    "cc": _SPLINE,
}
_TERMS = {**BASES, "C": ("contrasts", "levels"), "offset": ()}
_CALLS = (*_TERMS, *RESCALINGS, "days", *FUNCTIONS)
OPERATIONS = {"column", "label", "literal", *_OPERATORS.values(), *_CALLS}
TESTS = ("equal", "not_equal", "less", "less_equal", "greater", "greater_equal")
_FACTORS = ("C", "ordered")
CONTRASTS = {
    "Treatment": "treatment",
    "Sum": "sum",
    "Helmert": "helmert",
    "Diff": "diff",
    "Poly": "poly",
}


class FormulaError(Exception):
    """The loader adds the field."""


def _known_operation(op: str) -> str:
    """A result or a request may come from anyone, and operations are looked up by name."""
    if op not in OPERATIONS:
        raise ValueError("unknown operation")
    return op


def hashable(value: Any) -> Any:
    """JSON turns tuples into lists."""
    return tuple(map(hashable, value)) if isinstance(value, list | tuple) else value


@dataclass(frozen=True)
class Expression:
    """`op` is `column`, `label` (a column as text), `literal`, an operator's ufunc or a call."""

    op: Annotated[str, AfterValidator(_known_operation)]
    args: tuple[Expression, ...] = ()
    value: Annotated[Any, AfterValidator(hashable)] = None
    """A column's name, a literal, or a call's options as pairs."""
    text: str = field(default="", compare=False)

    @property
    def key(self) -> str:
        """Of a column, in the frame that an owner holds."""
        return f"{self.op}:{self.value}"

    @property
    def options(self) -> dict[str, Any]:
        return dict(self.value)

    @property
    def compared_text(self) -> tuple[Expression, str] | None:
        """The column and the text of `column == "text"` or `column != "text"`."""
        if self.op in ("equal", "not_equal"):
            for one, other in (self.args, self.args[::-1]):
                if one.op == "column" and other.op == "literal" and isinstance(other.value, str):
                    return one, other.value
        return None

    def walk(self) -> Iterator[Expression]:
        """Inner nodes first."""
        for argument in self.args:
            yield from argument.walk()
        yield self

    def columns(self) -> list[Expression]:
        return [node for node in self.walk() if node.op in ("column", "label")]


def column(name: str, op: str = "column") -> Expression:
    return Expression(op, value=name, text=name)


def parse_term(text: str) -> Expression:
    """One factor of the right-hand side, which may be a call such as `C` or `bs`."""
    tree = _tree(text)
    name = _called(tree)
    if isinstance(tree, ast.Call) and name == "strata":
        if not tree.args or tree.keywords:
            raise FormulaError("`strata` takes columns and no options; write `strata(site)`")
        columns = (_with_columns(_node(_without_factor(x), 0)) for x in tree.args)
        return Expression(name, tuple(columns), (), text)
    if not isinstance(tree, ast.Call) or name not in _TERMS:
        return _with_columns(_node(tree, 0))
    if not tree.args:
        raise FormulaError(f"{quoted(text)} needs a column as its first argument; add one")
    argument = _with_columns(_node(tree.args[0], 0))
    if name == "C" and argument.op == "column":
        argument = column(argument.value, "label")
    if name == "C" and any(node.op in RESCALINGS for node in argument.walk()):
        raise FormulaError(f"{quoted(text)} rescales categories; remove the rescaling")
    return Expression(name, (argument,), _options(tree, name), text)


def parse_outcome(text: str) -> tuple[Expression, ...]:
    """One expression, or the two of `cbind(successes, failures)`."""
    tree = _without_factor(_tree(text))
    if _called(tree) in _FACTORS:
        raise FormulaError("write the outcome's column alone, and its order under the key `levels`")
    parts = _arguments(tree, 2) if _called(tree) == "cbind" else [tree]
    return tuple(_with_columns(_node(part, 0)) for part in parts)


def split_addition(text: str, name: str) -> tuple[str, Expression | None]:
    """The two parts of brms's `successes | trials(n)` or `y | cens(column)`."""
    match _tree(text):
        case ast.BinOp(left, ast.BitOr(), ast.Call() as call) if _called(call) == name:
            return ast.unparse(left), _with_columns(_node(_arguments(call, 1)[0], 0))
    return text, None


def parse_survival(text: str, right_only: bool) -> tuple[tuple[Expression, ...], bool]:
    """The times and then the event, of R's `Surv`; and whether the times are an interval's ends."""
    tree, intervals = _tree(text), '`Surv(lower, upper, type="interval2")`'
    if isinstance(tree, ast.Call) and _called(tree) == "Surv":
        given = {k.arg: k.value for k in tree.keywords}
        kind = _literal(given.pop("type")) if "type" in given else "right"
        has_intervals = kind not in ("right", "counting")
        if has_intervals and right_only:
            raise FormulaError(
                "`cox` takes only times that are censored on the right; for others use `weibull`, "
                f"`lognormal` or `loglogistic`, with {intervals}"
            )
        order, unnamed = ("time", "time2", "event"), list(tree.args)
        parts = [
            given.pop(x) if x in given else unnamed.pop(0) for x in order if x in given or unnamed
        ]
        if has_intervals and (kind != "interval2" or len(parts) != 2):
            raise FormulaError(
                f"for left or interval censoring write {intervals}, and leave an open end empty"
            )
        if parts and not given and not unnamed:
            nodes = tuple(_with_columns(_node(part, 0)) for part in parts)
            if has_intervals or len(nodes) == 1:
                nodes += (Expression("literal", value=1.0, text="1"),)
            return nodes, has_intervals
    raise FormulaError(
        "this family's outcome is `Surv(time, event)` or `Surv(start, stop, event)`; write it so"
    )


def _without_factor(tree: ast.expr) -> ast.expr:
    """R needs `factor(x)` in places where `x` alone means the same here."""
    match tree:
        case ast.Call(args=[inner], keywords=[]) if _called(tree) in _FACTORS:
            return inner
    return tree


def _tree(text: str) -> ast.expr:
    source = as_python(text)
    try:
        with warnings.catch_warnings(action="ignore"):
            tree: ast.expr = _Logic(source).visit(ast.parse(source, mode="eval").body)
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        cure = syntax_cure(text) or (
            "check its brackets, and put backticks round a column's name if it has spaces or signs"
        )
        if "positional argument follows keyword" in str(error):
            cure = "name both arguments, as in `Surv(event=e, time=t)`, or put the named ones last"
        raise FormulaError(f"cannot read {quoted(text.strip())}; {cure}") from None
    return tree


@dataclass
class _Logic(ast.NodeTransformer):
    """Turns the words that `as_python` wrote back into signs."""

    source: str

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        is_not = isinstance(node.op, ast.Not)
        return ast.Compare(node.operand, [ast.Eq()], [ast.Constant(0)]) if is_not else node

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        # Beside other comparisons there is only R's reading, since Python's would be a chain.
        if sum(map(self._is_bare_comparison, node.values)) == 1:
            raise FormulaError(
                "R and Python differ on whether `&` and `|` come before a comparison, so put each "
                "test in brackets, as in `I(male & (dose == 0))`"
            )
        sign = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        operands: list[ast.expr] = [*map(self.visit, node.values)]
        return reduce(lambda left, right: ast.BinOp(left, sign, right), operands)

    def _is_bare_comparison(self, node: ast.AST) -> bool:
        if not isinstance(node, ast.Compare):
            return False
        source = self.source.encode()
        before, after = source[: node.col_offset].rstrip(), source[node.end_col_offset :].lstrip()
        return not (before.endswith(b"(") and after.startswith(b")"))


def _dotted(tree: ast.expr) -> str | None:
    """A name, which may have dots in it as in R."""
    parts = []
    while isinstance(tree, ast.Attribute):
        parts.append(tree.attr)
        tree = tree.value
    return ".".join([tree.id, *reversed(parts)]) if isinstance(tree, ast.Name) else None


def _called(tree: ast.expr) -> str:
    name = _dotted(tree.func) if isinstance(tree, ast.Call) else None
    return (name or "").removeprefix("np.")


def _arguments(call: Any, count: int) -> list[ast.expr]:
    if len(call.args) != count or call.keywords:
        wanted = "one argument" if count == 1 else "two arguments"
        raise FormulaError(f"{quoted(_called(call))} takes {wanted} and no options; correct it")
    return list(call.args)


def _with_columns(node: Expression) -> Expression:
    if not node.columns():
        raise FormulaError(f"{quoted(node.text)} uses no column; name one, in backticks if need be")
    return node


def _node(tree: ast.expr, depth: int) -> Expression:
    if depth > MAX_EXPRESSION_DEPTH:
        raise FormulaError(f"a term is nested more than {MAX_EXPRESSION_DEPTH} deep; simplify it")

    def apply(op: str, *operands: ast.expr) -> Expression:
        args = tuple(_node(operand, depth + 1) for operand in operands)
        return Expression(op, args, text=ast.unparse(tree))

    match tree:
        case ast.Constant():
            return Expression("literal", value=_literal(tree), text=repr(tree.value))
        case ast.Name(id="TRUE" | "FALSE" as truth) if depth:
            return Expression("literal", value=float(truth == "TRUE"), text=truth)
        case ast.Name() | ast.Attribute() if (name := _dotted(tree)) and ".__" not in name:
            return column(name)
        case ast.UnaryOp() if type(tree.op) in _OPERATORS:
            return apply(_OPERATORS[type(tree.op)], tree.operand)
        case ast.BinOp() if type(tree.op) in _OPERATORS:
            return apply(_OPERATORS[type(tree.op)], tree.left, tree.right)
        case ast.Compare(ops=[op], comparators=[right]) if type(op) in _OPERATORS:
            return apply(_OPERATORS[type(op)], tree.left, right)
        case ast.Compare():
            raise FormulaError("compare two values at a time, as in `I((x > 0) & (x < 1))`")
        case ast.Call() if name := _called(tree):
            if name == "I":
                return _node(_arguments(tree, 1)[0], depth + 1)
            if name == "Q":
                return column(str(_literal(_arguments(tree, 1)[0])))
            if name == "days" and (date := _node(_arguments(tree, 1)[0], depth + 1)).op == "column":
                return Expression(name, (column(date.value, "label"),), text=ast.unparse(tree))
            if name in FUNCTIONS:
                return apply(name, *_arguments(tree, FUNCTIONS[name].arity))
            if name in RESCALINGS:
                return apply(name, *_arguments(tree, 1))
            raise _unknown_call(name)
    raise FormulaError(
        f"Python's {type(tree).__name__} syntax is not allowed in a formula; use columns, numbers, "
        "arithmetic, comparisons and the listed functions"
    )


def _unknown_call(name: str) -> FormulaError:
    if name == "Surv":
        return FormulaError(
            "`Surv` needs the family `cox`, `weibull`, `lognormal` or `loglogistic`, and must be "
            "the whole outcome. For censored numbers write `y | cens(column)`"
        )
    if name in ("C", "days"):
        use = "takes one column of dates" if name == "days" else "or `factor` must be a whole term"
        return FormulaError(f"{quoted(name)} {use}; remove it here")
    if name in _TERMS or name in ("cbind", "strata"):
        side = "the whole outcome" if name == "cbind" else "a term of the right-hand side"
        return FormulaError(f"{quoted(name)} can only be {side}; move it there")
    usual = {"ln": "log", "pmin": "min", "pmax": "max"}.get(name, name)
    cure = equivalent(name) or suggestion(usual, ["I", *_CALLS])
    return FormulaError(f"unknown function {quoted(name)}; {cure}")


def _literal(tree: ast.expr) -> Any:
    match tree:
        case ast.Constant(value=str(text)):
            return tidy(text)
        case ast.Constant(value=int(number) | float(number)) if abs(number) < 1e300:
            return float(number)
        case ast.Name(id="TRUE" | "FALSE" | "T" | "F" as truth):
            return float(truth.startswith("T"))
        case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() | float())):
            return -_literal(tree.operand)
    raise FormulaError("an option or constant must be a finite number or quoted text; correct it")


def _options(call: ast.Call, name: str) -> tuple[tuple[str, Any], ...]:
    known = _TERMS[name]
    # Past the first, positions differ between R and Python.
    given = [
        *zip(known[:1], call.args[1:], strict=False),
        *((k.arg, k.value) for k in call.keywords),
    ]
    if len(call.args) - 1 > len(known[:1]):
        cure = f"name them, from {listed(known)}" if known else "give just one"
        raise FormulaError(f"{quoted(name)} has too many arguments; {cure}")
    options: dict[str, Any] = {}
    for key, tree in _with_bounds_apart(given) if "lower_bound" in known else given:
        if key not in known or key in options:
            cure = f"use each of {listed(known)} at most once" if known else "remove it"
            raise FormulaError(f"{quoted(name)} cannot take the option {quoted(key)}; {cure}")
        options[key] = _option(key, tree)
    return tuple(sorted(options.items()))


def _with_bounds_apart(
    given: Iterable[tuple[str | None, ast.expr]],
) -> Iterator[tuple[str | None, ast.expr]]:
    for key, tree in given:
        if key != BOTH_BOUNDS:
            yield key, tree
        elif len(ends := _items("Boundary.knots", tree)) == 2:
            ends.sort(key=lambda end: _number("Boundary.knots", end))
            yield from zip(("lower_bound", "upper_bound"), ends, strict=True)
        else:
            raise FormulaError("`Boundary.knots` takes two numbers; write it as `c(0, 10)`")


def _items(key: str, tree: ast.expr) -> list[ast.expr]:
    match tree:
        case ast.Call(args=items, keywords=[]) if _called(tree) == "c":
            return list(items)
        case ast.List(items) | ast.Tuple(items):
            return list(items)
        case ast.Constant() | ast.UnaryOp() if key == "knots":
            return [tree]  # In R one number is a list.
    raise FormulaError(f"`{key}` must be a list; write it as `{key}=[1, 2]`")


def _option(key: str, tree: ast.expr) -> Any:
    if key == "contrasts":
        return _contrasts(tree)
    if key in ("knots", "levels"):
        items = _items(key, tree)
        return tuple(_literal(item) if key == "levels" else _number(key, item) for item in items)
    number = _number(key, tree)
    if key in ("degree", "df") and not (number == math.floor(number) and 1 <= number <= 50):
        raise FormulaError(f"`{key}` must be a whole number from 1 to 50; correct it")
    return int(number) if key in ("degree", "df") else number


def _number(key: str, tree: ast.expr) -> float:
    value = _literal(tree)
    if not isinstance(value, float):
        raise FormulaError(f"`{key}` takes numbers, not {quoted(value)}; correct it")
    return value


def _contrasts(tree: ast.expr) -> tuple[str, Any]:
    """The coding's name in formulaic's `contr`, and the reference level if there is one."""
    name = _called(tree) or _dotted(tree) or ""
    coding = CONTRASTS.get(name, name.removeprefix("contr."))
    extra = [*tree.args, *(k.value for k in tree.keywords)] if isinstance(tree, ast.Call) else []
    if coding not in CONTRASTS.values() or len(extra) > (coding == "treatment"):
        raise FormulaError(
            f'the coding in `C` must be one of {listed(CONTRASTS)}, or `Treatment("level")`'
        )
    return coding, _literal(extra[0]) if extra else None
