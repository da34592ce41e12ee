"""A reply as a page that a person can read before it is sent. It shows all that the reply holds."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from pydantic import BaseModel

from mcfusion.site.account import outline
from mcfusion.site.requests import KINDS, RELEASES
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
    "lower": "most rows are above",
    "upper": "most rows are below",
    "distinct": "distinct values",
    "whole": "all are whole numbers",
    "sentinels": "rows with a code such as 999",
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
}


def render(reply: ReplyMessage, terms: Terms | None) -> str:
    study: dict[str, str] = {}
    with suppress(Refused):
        study = outline(terms) if terms else {}
    answers = [*map(_section, reply.items)]
    return _TEMPLATES.get_template("reply.html").render(reply=reply, study=study, answers=answers)


def _section(given: Item) -> dict[str, object]:
    kind = KINDS[given.request]
    return {**RELEASES[kind]._asdict(), "content": _shown(given.as_reply(kind))}


def _shown(value: Any) -> Any:
    """As text, a list or a mapping. What is empty is left out."""
    if isinstance(value, np.ndarray):
        if value.dtype == bool:
            coins = "".join(np.where(value, "1", "0"))
            return {"yes": f"{value.sum():,}", "no": f"{(~value).sum():,}", "in order": coins}
        return [*map(_shown, value)] if value.ndim > 1 else "  ".join(map(_shown, value.tolist()))
    if (names := _field_names(value)) is not None:
        value = {_HEADINGS.get(x, x.replace("_", " ")): getattr(value, x) for x in names}
    if isinstance(value, Mapping):
        return {str(key): shown for key, item in value.items() if (shown := _shown(item))}
    if isinstance(value, Collection) and not isinstance(value, str):
        items = [
            *filter(None, map(_shown, sorted(value) if isinstance(value, frozenset) else value))
        ]
        return ", ".join(items) if all(isinstance(item, str) for item in items) else items
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "" if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)


def _field_names(value: Any) -> Collection[str] | None:
    if is_dataclass(value):
        return [one.name for one in fields(value)]
    return (
        type(value).model_fields
        if isinstance(value, BaseModel)
        else getattr(value, "_fields", None)
    )
