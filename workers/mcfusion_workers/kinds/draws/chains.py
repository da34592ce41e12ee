"""What every format of draws gives, and which of its columns are wanted."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from mcfusion_core.limits import MAX_PARAMETERS
from mcfusion_core.numerics.arrays import Indices, Mask, Matrix, Vector
from mcfusion_core.text import listed, quoted, suggestion
from mcfusion_workers.io.tables.source import Source

LOG_WEIGHT = ".log_weight"
_BOOKKEEPING = re.compile(
    r".*__|\.log_weight|\.?(chain|draw|iteration|iter)|sample|index|deviance"
    r"|Unnamed: \d+|\.\.\.\d+",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Chain:
    source: Source
    columns: Mapping[str, Vector]
    """The chosen parameters, each in the order in which it was drawn."""
    log_weights: Vector | None = None
    rows: Indices | None = None
    """What a message calls each draw, if not its position."""

    def values(self, names: Sequence[str]) -> Matrix:
        for name in names:
            self._refuse(~np.isfinite(self.columns[name]), name)
        if self.log_weights is not None:
            self._refuse(~(self.log_weights < np.inf), LOG_WEIGHT)
        return np.column_stack([self.columns[name] for name in names])

    def _refuse(self, bad: Mask, name: str) -> None:
        if bad.any():
            row = int(bad.argmax() + 1 if self.rows is None else self.rows[bad.argmax()])
            cure = "fix it, or leave the column out with `columns`"
            raise self.source.fault(f"the draw is missing or not finite; {cure}", row, name)


@dataclass
class Request:
    """What an entry asks of its files, and what their readers have to say in return."""

    columns: Sequence[str] | None = None
    stated: bool = True
    """The user listed `columns`, so their order means something."""
    sole_name: str = "x"
    """For a single column that has no name."""
    notes: list[str] = field(default_factory=list)
    approximation: str | None = None
    """The algorithm, if it was one that only approximates a posterior."""

    def choose(self, names: Sequence[str], source: Source) -> list[str]:
        """A wanted name such as `beta` stands for all of `beta[1]`, `beta[2]` and so on."""
        if self.columns is None:
            chosen = [name for name in names if not _BOOKKEEPING.fullmatch(name)]
            if passed := [name for name in names if name not in chosen and name != LOG_WEIGHT]:
                self.notes.append(f"{listed(passed)} in the draws are not taken for parameters.")
        else:
            chosen = [name for wanted in self.columns for name in _matches(wanted, names, source)]
            chosen = list(dict.fromkeys(chosen))
        if not chosen:
            raise source.fault("has no column of draws; give each parameter a named column")
        if len(chosen) > MAX_PARAMETERS:
            raise source.fault(
                f"has {len(chosen):,} parameters; keep at most {MAX_PARAMETERS} with `columns`"
            )
        if twice := [name for name in chosen if names.count(name) > 1]:
            raise source.fault(f"two columns are called {quoted(twice[0])}; rename one")
        return chosen


def indexed(name: str, labels: Sequence[object]) -> str:
    return f"{name}[{','.join(map(str, labels))}]" if labels else name


def canonical(name: str) -> str:
    """`Sigma[1, 2]` is `Sigma[1,2]`."""
    return re.sub(r"\s*,\s*", ",", name) if name.endswith("]") else name


def _matches(wanted: str, names: Sequence[str], source: Source) -> list[str]:
    wanted = canonical(wanted)
    found = [wanted] if wanted in names else [x for x in names if x.startswith(f"{wanted}[")]
    if not found:
        raise source.fault(f"there are no draws of {quoted(wanted)}; {suggestion(wanted, names)}")
    return found
