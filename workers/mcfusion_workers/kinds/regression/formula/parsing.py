"""From a formula's text to a model. Formulaic expands the terms, and evaluates nothing."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.sanitize_tokens import sanitize_python_code
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import ASTNode, Token

from mcfusion_core.checks import Check
from mcfusion_core.errors import InvalidInput
from mcfusion_core.glm.family import Family, LevelledFamily, make_family
from mcfusion_core.glm.outcomes import CensoredTimes, OrderedLevels, Successes, Survival
from mcfusion_core.glm.submodels import SubmodelFamily
from mcfusion_core.job.entries import RegressionEntry
from mcfusion_core.limits import MAX_INTERACTION_ORDER, MAX_PARAMETERS
from mcfusion_core.text import quoted, shown
from mcfusion_workers.io.tables.table import loosely
from mcfusion_workers.kinds.regression.formula.dialects import QUOTED, respelled
from mcfusion_workers.kinds.regression.formula.expressions import (
    BASES,
    RESCALINGS,
    Expression,
    FormulaError,
    column,
    parse_outcome,
    parse_survival,
    parse_term,
    split_addition,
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
        left, trials = split_addition(left, "trials")
        left, censoring = split_addition(left, "cens")
        if censoring:
            family = _censored(family, entry)
        if trials and (family.outcome is not Successes or entry.trials):
            raise FormulaError("`| trials(n)` needs the family `binomial` and no `trials` key")
        times: list[Expression] = []
        failures: list[Expression] = []
        has_intervals = False
        if family.outcome in (Survival, CensoredTimes):
            (*times, outcome), has_intervals = parse_survival(left, family.is_partial)
        else:
            outcome, *failures = parse_outcome(left)
        weights = column(entry.weights) if entry.weights else None
        trials = column(entry.trials) if entry.trials else trials
        if failures and (family.outcome is not Successes or trials):
            raise FormulaError("`cbind` needs the family `binomial` and no `trials`; correct that")
        if family.outcome is Successes and family.scales and not (failures or trials):
            raise FormulaError(
                f"`{entry.family}` needs each row's trials; write `cbind(successes, failures) ~`, "
                "or for single trials use `bernoulli`"
            )
        given = (outcome, *failures, *times, trials, censoring, weights)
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
        offsets = _take_offsets(factors, terms)
        strata, absorbed = _take_strata(factors, terms)
        if strata and family.outcome is CensoredTimes:
            raise FormulaError(
                f"`{entry.family}` has one `sigma`, and so takes no `strata`; use `C(x)` or "
                "`(1 | x)`, or the family `cox` for a baseline hazard in each stratum"
            )
        if strata and not family.is_partial:
            raise FormulaError("`strata` needs a `Surv` outcome and `cox`; use `C(x)` or `(1 | x)`")
        if not family.has_intercept:
            terms = [term for term in terms if term]
        if not terms and family.outcome is not OrderedLevels:
            cure = "add a term or the intercept" if family.has_intercept else "add a term"
            raise FormulaError(f"the model has no coefficient; {cure}")
        factors |= slope_factors
        submodels = []
        for submodel in family.submodels if isinstance(family, SubmodelFamily) else ():
            name = submodel.name
            more, its_terms = _submodel_terms(name, getattr(family, name), index)
            factors |= more
            submodels.append((submodel, tuple(its_terms)))
        for node in (outcome, *(times if has_intervals else times[-1:])):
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
        submodels=tuple(submodels),
        strata=_strata(strata) if family.is_partial else None,
        absorbed=absorbed,
        site_column=entry.site_column,
        times=tuple(times),
        has_intervals=has_intervals,
        censoring=censoring,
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


def parse_subset(index: int, entry: RegressionEntry) -> Expression | None:
    if entry.subset is None:
        return None
    try:
        *left, text = _split(entry.subset)
        test = parse_term(text)
        if left or any(node.op in (*RESCALINGS, *BASES, *_SPECIAL, "C") for node in test.walk()):
            raise FormulaError("must be a test of each row's own values, as in `age >= 50`")
    except FormulaError as error:
        raise InvalidInput(str(error), f"sub_posteriors[{index}].subset") from None
    return test


def _censored(family: Family, entry: RegressionEntry) -> Family:
    if not family.when_censored():
        raise FormulaError(
            "`| cens(column)` needs the family `gaussian` or `student_t`; for times write "
            "`Surv(time, event)`, with `weibull`, `lognormal`, `loglogistic` or `cox`"
        )
    return make_family(entry.family, entry.family_options() | {"censored": True}, "")


def _submodel_terms(
    name: str, formula: str, index: int
) -> tuple[dict[str, Expression], list[tuple[str, ...]]]:
    """Of a further formula, which may be written `~ x`, `zi ~ x` or `x`."""

    def refuse_dot() -> list[str]:
        raise FormulaError("`.` is for the main formula; name the terms here")

    try:
        *left, right = _split(formula)
        if [side.strip() for side in left] not in ([], [""], [name]) or not right.strip():
            raise FormulaError("takes terms and no outcome; write it as in `~ 1` or `~ x + group`")
        right, group_texts = split_group_terms(right)
        if group_texts:
            raise FormulaError(
                "takes no group terms; keep those in `formula`, or give each group a coefficient "
                "here, as in `~ C(site)`"
            )
        factors, terms = _terms(right, refuse_dot)
        if special := [node.op for node in factors.values() if node.op in _SPECIAL]:
            raise FormulaError(f"takes no `{special[0]}`; remove it, or make its column a term")
        if idle := _idle(right, factors):
            raise FormulaError(f"has no term {quoted(idle[0])} to remove; correct or delete that")
        if not terms:
            raise FormulaError(f"has no coefficient; write `~ 1`, or use a family without `{name}`")
    except FormulaError as error:
        raise InvalidInput(str(error), f"sub_posteriors[{index}].{name}") from None
    return factors, terms


def _split(formula: str) -> list[str]:
    """At each `~`, and in this language's spelling."""
    sides = [""]
    for position, piece in enumerate(re.split(f"({QUOTED})", formula)):
        if position % 2:
            sides[-1] += piece
        else:
            plain = re.sub(r"\s", " ", piece.translate(str.maketrans(_TYPOGRAPHY)))
            first, *rest = respelled(plain).split("~")
            sides[-1] += first
            sides += rest
    return sides


