"""A site's policy: what it offers, and the rules by which it refuses."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, StrictBool, ValidationError

from mcfusion_core.errors import InvalidInput
from mcfusion_core.job.decoding import decode_job
from mcfusion_core.job.fields import NUMERIC, Name, Positive, Section, SiteName
from mcfusion_core.text import quoted, shown, suggestion

_Least = Annotated[int, Field(ge=1), NUMERIC]


class OfferedTable(Section):
    path: Annotated[str, Field(min_length=1)]
    sheet: Name | None = None
    decimal: Literal[".", ","] | None = None


def _with_path(table: Any) -> Any:
    return {"path": table} if isinstance(table, str) else table


class Policy(Section):
    site: SiteName
    """The name by which studies call this site."""
    tables: dict[Name, Annotated[OfferedTable, BeforeValidator(_with_path)]] = Field(min_length=1)
    """What is offered, by name. Paths start at this file's folder."""
    columns: list[Name] | Literal["all"] = "all"
    """`all`, or a list of those that a formula may use. A `.` in a formula needs the list."""
    approve: Literal["ask", "all"] = "ask"
    """With `ask`, a person approves each study once. With `all`, only the rules below apply."""
    min_rows: _Least = 20
    """The fewest rows in the table, and in any group whose own effect leaves."""
    min_cell: _Least = 5
    """The fewest rows behind any count, level, class of outcome, stratum or group that leaves."""
    max_parameters_per_row: Positive = 0.33
    """A model with more parameters could be solved for the rows."""
    max_leverage: Annotated[float, Field(gt=0, le=1), NUMERIC] = 0.8
    """One row's greatest share of any sum of squares or curvature that leaves."""
    values: StrictBool = False
    """Some models need rounded log likelihoods, which say more than a yes or a no does."""
    max_rounds: _Least = 100
    """The most rounds that a study may ask for."""
    max_points: _Least = 5_000_000
    """The most points at which it may ask for a coin or a value."""


def read_policy(path: Path) -> Policy:
    try:
        return _checked(decode_job(path.read_bytes()))
    except OSError as error:
        raise InvalidInput(
            f"cannot open the policy {shown(path.name)} ({error.strerror}); write one with "
            "`mcfusion site init`"
        ) from None
    except InvalidInput as error:
        fault = re.sub("^the job ", "the text ", str(error))
        raise InvalidInput(f"in the policy {shown(path.name)}, {fault}") from None


def commented_policy(site: str, tables: Mapping[str, str]) -> str:
    """Every key with its default, under what it means."""
    keys = _checked({"site": site, "tables": tables}).model_dump() | {"tables": tables}
    lines = (
        f"# {Policy.model_fields[key].description}\n{key}: {_as_yaml(value)}\n"
        for key, value in keys.items()
    )
    return "\n".join(lines)


def _as_yaml(value: object) -> str:
    return value if value in ("all", "ask") else json.dumps(value, ensure_ascii=False)


def _checked(document: object) -> Policy:
    try:
        return Policy.model_validate(document)
    except ValidationError as failure:
        error = min(failure.errors(), key=lambda one: one["type"] != "extra_forbidden")
    if not (place := error["loc"]):
        raise InvalidInput("there must be a mapping with the keys `site` and `tables`")
    if error["type"] == "extra_forbidden":
        known = (Policy if len(place) == 1 else OfferedTable).model_fields
        raise InvalidInput(f"there is no key {quoted(place[-1])}; {suggestion(place[-1], known)}")
    demand = error["msg"].removeprefix("Value error, ").replace("Input should", "must")
    demand = demand.replace("a valid boolean", "`true` or `false`")
    demand = "is required" if error["type"] == "missing" else demand
    demand = "must be `all` or a list of names" if place[0] == "columns" else demand
    raise InvalidInput(f"{quoted(place[0])} {demand}")
