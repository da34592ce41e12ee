"""A reply as a page that a person can read before it is sent. It shows all that the reply holds."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, fields, is_dataclass
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from pydantic import BaseModel

from mcfusion.site.account import outline, release_under
from mcfusion.site.policy import Policy
from mcfusion.site.requests import KINDS
from mcfusion.site.rules import Refused
from mcfusion.site.terms import Terms
from mcfusion_workers.sites.messages import Item, ReplyMessage

_TEMPLATES = Environment(
    loader=PackageLoader(__package__), autoescape=True, undefined=StrictUndefined
)
# For the fields whose names say little to a reader who is no statistician.
_HEADINGS = {
    "kept": "rows used",
    "dropped": "rows left out for missing values",
    "weightless": "rows left out for a weight of zero",
    "squares": "sum of squares about the mean",
    "lower": "rough range: from",
    "upper": "rough range: to",
    "distinct": "distinct values",
    "whole": "all are whole numbers",
    "sentinels": "counted apart, as the value may mean missing",
    "codes": "rows with each value",
    "numbers_rows": "every row has a whole number of its own",
    "checksums": "checksums (withheld)",
    "scatter": "sums of products about the means",
    "keys": "codes of the groups",
    "loose_keys": "codes of the groups, ignoring spelling",
    "gradient": "slope of the fit",
    "hessian": "curvature of the fit",
    "curvature": "least curvature nearby, in 512ths",
    "value": "log likelihood",
    "tenths": "log likelihood at each point, in tenths",
    "withheld": "points for which that is only an upper limit, counted from 0",
    "undefined": "points at which the model is undefined, counted from 0",
    "quadrature": "rule for the sum over groups",
    "log_constant": "sum over the outcomes",
    "work": "predicted computing",
    "point": "estimate",
    "profile": "the columns",
    "numbers": "of numbers",
    "names": "terms",
    "size": "distinct rows",
}
# These steer the analyst's program, and are folded away.
_TECHNICAL = {"entry", "kind", "bounds", "roles", "capabilities", "best_guarantee", "power"}
_TECHNICAL |= {"prior_free", "work", "checksums", "within_failures", "weights_are_trials"}


@dataclass
class _Matrix:
    rows: list[list[str]]


def render(reply: ReplyMessage, terms: Terms | None) -> str:
    study: dict[str, str] = {}
    with suppress(Refused):
        study = outline(terms) if terms else {}
    answers = [_section(item, terms.policy) for item in reply.items] if terms else []
    return _TEMPLATES.get_template("reply.html").render(reply=reply, study=study, answers=answers)


def _section(given: Item, policy: Policy) -> dict[str, object]:
    kind = KINDS[given.request]
    return {**release_under(policy, kind)._asdict(), "content": _shown(given.as_reply(kind))}


def _shown(value: Any) -> Any:
    """As text, a matrix, a list or a mapping. What is empty is left out."""
    if isinstance(value, np.ndarray):
        if value.dtype == bool:
            coins = "".join(np.where(value, "1", "0"))
            return {"yes": f"{value.sum():,}", "no": f"{(~value).sum():,}", "in order": coins}
        if value.ndim == 2:
            return _Matrix([[*map(_shown, row)] for row in value.tolist()])
        return [*map(_shown, value)] if value.ndim > 2 else "  ".join(map(_shown, value.tolist()))
    if (names := _field_names(value)) is not None:
        plain = _by_heading(value, [name for name in names if name not in _TECHNICAL])
        value = plain | {"technical": _by_heading(value, [x for x in names if x in _TECHNICAL])}
    if isinstance(value, Mapping):
        return {str(key): shown for key, item in value.items() if (shown := _shown(item))}
    if isinstance(value, Collection) and not isinstance(value, str):
        items = [
            *filter(None, map(_shown, sorted(value) if isinstance(value, frozenset) else value))
        ]
        return ", ".join(items) if all(isinstance(item, str) for item in items) else items
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "" if value is None else f"{value:z.6g}" if isinstance(value, float) else str(value)


def _by_heading(record: Any, names: Collection[str]) -> dict[str, Any]:
    return {_HEADINGS.get(name, name.replace("_", " ")): getattr(record, name) for name in names}


def _field_names(value: Any) -> Collection[str] | None:
    if is_dataclass(value):
        return [one.name for one in fields(value)]
    return (
        type(value).model_fields
        if isinstance(value, BaseModel)
        else getattr(value, "_fields", None)
    )
