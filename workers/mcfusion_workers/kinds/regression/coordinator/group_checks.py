"""Group terms that the rows cannot estimate, and labels that are not the groups they seem."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import combinations

import numpy as np

from mcfusion_core.checks import Check
from mcfusion_core.families.poisson import Poisson
from mcfusion_core.glm.moments import Moments
from mcfusion_core.groups.factors import GroupFactor
from mcfusion_core.numerics.arrays import Matrix
from mcfusion_core.text import counted, listed, quoted, shown
from mcfusion_workers.kinds.regression.coordinator.regrouping import Holder
from mcfusion_workers.kinds.regression.formula.expressions import Expression, FormulaError
from mcfusion_workers.kinds.regression.formula.grouping import Grouping
from mcfusion_workers.kinds.regression.formula.model import RegressionModel
from mcfusion_workers.kinds.regression.messages import GroupCensus

# A share of the outcome's sum of squares within groups that is only rounding error.
_ROUNDING = 1e-14
# Names of what all sites share, and of files that hold the same groups at other times or in parts.
_SHARED = re.compile(
    r"(?<![a-z])(year|month|week|day|hour|time|age|wave|visit|period|round|session|baseline|follow"
    r"(up)?|item|question|stimulus|part|chunk|shard)s?(?![a-z])[\W_]*\d*"
    r"|(?<!\d)(19|20)\d\d([-_]\d\d)*(?!\d)|\d+/\d+$",
    re.IGNORECASE,
)


def check_numbering(holders: Collection[Holder]) -> Iterator[str]:
    """Of groups and of strata."""
    for grouping in dict.fromkeys(x for holder in holders for x in holder.model.groupings):
        having = [holder for holder in holders if grouping in holder.model.groupings]
        yield from _numbering(grouping, having)


def _numbering(grouping: Grouping, holders: Sequence[Holder]) -> Iterator[str]:
    """Tables that each count their groups from the same start, and are not occasions or parts."""
    tables = defaultdict(list)
    for holder in holders:
        tables[holder.table, holder.model.entry].append(holder)
    if len(tables) < 2 or _SHARED.search(grouping.name):
        return
    # Strata are more often grades or stages, which every site has, than matched sets.
    is_strata, name = grouping == holders[0].model.strata, grouping.name
    fewest, cure = (20, f"strata(site, {name})") if is_strata else (5, f"(1 | site:{name})")
    seen_at: defaultdict[str, set[int]] = defaultdict(set)
    for (table, _), members in tables.items():
        parts = [holder.census_of(grouping) for holder in members]
        keys = {key for part in parts for key in part.keys.tolist()}
        if len(keys) < fewest or not all(x.numbered for x in parts):
            continue
        rows = Moments.pooled([holder.encoded.moments for holder in members])
        fixed = [name for name, sd in zip(rows.names, rows.sd, strict=False) if not sd]
        if rows.count == len(keys) or any(map(_SHARED.search, fixed)):
            continue
        seen = seen_at[" ".join(match[0] for match in _SHARED.finditer(table))]
        if len(keys & seen) >= max(fewest, 0.8 * min(len(keys), len(seen))):
            yield Check.SITE_NUMBERING.finding(
                f"{shown(table)} numbers {quoted(grouping.name)} as an earlier table does, and "
                "equal labels count as one group. If each site numbers its own, add "
                f"`site_column: site` and write {quoted(cure)}."
            )
            return
        seen |= keys


def check_labels(grouping: Grouping, parts: Sequence[GroupCensus]) -> Iterator[str]:
    name = quoted(grouping.name)
    groups = len(np.unique(np.concatenate([x.keys for x in parts])))
    if alike := groups - len(np.unique(np.concatenate([x.loose_keys for x in parts]))):
        yield Check.LABEL_SPELLING.finding(
            f"Labels of {name} that differ only in case, spacing, width or leading zeros count as "
            f"separate groups, which adds {counted(alike, 'group')}; if some are one, recode them."
        )
    if marks := sorted({mark for part in parts for mark in part.marks}):
        yield Check.MISSING_CODE.finding(
            f"In {name}, {listed(marks)} is a group of its own. If it means that there is no "
            "value, declare it under `missing`."
        )
    if len(forms := sorted({form for part in parts for form in part.date_forms})) > 1:
        yield Check.LABEL_SPELLING.finding(
            f"The dates in {name} are written in several ways, like {listed(forms)}, so one day "
            "may count as several groups; if so, write them one way."
        )


def check_sizes(
    factor: GroupFactor, groups: int, rows: float, model: RegressionModel
) -> Iterator[str]:
    """`rows` counts weights and binomial trials."""
    name, family = quoted(factor.name), model.family
    terms = len(factor.terms) // family.predictor_count
    if groups >= rows and terms > 1:
        raise FormulaError(
            f"every row has a value of {name} to itself, so no group can have a slope; the groups "
            "go after the bar, as in `(1 + x | site)`"
        )
    if family.scales and groups * terms >= rows:
        yield (
            f"{name} has {counted(groups * terms, 'effect')} for {counted(int(rows), 'row')}, so "
            f"it is mainly the prior that tells their spread from `{family.scales[0].name}`; "
            "remove the term or a slope."
        )
    # Counts that vary more than their mean do show the spread of such effects.
    elif groups >= rows and not isinstance(family, Poisson):
        yield (
            f"Each group of {name} has one row, so their spread rests mainly on its prior, and the "
            "size of the coefficients depends on it; remove the term."
        )


def check_duplicates(
    holders: Sequence[Holder],
    factors: Mapping[Grouping, GroupFactor],
    counts: Mapping[Grouping, int],
) -> Iterator[str]:
    """Group intercepts that a fixed term, the strata or another group term already stand for."""
    model, design = holders[0].model, holders[0].design
    intercepts = [term.grouping for term in model.group_terms if () in term.terms]
    fixed = [[model.factors[name] for name in term] for term in model.terms]
    others = {
        f"the term {quoted(':'.join(node.text for node in nodes))}": nodes
        for nodes in fixed
        if all(node in design.positions for node in nodes)
    }
    if model.strata:
        others["`strata`"] = list(model.strata.factors)
    for grouping in dict.fromkeys(intercepts):
        columns = _columns(grouping.factors)
        if same := [
            name for name, nodes in others.items() if columns and columns <= _columns(nodes)
        ]:
            yield (
                f"Each group of {quoted(grouping.name)} already has its own level through "
                f"{same[0]}, so only the prior limits the spread of their intercepts; keep one."
            )
    for one, other in combinations(factors, 2):
        if counts[one] == counts[other] and set(factors[one].terms) & set(factors[other].terms):
            pair = model.groupings.index(one), model.groupings.index(other)
            parts = [keys for x in holders for i, j, keys in x.encoded.matches if (i, j) == pair]
            if (
                len(parts) == len(holders)
                and len(np.unique(np.vstack(parts), axis=0)) == counts[one]
            ):
                yield (
                    f"{quoted(one.name)} and {quoted(other.name)} make the same groups, so only "
                    "the prior divides the spread between them; keep one."
                )


def check_residuals(grouping: Grouping, parts: Sequence[tuple[Matrix, float]]) -> None:
    """For an outcome that is fitted in its own units. Each group must have one owner."""
    scatter, freedom = sum(x for x, _ in parts), sum(count for _, count in parts)
    unit = np.sqrt(np.diag(scatter))
    unit[unit == 0] = 1.0
    gram = scatter / np.outer(unit, unit)
    fit, _, rank, _ = np.linalg.lstsq(gram[:-1, :-1], gram[:-1, -1])
    if freedom > rank and gram[-1, -1] - fit @ gram[:-1, -1] < _ROUNDING:
        raise FormulaError(
            f"within the groups of {quoted(grouping.name)} the outcome is constant, or the terms "
            "fit it exactly, which leaves the residuals' spread no posterior; if it was measured "
            "once for each group, keep one row of each and remove the group term"
        )


def _columns(nodes: Sequence[Expression]) -> set[str]:
    """Empty unless each is a column, as it stands or inside `C`."""
    bare = [node.args[0] if node.op == "C" else node for node in nodes]
    return {x.value for x in bare} if all(x.op in ("column", "label") for x in bare) else set()
