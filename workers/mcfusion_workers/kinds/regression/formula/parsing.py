"""From a formula's text to a model. Formulaic expands the terms, and evaluates nothing."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import ASTNode, Token

from mcfusion_core.checks import Check
from mcfusion_core.errors import InvalidInput
from mcfusion_core.glm.family import LevelledFamily, make_family
from mcfusion_core.glm.outcomes import OrderedLevels, Successes, Survival
from mcfusion_core.job.entries import RegressionEntry
from mcfusion_core.limits import MAX_INTERACTION_ORDER, MAX_PARAMETERS
from mcfusion_core.text import quoted, shown
from mcfusion_workers.io.tables.table import loosely
from mcfusion_workers.kinds.regression.formula.dialects import respelled
from mcfusion_workers.kinds.regression.formula.expressions import (
    QUOTED,
    Expression,
    FormulaError,
    column,
    parse_outcome,
    parse_survival,
    parse_term,
    split_trials,
)
from mcfusion_workers.kinds.regression.formula.grouping import Grouping
from mcfusion_workers.kinds.regression.formula.model import GroupTerm, RegressionModel

# Products that formulaic may form before it removes the repeated ones.
_MAX_PRODUCTS = 20_000
# Terms that have no coefficient.
_SPECIAL = ("offset", "strata")
_TYPOGRAPHY = {"^": "**", "“": '"', "”": '"', "‘": "'", "’": "'", "−": "-", "–": "-", "∼": "~"}


def parse_model(
    index: int, entry: RegressionEntry, header: Callable[[list[str]], Sequence[str]]
) -> RegressionModel:
    """`header(expected)` gives the table's columns, and is called only if the formula has a `.`."""
    family = make_family(entry.family, entry.family_options(), f"sub_posteriors[{index}]")
    try:
        left, right = _sides(entry.formula)
        left, trials = split_trials(left)
        if trials and (family.outcome is not Successes or entry.trials):
            raise FormulaError("`| trials(n)` needs the family `binomial` and no `trials` key")
        times: list[Expression] = []
        failures: list[Expression] = []
        if family.outcome is Survival:
            *times, outcome = parse_survival(left)
        else:
            outcome, *failures = parse_outcome(left)
        weights = column(entry.weights) if entry.weights else None
        trials = column(entry.trials) if entry.trials else trials
        if failures and (family.outcome is not Successes or trials):
            raise FormulaError("`cbind` needs the family `binomial` and no `trials`; correct that")
        given = (outcome, *failures, *times, trials, weights)
        used = [c.value for node in given if node for c in node.columns()]

        right, group_texts = split_group_terms(right)
        group_terms, slope_factors = _group_terms(group_texts)
        used += [
            c.value for x in group_terms for node in x.grouping.factors for c in node.columns()
        ]

        def others() -> list[str]:
            names = [name for name in header(used) if loosely(name) not in map(loosely, used)]
            # `. - ID` must remove `id`, since names match loosely everywhere else.
            typed = {loosely(name): name for name in _names(right) - set(names)}
            offered.extend(typed.get(loosely(name), name) for name in names)
            return offered

        offered: list[str] = []
        factors, terms = _terms(right, others)
        named = _names(right)
        idle = _idle(right, {*factors, *offered, *(used if offered else ())})
        offsets = tuple(node.args[0] for node in _take_calls("offset", factors, terms))
        strata = [x for node in _take_calls("strata", factors, terms) for x in node.args]
        if strata and not family.is_partial:
            raise FormulaError("`strata` needs a `Surv` outcome and `cox`; use `C(x)` or `(1 | x)`")
        if not family.has_intercept:
            terms = [term for term in terms if term]
        if not terms and family.outcome is not OrderedLevels:
            cure = "add a term or the intercept" if family.has_intercept else "add a term"
            raise FormulaError(f"the model has no coefficient; {cure}")
        factors |= slope_factors
        for node in (outcome, *times[-1:]):
            if node in factors.values():
                raise FormulaError(f"{quoted(node.text)} is on both sides; remove it on the right")
    except FormulaError as error:
        raise InvalidInput(str(error), f"sub_posteriors[{index}].formula") from None
    return RegressionModel(
        entry=index,
        family=family,
        outcome=as_labels(outcome) if isinstance(family, LevelledFamily) else outcome,
        failures=failures[0] if failures else None,
        trials=trials,
        factors=factors,
        terms=tuple(terms),
        offsets=offsets,
        group_terms=tuple(group_terms),
        strata=_strata(strata) if family.is_partial else None,
        site_column=entry.site_column,
        times=tuple(times),
        weights=weights,
        pinned=bool(entry.resources),
        unnamed=frozenset(map(column, set(offered) - named)),
        warnings=tuple(
            Check.NOTHING_REMOVED.finding(
                f"`- {shown(name)}` in the formula removes nothing, since there is no such term. "
                "If it is misspelt, correct it; for a difference write `I(a - b)`."
            )
            for name in idle
        ),
    )


