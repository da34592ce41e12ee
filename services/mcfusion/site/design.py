"""A site works out its own design, and takes only the pooled levels and constants from a study."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from mcfusion.site.rules import Refused
from mcfusion_core.glm.family import LevelledFamily
from mcfusion_core.runtime.encoding import to_plain
from mcfusion_core.text import quoted
from mcfusion_workers.io.tables.categories import StoredOrder
from mcfusion_workers.kinds.regression.coordinator.reporting import stored_model
from mcfusion_workers.kinds.regression.formula.expressions import BASES, RESCALINGS, Expression
from mcfusion_workers.kinds.regression.formula.levels import agree_levels
from mcfusion_workers.kinds.regression.formula.stored import StoredModel
from mcfusion_workers.kinds.regression.formula.structure import plan_design
from mcfusion_workers.kinds.regression.messages import ModelText


def check_design(
    text: ModelText, labels: Sequence[Sequence[str] | None], sent: StoredModel
) -> None:
    """`labels` are those of its own census."""
    model, positions, constants = text.model, dict(sent.levels), dict(sent.constants)
    for node, found in zip(model.labelled, labels, strict=True):
        if (node in positions) != bool(found) or not set(found or ()) <= set(
            positions.get(node, ())
        ):
            raise Refused("study", f"the levels of {quoted(node.text)} are not those of its table")
    transforms = [node for node in model.nodes if node.op in (*RESCALINGS, *BASES)]
    if set(transforms) != set(constants) or not all(_fits(x, constants[x]) for x in transforms):
        raise Refused("study", "the centres and knots are not those of the approved formula")
    of_outcome = {}
    if isinstance(model.family, LevelledFamily):
        names = tuple(map(str, sent.options["levels"]))  # type: ignore[arg-type]
        model = replace(model, family=replace(model.family, levels=names))
        of_outcome = {model.outcome: positions[model.outcome]}
    levels = {
        node: agree_levels(node, positions[node], [_order(positions[node])])
        for node in model.factors.values()
        if node in positions
    }
    design = plan_design(model, levels, constants)
    design = replace(design, positions={**design.positions, **of_outcome})
    if to_plain(stored_model(text, design), StoredModel) != to_plain(sent, StoredModel):
        raise Refused("study", "the design is not that of the approved formula")


def _order(positions: Mapping[str, int]) -> StoredOrder:
    return StoredOrder(tuple(sorted(positions, key=positions.__getitem__)), ranked=True)


def _fits(node: Expression, constants: Any) -> bool:
    """They may place a term's columns, but not add to them or overrule the formula."""
    if node.op in RESCALINGS:
        return len(constants) == 2
    options = node.options
    if node.op == "poly":
        sizes = constants and [len(part) for part in constants]
        return bool(sizes == (None if options.get("raw") else [options.get("degree", 1) + 1] * 2))
    degree = options.get("degree", 3) if node.op == "bs" else 1
    stated = sorted(options.pop("knots", None) or [])
    inner = options.pop("df", degree + len(stated)) - degree
    placed = {key: constants[key] for key in ("lower_bound", "upper_bound")}
    knots = stated or constants["knots"]
    return bool(constants == placed | options | {"knots": knots} and len(knots) == inner)
