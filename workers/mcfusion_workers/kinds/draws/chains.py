"""What every format of draws gives, and which of its columns are wanted."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from mcfusion_core.limits import MAX_PARAMETERS
from mcfusion_core.model.spellings import plain_spelling
from mcfusion_core.numerics.arrays import Indices, Mask, Matrix, Vector
from mcfusion_core.text import listed, quoted, suggestion
from mcfusion_workers.io.tables.source import Source
from mcfusion_workers.kinds.draws.bookkeeping import bookkeeping, is_summary

LOG_WEIGHT = ".log_weight"
_MOST_SPARE = 30


@dataclass(frozen=True)
class Chain:
    source: Source
    columns: Mapping[str, Vector]
    """The chosen parameters, each in the order in which it was drawn."""
    spare: Mapping[str, Vector] = field(default_factory=dict)
    """The weights, and other columns that may show how the rows should be read. Text is coded."""
    rows: Indices | None = None
    """What a message calls each draw, if not its position."""

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    @staticmethod
    def joined(chains: Sequence[Chain]) -> Chain:
        """Chains of one file, end to end."""
        first = chains[0]
        return Chain(
            first.source,
            {name: np.concatenate([x.columns[name] for x in chains]) for name in first.columns},
            {name: np.concatenate([x.spare[name] for x in chains]) for name in first.spare},
            np.concatenate([chain.row_numbers for chain in chains]),
        )

    @property
    def row_numbers(self) -> Indices:
        return np.arange(1, len(self) + 1) if self.rows is None else self.rows

    def taken(self, rows: slice) -> Chain:
        columns, spare = ({x: part[x][rows] for x in part} for part in (self.columns, self.spare))
        return Chain(self.source, columns, spare, self.row_numbers[rows])

    def values(self, names: Sequence[str]) -> Matrix:
        cure = "fix it, or leave the column out with `columns`"
        for name in names:
            bad = ~np.isfinite(self.columns[name])
            self._refuse(bad, name, f"the draw is missing or not finite; {cure}")
        return np.column_stack([self.columns[name] for name in names])

    @np.errstate(divide="ignore")
    def log_weights(self, request: Request) -> Vector | None:
        if (values := self.spare.get(name := request.weights)) is None:
            return None
        self._refuse(~(values < np.inf), name, "the weight is missing or not finite; fix it")
        if request.logged:
            return values
        self._refuse(values < 0, name, "the weight is negative; for logarithms use `log_weights`")
        return np.log(values)

    def _refuse(self, bad: Mask, name: str, message: str) -> None:
        if bad.any():
            raise self.source.fault(message, int(self.row_numbers[bad.argmax()]), name)


@dataclass
class Request:
    """What an entry asks of its files, and what their readers have to say in return."""

    columns: Sequence[str] | None = None
    stated: bool = True
    """The user listed `columns`, so their order means something."""
    sole_name: str = "x"
    """For a single column that has no name."""
    weights: str = LOG_WEIGHT
    """The column of weights. Only R's, which is the default, may be absent."""
    logged: bool = True
    """That column holds their logarithms."""
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    approximation: str | None = None
    """The algorithm, if it was one that only approximates a posterior."""
    file_per_chain: bool = False
    """The files are as a sampler wrote them, one for each chain."""

    def choose(self, names: Sequence[str], source: Source) -> dict[str, str]:
        """The parameters, each with its name in the file.

        A wanted name such as `beta` stands for all of `beta[1]`, `beta[2]` and so on.
        """
        if self.weights not in (LOG_WEIGHT, *names):
            cure = suggestion(self.weights, names)
            raise source.fault(f"has no column {quoted(self.weights)} of weights; {cure}")
        if is_summary(names):
            raise source.fault("is a summary of draws, with their means and sds; give the draws")
        if self.columns is None:
            skipped = bookkeeping(names) - {self.weights}
            chosen = {name: name for name in names if name not in skipped}
            if passed := [name for name in names if name in skipped]:
                self.notes.append(f"{listed(passed)} in the draws are not taken for parameters.")
        else:
            chosen = {}
            for wanted in self.columns:
                chosen |= _matches(wanted, names, source)
        chosen = {name: stored for name, stored in chosen.items() if stored != self.weights}
        if not chosen:
            raise source.fault("has no column of draws; give each parameter a named column")
        if len(chosen) > MAX_PARAMETERS:
            raise source.fault(
                f"has {len(chosen):,} parameters; keep at most {MAX_PARAMETERS} with `columns`"
            )
        if twice := [name for name in chosen.values() if names.count(name) > 1]:
            raise source.fault(f"two columns are called {quoted(twice[0])}; rename one")
        return chosen

    def spare(self, names: Sequence[str], chosen: Mapping[str, str]) -> list[str]:
        """The weights, or else scalars that were not chosen and so might be weights or labels."""
        if self.weights in names:
            return [self.weights]
        taken = {*chosen.values(), *bookkeeping(names)}
        scalars = [name for name in names if name not in taken and "[" not in name]
        # Weights and labels are put first or last.
        return list(dict.fromkeys(scalars[: _MOST_SPARE // 2] + scalars[-_MOST_SPARE // 2 :]))


def indexed(name: str, labels: Sequence[object]) -> str:
    return f"{name}[{','.join(map(str, labels))}]" if labels else name


def canonical(name: str) -> str:
    """`Sigma[1, 2]` is `Sigma[1,2]`."""
    return re.sub(r"\s*,\s*", ",", name) if name.endswith("]") else name


def _matches(wanted: str, names: Sequence[str], source: Source) -> dict[str, str]:
    """Failing the name as it is, another tool's spelling of it: `beta.1.` gives `beta[1]`."""
    wanted = canonical(wanted)
    found = [wanted] if wanted in names else [x for x in names if x.startswith(f"{wanted}[")]
    if found:
        return {name: name for name in found}
    key = plain_spelling(wanted)
    if len(alike := [name for name in names if plain_spelling(name) == key]) == 1:
        return {wanted: alike[0]}
    element = re.compile(rf"{re.escape(wanted)}((?:[._][0-9]+)+)[._]?")
    matches = list(filter(None, map(element.fullmatch, names)))
    elements = {indexed(wanted, re.findall("[0-9]+", x[1])): x[0] for x in matches}
    if not elements or len(elements) < len(matches):
        raise source.fault(f"there are no draws of {quoted(wanted)}; {suggestion(wanted, names)}")
    return elements