def _sides(formula: str) -> tuple[str, str]:
    sides = [""]
    for position, piece in enumerate(re.split(f"({QUOTED})", formula)):
        if position % 2:
            sides[-1] += piece
        else:
            plain = re.sub(r"\s", " ", piece.translate(str.maketrans(_TYPOGRAPHY)))
            first, *rest = respelled(plain).split("~")
            sides[-1] += first
            sides += rest
    if len(sides) != 2 or not all(side.strip() for side in sides):
        raise FormulaError("needs one `~` between the outcome and the terms, as in `y ~ x + group`")
    return sides[0], sides[1]


def _names(text: str) -> set[str]:
    """The columns that are written as terms, or parts of one."""
    return {token.token for token in tokenize(text) if token.kind is Token.Kind.NAME} - {"."}


def _idle(text: str, known: Collection[str]) -> list[str]:
    """Columns that are subtracted, and are written nowhere else."""
    tokens = [token.token for token in tokenize(text)]
    return sorted(name for name in _names(text) - set(known) if tokens.count(name) == 1)


def _terms(
    text: str, others: Callable[[], list[str]]
) -> tuple[dict[str, Expression], list[tuple[str, ...]]]:
    parser = DefaultFormulaParser(feature_flags=DefaultFormulaParser.FeatureFlags.NONE)
    try:
        tokens = list(tokenize(text))
        for token in tokens:
            _check_token(token)
        calls = [parse_term(x.token) for x in tokens if x.kind is Token.Kind.PYTHON]
        strata = {loosely(c.value) for x in calls if x.op == "strata" for c in x.columns()}
        available = others() if any(token.token == "." for token in tokens) else []
        available = [name for name in available if loosely(name) not in strata]
        context = {
            "__formulaic_variables_available__": available,
            "__formulaic_variables_used_lhs__": [],
        }
        tree = parser.get_ast(text, context=context)
        _count_products(tree, len(available))
        expanded = list(parser.get_terms_from_ast(tree, context=context).root)
    except (FormulaError, InvalidInput):
        raise
    except Exception as error:  # Formulaic meets some malformed text with built-in exceptions.
        reason = str(error).partition("\n")[0] if isinstance(error, FormulaicError) else "malformed"
        raise FormulaError(
            f"cannot read the terms {quoted(text.strip())} ({shown(reason.rstrip('.'), 120)}); "
            "write them as in `y ~ x + group`, with backticks round a name that has spaces"
        ) from None
    if len(expanded) > MAX_PARAMETERS:
        raise _too_many_terms()
    factors: dict[str, Expression] = {}
    terms = []
    for term in expanded:
        named = [factor for factor in term.factors if factor.eval_method.value != "literal"]
        if any(factor.expr != "1" for factor in term.factors if factor not in named):
            raise FormulaError(f"{quoted(term)} scales a term; write it as in `I(2 * x)`")
        if len(named) > MAX_INTERACTION_ORDER:
            raise FormulaError(f"a term joins more than {MAX_INTERACTION_ORDER} factors; use fewer")
        for factor in named:
            is_name = factor.eval_method.value == "lookup"
            factors[factor.expr] = column(factor.expr) if is_name else parse_term(factor.expr)
        terms.append(tuple(factor.expr for factor in named))
    return factors, sorted(terms, key=len)


def _group_terms(texts: Sequence[GroupTermText]) -> tuple[list[GroupTerm], dict[str, Expression]]:
    """With the factors of their slopes. `a/b` stands for the groupings `a` and `a:b`."""
    found: list[GroupTerm] = []
    slope_factors: dict[str, Expression] = {}
    for text in texts:
        factors, slopes = _terms(text.slopes, list)
        labels, products = _terms(f"0 + {text.groups}", list)
        nodes = [*factors.values(), *labels.values()]
        if not slopes or not all(products or [()]) or any(x.op in _SPECIAL for x in nodes):
            raise FormulaError(
                f"cannot read the group term for {quoted(text.groups.strip())}; write it as in "
                "`(1 | site)` or `(1 + x | site)`"
            )
        slope_factors |= factors
        for product in products:
            grouping = Grouping(":".join(product), tuple(as_labels(labels[x]) for x in product))
            found.append(GroupTerm(grouping, tuple(slopes), text.correlated))
    return found, slope_factors


