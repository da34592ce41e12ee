"""The types of value in a job."""

from __future__ import annotations

import re
from collections.abc import Mapping
from os import PathLike, fspath
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    JsonValue,
    WithJsonSchema,
)
from pydantic_core import PydanticCustomError

from mcfusion_core.limits import MAX_EXPRESSION_LENGTH, MAX_SUB_POSTERIORS

_URL_WITH_SECRET = re.compile(r"\w+://([^/]*@|[^:/]*:[^@]*@|[^?]*\?\w[^/]*=)")


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        use_attribute_docstrings=True,
    )


def conflict(key: str, message: str) -> PydanticCustomError:
    """For a check of several keys, which blames one of them."""
    return PydanticCustomError("key_conflict", message, {"key": key})


def _plain(value: Any) -> Any:
    """NumPy's numbers and arrays become Python's. A boolean is refused rather than taken as 1."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, bool):
        raise ValueError(f"must be a number, not {str(value).lower()}")
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    return value


def _data(value: Any) -> Any:
    if isinstance(value, PathLike):
        return fspath(value)
    if value is None or isinstance(value, int | float):
        raise ValueError("must be a path or a list of paths")
    if isinstance(value, str | list | tuple) and not value:
        raise ValueError("is empty; give a path")
    if isinstance(value, str) and _URL_WITH_SECRET.match(value):
        raise ValueError(
            "is a URL with a password or a query, and a job is stored with its result; give the "
            "plain URL, and put the credentials in the environment"
        )
    if isinstance(value, list | tuple):
        if len(value) > MAX_SUB_POSTERIORS:
            raise ValueError(f"lists more than {MAX_SUB_POSTERIORS:,} files; join some of them")
        return [_data(item) for item in value]
    return value


def _site_name(name: str) -> str:
    """It names a folder, on any system."""
    if not re.fullmatch(r"[^\W_]([\w .-]{0,62}\w)?", name):
        raise ValueError(
            "must be at most 64 letters and digits, with spaces, `-`, `_` or `.` only between them"
        )
    return name


NUMERIC = BeforeValidator(_plain)
Number = Annotated[float, NUMERIC]
Positive = Annotated[float, Field(gt=0), NUMERIC]
Count = Annotated[int, Field(ge=1, le=MAX_SUB_POSTERIORS), NUMERIC]
Argument = Annotated[JsonValue, NUMERIC]
Name = Annotated[str, Field(min_length=1, max_length=200)]
SiteName = Annotated[Name, AfterValidator(_site_name)]
Expression = Annotated[str, Field(min_length=1, max_length=MAX_EXPRESSION_LENGTH)]
# A path or a list of paths. From Python, data frames and arrays stand in for files.
Data = Annotated[
    Any,
    BeforeValidator(_data),
    WithJsonSchema({"anyOf": [{"type": "string"}, {"type": "array", "items": {"type": "string"}}]}),
]
