"""From a document to a `Job`, or to one error that names the field and the cure."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from mcfusion_core.errors import InvalidInput
from mcfusion_core.job.decoding import decode_job
from mcfusion_core.job.entries import Entry
from mcfusion_core.job.schema import Job
from mcfusion_core.limits import MAX_JOB_BYTES, MAX_JOB_DEPTH
from mcfusion_core.text import listed, quoted, shown, suggestion

__all__ = ["JobSource", "decode_job", "load_job", "parse_job", "read_job"]

JobSource = Job | Mapping[str, Any] | str | PathLike[str]
Location = Sequence[str | int]
_NOT_TEXT = re.compile("[\0\ud800-\udfff]")


def load_job(source: JobSource) -> tuple[Job, Path]:
    """The job, and the folder at which its relative paths start."""
    if isinstance(source, str | PathLike):
        return read_job(Path(source)), Path(source).parent
    return parse_job(source), Path()


def read_job(path: str | Path) -> Job:
    try:
        with Path(path).open("rb") as file:
            raw = file.read(MAX_JOB_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = str(getattr(error, "strerror", error)).lower()
        raise InvalidInput(
            f"cannot read the job file {shown(path, 300)} ({reason}); check the path"
        ) from None
    return parse_job(decode_job(raw))


def parse_job(document: object) -> Job:
    if isinstance(document, Job):
        return document
    if not isinstance(document, Mapping):
        raise InvalidInput("a job must be a mapping with the key `sub_posteriors`")
    _check_text(document, ())
    try:
        return Job.model_validate(dict(document))
    except ValidationError as failure:
        errors = failure.errors(include_url=False)
    # A misspelt key also makes the right one missing, and the misspelling is the cause.
    raise _explain(min(errors, key=lambda error: error["type"] != "extra_forbidden"))


def _check_text(value: object, location: Location) -> None:
    if len(location) > MAX_JOB_DEPTH:
        raise InvalidInput("is nested too deeply; remove the extra levels", _path(location[:4]))
    if isinstance(value, str) and _NOT_TEXT.search(value):
        raise InvalidInput("holds a NUL or half of a surrogate pair; remove it", _path(location))
    if isinstance(value, Mapping):
        for key, item in value.items():
            _check_text(key, location)
            _check_text(item, (*location, str(key)))
    elif isinstance(value, list | tuple):
        for index, item in enumerate(value):
            if not isinstance(item, float | int):
                _check_text(item, (*location, index))


def _path(location: Location) -> str | None:
    steps = (f"[{step}]" if isinstance(step, int) else f".{shown(step)}" for step in location)
    return "".join(steps).removeprefix(".") or None


def _sections(annotation: Any) -> Iterator[type[BaseModel]]:
    """The models that a field's type mentions."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _sections(argument)


_KINDS = {
    kind: model
    for model in _sections(Entry)
    for kind in get_args(model.model_fields["kind"].annotation)
}


def _locate(steps: Location) -> tuple[Location, list[str]]:
    """Pydantic's location without its labels for unions, and the keys known at the last step."""
    location: list[str | int] = []
    model: type[BaseModel] = Job
    for position, step in enumerate(steps):
        last = position == len(steps) - 1
        if position == 2 and steps[0] == "sub_posteriors" and step in _KINDS:
            model = _KINDS[step]
        elif step not in ("[key]", "<mapping>", "<word>"):
            location.append(step)
            if not last and isinstance(step, str) and step in model.model_fields:
                model = next(_sections(model.model_fields[step].annotation), model)
            if step == "args" and "args" in model.model_fields:
                return [*location, *steps[position + 1 : position + 2]], []
    return location, list(model.model_fields)


def _explain(error: ErrorDetails) -> InvalidInput:
    location, keys = _locate(error["loc"])
    context, given = error.get("ctx", {}), error["input"]
    if "key" in context:
        location = [*location, context["key"]]
    match error["type"]:
        case "extra_forbidden":
            message = f"unknown key {quoted(location[-1])}; {suggestion(location[-1], keys)}"
        case "missing":
            message = "is required; add it"
        case "union_tag_not_found":
            location, message = [*location, "kind"], f"is required; use one of {listed(_KINDS)}"
        case "union_tag_invalid":
            location = [*location, "kind"]
            message = f"unknown kind {quoted(context['tag'])}; {suggestion(context['tag'], _KINDS)}"
        case "literal_error" | "enum":
            options = re.findall(r"'([^']*)'", context["expected"])
            message = f"{quoted(given)} is not allowed; {suggestion(given, options)}"
        case "model_type" | "model_attributes_type" | "dict_type":
            message = f"must be a mapping of keys to values, not {quoted(given)}"
        case "too_short" | "string_too_short":
            message = "is empty; fill it in"
        case "too_long" | "string_too_long":
            message = f"is longer than the limit of {context['max_length']:,}; shorten it"
        case "value_error" | "key_conflict":
            message = error["msg"].removeprefix("Value error, ")
        case _:
            demand = error["msg"].replace("Input should", "must").partition(", ")[0]
            message = f"{demand}, not {'null' if given is None else quoted(given)}"
    return InvalidInput(message, _path(location))
