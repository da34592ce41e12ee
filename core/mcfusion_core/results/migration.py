"""Reading documents that were written before format 1 had all of today's fields."""

from __future__ import annotations

from mcfusion_core.results.document import (
    Role,
    RunDescription,
    StopReason,
    SubPosteriorSummary,
    Summary,
)


def read_summary(text: str | bytes) -> Summary:
    """A result document from a folder, a state folder or a server of any release."""
    summary = Summary.model_validate_json(text)
    add_roles(summary)
    if not summary.complete and "stop_reason" not in summary.model_fields_set and summary.warnings:
        summary.stop_reason = _stop_reason_in_first_release(summary.warnings[-1])
    return summary


def add_roles(description: RunDescription) -> None:
    """Give roles to the sub-posteriors that were stored without that field."""
    for part in description.sub_posteriors:
        if "roles" not in part.model_fields_set:
            part.roles = _roles_in_first_release(part)


def _stop_reason_in_first_release(last_warning: str) -> StopReason:
    """It gave the reason only as its last warning, in one of two fixed wordings."""
    message = last_warning.removeprefix("Incomplete: ")
    cancelled = message.startswith("the job was cancelled")
    return StopReason(code="cancelled" if cancelled else "timed_out", message=message)


def _roles_in_first_release(part: SubPosteriorSummary) -> dict[str, Role]:
    """It did not store a regression's family, but put a family's own parameter last."""
    if part.kind == "studies":
        return {name: "effect" if name == "mu" else "scale" for name in part.parameters}
    if part.kind != "regression":
        return {}
    scales = set(part.parameters[-1:]) & {"sigma", "dispersion"}
    return {name: "scale" if name in scales else "coefficient" for name in part.parameters}