def as_labels(node: Expression) -> Expression:
    """The same column or expression, read as categories."""
    if node.op == "column":
        return column(node.value, "label")
    return node if node.op == "C" else Expression("C", (node,), (), node.text)


def _check_token(token: Token) -> None:
    if token.kind is Token.Kind.PYTHON:
        parse_term(token.token)
    elif token.kind is Token.Kind.OPERATOR and "|" in token.token:
        raise FormulaError(
            "a group term needs brackets of its own; write it as in `y ~ x + (1 | site)`"
        )


def _count_products(tree: Any, dot: int) -> int:
    """A bound on the terms, found before they are formed: a short formula can stand for 2⁹⁹."""
    total = 0
    # A long sum is a deep tree, which recursion could not walk.
    while isinstance(tree, ASTNode) and tree.operator.symbol in "+-" and len(tree.args) == 2:
        total += _count_products(tree.args[1], dot)
        tree = tree.args[0]
    if not isinstance(tree, ASTNode):
        return total + 1
    counts = [_count_products(argument, dot) for argument in tree.args]
    if tree.operator.symbol == "**":
        power = str(getattr(tree.args[1], "token", ""))
        if counts[0] == 1 or not re.fullmatch("[1-9]", power):
            raise FormulaError(
                "`**` and `^` cross the terms of a sum, as in `(a + b + c)**2`; for a power of a "
                "column write `I(x**2)`"
            )
        total += counts[0] ** int(power)
    elif len(counts) == 2:
        total += counts[0] * counts[1] + (0 if tree.operator.symbol == ":" else sum(counts))
    else:
        total += counts[0] if counts else dot
    if total > _MAX_PRODUCTS:
        raise _too_many_terms()
    return total


def _too_many_terms() -> FormulaError:
    return FormulaError(f"it expands to too many terms (the limit is {MAX_PARAMETERS}); use fewer")


def _strata(nodes: Sequence[Expression]) -> Grouping:
    return Grouping(":".join(node.text for node in nodes), tuple(map(as_labels, nodes)))


def _take_calls(
    op: str, factors: dict[str, Expression], terms: list[tuple[str, ...]]
) -> list[Expression]:
    """Removes these from the factors and the terms."""
    calls = []
    for name in [name for name, node in factors.items() if node.op == op]:
        if any(name in term and len(term) > 1 for term in terms):
            raise FormulaError(f"{quoted(name)} is in an interaction; add it as a term of its own")
        terms.remove((name,))
        calls.append(factors.pop(name))
    return calls


class GroupTermText(NamedTuple):
    slopes: str
    groups: str
    correlated: bool


def split_group_terms(text: str) -> tuple[str, list[GroupTermText]]:
    """The right-hand side without its group terms, and those."""
    masked = re.sub(QUOTED, lambda match: "_" * len(match[0]), text)
    terms, fixed, copied, depth, opened = [], "", 0, 0, 0
    bars: list[int] = []
    for position, sign in enumerate(masked):
        depth += (sign in "([{") - (sign in ")]}")
        if sign == "(" and depth == 1:
            opened, bars = position, []
        elif sign == "|" and depth == 1:
            bars.append(position)
        elif sign == ")" and depth == 0 and bars and not re.search(r"\w\s*$", masked[:opened]):
            before, after = masked[copied:opened].rstrip(), masked[position + 1 :].lstrip()
            whole = text[opened : position + 1]
            if before[-1:] not in ("", "+") or after[:1] not in ("", "+", "-"):
                raise FormulaError(f"{quoted(whole)} can only be added; put a `+` before it")
            sides = text[opened + 1 : bars[0]], text[bars[-1] + 1 : position]
            if bars[-1] > bars[0] + 1 or not all(side.strip() for side in sides):
                raise FormulaError(f"cannot read {quoted(whole)}; write it as in `(1 + x | site)`")
            terms.append(GroupTermText(*sides, correlated=len(bars) == 1))
            fixed += text[copied : copied + len(before)].removesuffix("+")
            copied, bars = position + 1, []
    fixed += text[copied:]
    return fixed if fixed.strip() else "1", terms
