"""Meta-regression. The moderators are the right side of a regression's formula, and read as one."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import NoReturn

import numpy as np
import pandas as pd

from mcfusion_core.errors import InvalidInput
from mcfusion_core.job.entries import RegressionEntry
from mcfusion_core.model.specification import Specification
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.runtime.executor import LocalExecutor
from mcfusion_core.runtime.rounds import counted
from mcfusion_core.text import quoted
from mcfusion_workers.kinds.regression.coordinator.designs import DesignPlanner
from mcfusion_workers.kinds.regression.formula.model import RegressionModel
from mcfusion_workers.kinds.regression.formula.parsing import parse_model
from mcfusion_workers.kinds.regression.formula.stored import StoredModel
from mcfusion_workers.kinds.regression.messages import ModelText
from mcfusion_workers.kinds.regression.owner.rows import Rows
from mcfusion_workers.kinds.regression.owner.shard import Shard
from mcfusion_workers.kinds.shards.messages import Piece
from mcfusion_workers.kinds.studies.sheet import Sheet
from mcfusion_workers.kinds.studies.study import StudyTable

_OUTCOME = "_estimate"


def read_moderators(index: int, text: str, sheet: Sheet, estimates: Vector) -> pd.DataFrame:
    """The columns that the formula uses, as a regression's shard would hold them."""
    model = _model(index, text)
    nodes = [node for node in model.columns if node != model.outcome]
    frame = sheet.table.read(
        {node.key: node.value for node in nodes}, {node.key for node in nodes if node.op == "label"}
    )
    sheet.notes += frame.attrs.pop("notes")
    sheet.warnings += frame.attrs.pop("warnings")
    for node in nodes:
        fault = f"has no {quoted(node.value)}; fill it in or delete the row"
        sheet.require(frame[node.key].notna().to_numpy(), None, fault)
    return frame.assign(**{model.outcome.key: estimates})


def design_of(
    text: str, tables: Sequence[StudyTable], random: bool, specification: Specification
) -> tuple[tuple[str, ...], Matrix]:
    """The slopes' names, and the design of all the tables together, intercept first."""
    index, executor = tables[0].entry, LocalExecutor()
    shards = [
        Shard(replace(table.source, reference=None), Piece(table.source.name), table.moderators)
        for table in tables
    ]
    executor.place([{}] * len(shards))
    for owner, shard in enumerate(shards):
        executor.hold(owner, shard)
    texts = dict.fromkeys(range(len(shards)), ModelText.of(index, _entry(text)))
    planner = DesignPlanner(executor, texts, specification.notes, specification.warnings)
    # These owners are the coordinator's own, so asking them takes no round.
    with _blaming_moderators(index):
        design = counted(planner.plan)[0][index]
    held = (Rows(shard.source, shard.frame, design.constants) for shard in shards)
    matrix = np.vstack([design.matrix(rows.inputs(design), len(rows)) for rows in held])
    stored = StoredModel.of(
        "gaussian",
        design,
        entries=sorted({table.entry for table in tables}),
        coefficients=("mu", *design.names[1:]),
        extras=("tau",) if random else (),
    )
    specification.predictors.append(stored.model_dump(mode="json"))
    return design.names[1:], matrix


def _entry(text: str) -> RegressionEntry:
    formula = f"{_OUTCOME} ~ {text.strip().removeprefix('~')}"
    return RegressionEntry.model_construct(
        kind="regression", family="gaussian", formula=formula, data=None
    )


def _model(index: int, text: str) -> RegressionModel:
    def refuse(message: str) -> NoReturn:
        raise InvalidInput(message, f"sub_posteriors[{index}].moderators")

    if "~" in text.strip()[1:]:
        refuse("takes only the right side of a formula, such as `latitude + C(design)`")
    with _blaming_moderators(index):
        model = parse_model(index, _entry(text), lambda _: refuse("cannot use `.`; name them"))
    if model.group_terms or model.offsets:
        refuse("cannot have a group term or an offset; for a factor write `C(name)`")
    if () not in model.terms:
        refuse("needs its intercept, which is `mu`; remove the `0` or `- 1`")
    if taken := sorted({"mu", "tau"}.intersection(model.factors)):
        refuse(f"the name {quoted(taken[0])} is taken; write it as `I({taken[0]})`")
    return model


@contextmanager
def _blaming_moderators(index: int) -> Iterator[None]:
    try:
        yield
    except InvalidInput as error:
        if error.field != f"sub_posteriors[{index}].formula":
            raise
        raise InvalidInput(error.message, f"sub_posteriors[{index}].moderators") from None
