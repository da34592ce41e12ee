"""One sub-posterior's chains as a checked whole, and their effective sample size."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.text import counted, listed, shown
from mcfusion_workers.io.tables.source import Source
from mcfusion_workers.kinds.draws.chains import Chain, Request
from mcfusion_workers.kinds.draws.convergence import Convergence

_LEAST_DRAWS = 10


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
    def of(chains: Sequence[Chain], whole: Source, request: Request) -> ChainSet:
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
            if (request.weights in chain.spare) != (request.weights in chains[0].spare):
                raise chain.source.fault("only some chains have weights; give all or none")
            values.append(chain.values(names))
            if (key := _digest(values[-1])) in seen:
                raise chain.source.fault("repeats an earlier chain; give each chain once")
            seen.add(key)
            given = chain.log_weights(request)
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
