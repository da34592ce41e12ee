"""A chain as every format gives it, and one site's chains as a checked whole."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mcfusion_core.numerics.arrays import Indices, Mask, Matrix, Vector
from mcfusion_core.text import counted, listed, shown
from mcfusion_workers.io.tables.source import Source
from mcfusion_workers.kinds.draws.columns import Selection
from mcfusion_workers.kinds.draws.convergence import Convergence

_LEAST_DRAWS = 10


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
    def log_weights(self, selection: Selection) -> Vector | None:
        if (values := self.spare.get(name := selection.weights)) is None:
            return None
        self._refuse(~(values < np.inf), name, "the weight is missing or not finite; fix it")
        if selection.logged:
            return values
        self._refuse(values < 0, name, "the weight is negative; for logarithms use `log_weights`")
        return np.log(values)

    def _refuse(self, bad: Mask, name: str, message: str) -> None:
        if bad.any():
            raise self.source.fault(message, int(self.row_numbers[bad.argmax()]), name)


@dataclass(frozen=True)
class ChainSet:
    names: tuple[str, ...]
    chains: Sequence[Matrix]
    weights: Vector
    """Of all the chains, one after another. The largest is 1."""
    spare: Mapping[str, Vector]
    """Likewise: columns that all the chains have, and that are not parameters."""
    files: Sequence[int]
    """For each chain, the number of the file or object that it came from."""

    @staticmethod
    def of(chains: Sequence[Chain], whole: Source, selection: Selection) -> ChainSet:
        chains = [chain for chain in chains if len(chain)]
        if not chains:
            raise whole.fault("holds no draws; check that the sampler finished")
        names, seen = tuple(chains[0].columns), set()
        values, log_weights = [], []
        for chain in chains:
            if odd := sorted(set(names) ^ set(chain.columns)):
                raise chain.source.fault(
                    f"differs from {shown(chains[0].source.name)} in {listed(odd)}; a list holds "
                    "one sub-posterior's chains, so set `files: sites` if each file is a site"
                )
            if (selection.weights in chain.spare) != (selection.weights in chains[0].spare):
                raise chain.source.fault("only some chains have weights; give all or none")
            values.append(chain.values(names))
            if (key := _digest(values[-1])) in seen:
                raise chain.source.fault("repeats an earlier chain; give each chain once")
            seen.add(key)
            given = chain.log_weights(selection)
            log_weights.append(np.zeros(len(values[-1])) if given is None else given)
        logs = np.concatenate(log_weights)
        spare = {
            name: np.concatenate([chain.spare[name] for chain in chains])
            for name in chains[0].spare
            if all(name in chain.spare for chain in chains)
        }
        numbers: dict[Source, int] = {}
        files = [numbers.setdefault(chain.source, len(numbers)) for chain in chains]
        found = ChainSet(names, values, np.exp(logs - max(logs.max(), -1e300)), spare, files)
        found._check(whole)
        return found

    @cached_property
    def values(self) -> Matrix:
        return np.concatenate(self.chains)

    @property
    def digest(self) -> str:
        return _digest(np.column_stack([self.values, self.weights]))

    @property
    def chain_digests(self) -> frozenset[str]:
        order = np.argsort(self.names)
        return frozenset(_digest(chain[:, order]) for chain in self.chains)

    @cached_property
    def convergence(self) -> Convergence:
        return Convergence.of(self.chains)

    @cached_property
    def spacing(self) -> float:
        """The longest integrated autocorrelation time, of any parameter or of its spread."""
        count, figures = len(self.values), self.convergence
        longest = count / float(min(figures.bulk_ess.min(), figures.folded_ess.min()))
        # The largest of several noisy estimates is above 1 for independent draws too.
        return min(longest, count / 3) if longest > 1 + 12 / np.sqrt(count) else 1.0

    @property
    def effective_size(self) -> float:
        return float(self.weights.sum() ** 2 / (self.weights @ self.weights) / self.spacing)

    def supply(self, generator: np.random.Generator) -> Matrix:
        """Thinned and shuffled. Weights are honoured by rejection, so no draw is used twice."""
        kept = np.arange(0, len(self.values) - 0.5, self.spacing).astype(int)
        kept = kept[generator.random(len(kept)) < self.weights[kept] / self.weights[kept].max()]
        return self.values.take(generator.permutation(kept), axis=0)

    def _check(self, whole: Source) -> None:
        least = max(_LEAST_DRAWS, len(self.names) + 3)
        if len(self.values) >= _LEAST_DRAWS:
            for name, column in zip(self.names, self.values.T, strict=True):
                if fault := _not_continuous(column):
                    cure = "keep only continuous parameters, with `columns`; name any `weights`"
                    raise whole.fault(f"{fault}; {cure}", column=name)
        effective = self.weights.sum() ** 2 / max(self.weights @ self.weights, 1e-300)
        if effective < least:
            raise whole.fault(
                f"has an effective sample size of only {counted(round(effective), 'draw')} for "
                f"{counted(len(self.names), 'parameter')}; supply at least {least}"
            )


def _digest(values: Matrix) -> str:
    return hashlib.sha256(values.tobytes()).hexdigest()


def _not_continuous(column: Vector) -> str | None:
    distinct = np.unique(column)
    if len(distinct) <= 2:
        return "is constant" if len(distinct) == 1 else "takes only two values"
    if np.abs(distinct).max() > 1e150:
        return "has draws too large to compute with"
    whole = (distinct == np.round(distinct)).all()
    if whole and np.median(np.diff(distinct)) == 1 and len(distinct) < 1000:
        return "takes only whole numbers"
    return "counts the rows" if (np.diff(column) == 1).mean() > 0.9 else None