def _sides(formula: str) -> tuple[str, str]:
    sides = _split(formula)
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
            _check_operator(token)
        calls = {x.token: _named_call(x.token) for x in tokens if x.kind is Token.Kind.PYTHON}
        nodes = [node for _, node in calls.values()]
        strata = {loosely(c.value) for x in nodes if x.op == "strata" for c in x.columns()}
        available = others() if any(token.token == "." for token in tokens) else []
        available = [name for name in available if loosely(name) not in strata]
        context = {
            "__formulaic_variables_available__": available,
            "__formulaic_variables_used_lhs__": [],
        }
        tree = parser.get_ast(" ".join(_spelt(x, calls) for x in tokens), context=context)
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
    by_alias = {_alias(name): (name, node) for name, node in calls.values()}
    terms = []
    for term in expanded:
        named = [factor for factor in term.factors if factor.eval_method.value != "literal"]
        if any(factor.expr != "1" for factor in term.factors if factor not in named):
            raise FormulaError(f"{quoted(term)} scales a term; write it as in `I(2 * x)`")
        if len(named) > MAX_INTERACTION_ORDER:
            raise FormulaError(f"a term joins more than {MAX_INTERACTION_ORDER} factors; use fewer")
        parts = dict(by_alias.get(x.expr, (x.expr, column(x.expr))) for x in named)
        factors |= parts
        terms.append(tuple(parts))
    return factors, sorted(terms, key=len)


def _named_call(text: str) -> tuple[str, Expression]:
    """Named as formulaic would name it, or as it was typed if that is not Python."""
    node = parse_term(text)
    try:
        name = sanitize_python_code(text)
    except SyntaxError:
        name = " ".join(text.split())
    return name, replace(node, text=name) if node.text == text else node


def _spelt(token: Token, calls: Mapping[str, tuple[str, Expression]]) -> str:
    """Formulaic is given each call as a quoted name, since it could read only Python's."""
    if token.kind is Token.Kind.PYTHON:
        return f"`{_alias(calls[token.token][0])}`"
    if token.kind is Token.Kind.OPERATOR and token.token == "in":
        return "%in%"
    return f"`{token.token}`" if token.kind is Token.Kind.NAME else str(token.token)


def _alias(name: str) -> str:
    return name.replace("`", "\N{MODIFIER LETTER GRAVE ACCENT}")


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


def _check_operator(token: Token) -> None:
    if token.kind is Token.Kind.OPERATOR and set(token.token) & set("!<>=&"):
        raise FormulaError("a test goes inside `I`; write it as in `I(x > 0)` or `I(!x)`")
    if token.kind is Token.Kind.OPERATOR and "|" in token.token:
        raise FormulaError(
            "a group term needs brackets of its own; write it as in `y ~ x + (1 | site)`. The "
            "terms for extra zeros go in the key `zi`"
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


def _take_offsets(
    factors: dict[str, Expression], terms: list[tuple[str, ...]]
) -> tuple[Expression, ...]:
    """Removes them from the factors and the terms."""
    names = [name for name, node in factors.items() if node.op == "offset"]
    for name in names:
        if any(name in term and len(term) > 1 for term in terms):
            raise FormulaError(f"{quoted(name)} is in an interaction; add it as a term of its own")
        terms.remove((name,))
    return tuple(factors.pop(name).args[0] for name in names)


def _take_strata(
    factors: dict[str, Expression], terms: list[tuple[str, ...]]
) -> tuple[list[Expression], tuple[tuple[str, ...], ...]]:
    """Their columns, and the terms that they absorb. In an interaction, strata stay as a factor."""
    calls = {name: node for name, node in factors.items() if node.op == "strata"}
    absorbed = [term for term in terms if term and set(term) <= calls.keys()]
    terms[:] = [term for term in terms if term not in absorbed]
    for name, call in calls.items():
        if not any(name in term for term in terms):
            del factors[name]
        elif len(call.args) > 1:
            cure = "give each column its own, as in `x * strata(a) * strata(b)`"
            raise FormulaError(f"{quoted(name)} is in an interaction; {cure}")
        else:
            (node,) = call.args
            labels = as_labels(node) if node.op == "column" else node
            factors[name] = Expression("C", (labels,), (), name)
    absorbed = list(dict.fromkeys([*((name,) for name in calls), *absorbed]))
    columns = [node for call in calls.values() for node in call.args]
    return columns, tuple(term for term in absorbed if set(term) <= factors.keys())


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
