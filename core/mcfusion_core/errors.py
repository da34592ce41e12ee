"""Every failure that mcfusion explains to its user."""

from __future__ import annotations


class FusionError(Exception):
    """A job failed. The message is one sentence for the user: the cause, then the cure."""

    def __init__(self, message: str, field: str | None = None) -> None:
        super().__init__(message, field)
        self.message = message
        self.field = field

    def __str__(self) -> str:
        return f"{self.field}: {self.message}" if self.field else self.message


class InvalidInput(FusionError):
    """The job or its data are at fault. `field` is a path such as `sub_posteriors[0].formula`."""


class Unsuitable(InvalidInput):
    """One method cannot do this job, though another may."""


class BoundViolated(FusionError):
    """A value fell outside the bound that exactness rests on, so no draw can be trusted."""
