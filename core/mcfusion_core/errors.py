"""Every failure that mcfusion explains to its user."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager


class FusionError(Exception):
    """A job failed. The message is one sentence for the user: the cause, then the cure."""

    def __init__(self, message: str, field: str | None = None) -> None:
        super().__init__(message, field)
        self.message = message
        self.field = field

    def __str__(self) -> str:
        return f"{self.field}: {self.message}" if self.field else self.message


class WaitingForSites(FusionError):
    """The job's requests are in its exchange. Run it again when these `sites` have replied."""

    sites: Sequence[str] = ()
    round: int = 0


class InvalidInput(FusionError):
    """The job or its data are at fault. `field` is a path such as `sub_posteriors[0].formula`."""


class Unsuitable(InvalidInput):
    """One method cannot do this job, though another may."""


class SearchFailed(Unsuitable):
    """A search for bounds on an expression used up its work. A longer one might succeed."""


class BoundViolated(FusionError):
    """A value fell outside the bound that exactness rests on, so no draw can be trusted."""


class Improper(InvalidInput):
    """A density has no finite integral. The message continues a sentence that names the density."""

    cure = "check the signs and the bounds, or add a proper prior"


class ImproperProduct(InvalidInput):
    """The product itself has no finite integral, so no method can do the job."""


@contextmanager
def about(subject: str, field: str, fatal: bool = True) -> Iterator[None]:
    """Name the density in refusals from code that does not know which one it was given.

    An improper factor is not `fatal`, since the product may still be proper.
    """
    try:
        yield
    except InvalidInput as error:
        if error.field:
            raise
        if not isinstance(error, Improper | Unsuitable):
            raise InvalidInput(error.message, field) from error
        if isinstance(error, Improper) and fatal:
            raise ImproperProduct(f"{subject} {error.message}; {error.cure}", field) from error
        raise Unsuitable(f"{subject} {error.message}", field) from error
