"""The equal mixture of the copies' posteriors. Of m copies, draw i is from copy i mod m."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mcfusion_core.methods.choice import Choice, choose
from mcfusion_core.model.problem import Problem
from mcfusion_core.numerics.arrays import Matrix
from mcfusion_core.runtime.events import Batch, Checkpoint, Position
from mcfusion_core.runtime.sampler import Findings, Sampler, distinct, weakest

# A copy that is this many draws ahead waits, which keeps the checkpoints small.
_LONGEST_LEAD = 10_000


def choose_for_each(copies: Sequence[Problem]) -> Choice:
    """The method that is reported is the one with the weakest guarantee."""
    choices = [choose(copy) for copy in copies]
    mixture = Mixture(copies[0], [one.sampler for one in choices])
    if len(methods := Counter(one.method for one in choices)) > 1:
        uses = ", ".join(f"{method} for {count}" for method, count in methods.items())
        mixture.findings.notes.append(f"The copies were drawn by different methods: {uses}.")
    named = next(one for one in choices if one.sampler.guarantee == mixture.guarantee)
    return replace(named, sampler=mixture)


@dataclass
class _Progress:
    """Of one copy."""

    position: Position
    waiting: Matrix
    """Draws that are made, but whose turn has not come."""

    def saved(self, copy: int) -> Checkpoint:
        position = self.position
        return {
            f"{copy} waiting": self.waiting,
            f"{copy} made": np.array([position.batches, position.draws]),
            **{f"{copy} count {name}": np.array([n]) for name, n in position.counts.items()},
            **{f"{copy} state {name}": values for name, values in position.checkpoint.items()},
        }

    @staticmethod
    def restored(checkpoint: Checkpoint, copy: int, dimension: int) -> _Progress:
        def under(start: str) -> dict[str, Any]:
            return {k.removeprefix(start): x for k, x in checkpoint.items() if k.startswith(start)}

        if not checkpoint:
            return _Progress(Position(), np.empty((0, dimension)))
        batches, draws = checkpoint[f"{copy} made"].tolist()
        counts = {name: int(n[0]) for name, n in under(f"{copy} count ").items()}
        position = Position(batches, draws, counts, under(f"{copy} state "))
        return _Progress(position, checkpoint[f"{copy} waiting"])


class Mixture(Sampler):
    def __init__(self, first: Problem, samplers: Sequence[Sampler]) -> None:
        self._samplers, self._share, self._space = samplers, first.job.draws, first.space
        self.guarantee = weakest(one.guarantee for one in samplers)
        self.seconds = sum(one.seconds for one in samplers)
        self.planning_seconds = sum(one.planning_seconds for one in samplers)
        self.planning_seconds += (len(samplers) - 1) * first.fixed_seconds
        self.findings = _pooled([one.findings for one in samplers])
        self.findings.diagnostics["imputations"] = len(samplers)
        self.findings.assumptions.append(
            f"The answer is the equal mixture of the posteriors of {len(samplers)} imputed copies, "
            "and the guarantee and `mcse` are about that mixture. It stands for the posterior "
            "given the observed data if the imputation model is right, uses the outcome and every "
            "term of this model, and gave enough copies."
        )
        self.findings.notes.append(
            "Counts of rows are of one copy. The checks for slips, the checks of the model and the "
            "method's diagnostics are of the first. A mixture of copies has no `evidence`."
        )

    def batches(self, position: Position) -> Iterator[Batch]:
        copies = self._progress(position)
        with ExitStack() as stack:
            sources: list[Any] = [
                sampler.batches(copy.position)
                for sampler, copy in zip(self._samplers, copies, strict=True)
            ]
            for source in sources:
                stack.enter_context(closing(source))
            while True:
                counts = Counter[str]()
                for copy, source in zip(copies, sources, strict=True):
                    missing = self._share - copy.position.draws
                    if missing > 0 and len(copy.waiting) < _LONGEST_LEAD:
                        batch = next(source)
                        batch = replace(batch, draws=batch.draws[:missing])
                        copy.position = copy.position.after(batch)
                        copy.waiting = np.concatenate([copy.waiting, batch.draws])
                        counts.update(batch.counts)
                yield self._take_turns(copies, counts)

    def _take_turns(self, copies: Sequence[_Progress], counts: Counter[str]) -> Batch:
        turns = min(len(copy.waiting) for copy in copies)
        draws = np.stack([copy.waiting[:turns] for copy in copies], axis=1)
        checkpoint: dict[str, Any] = {}
        for number, copy in enumerate(copies):
            copy.waiting = copy.waiting[turns:]
            checkpoint |= copy.saved(number)
        return Batch(draws.reshape(-1, self._space.dimension), dict(counts), checkpoint)

    def interim(self, position: Position) -> Findings | None:
        if not position.draws:
            return None
        pairs = [*zip(self._samplers, self._progress(position), strict=True)]
        found = [sampler.interim(copy.position) or Findings() for sampler, copy in pairs]
        return self._with_sizes(found, position)

    def conclude(self, position: Position) -> Findings:
        pairs = [*zip(self._samplers, self._progress(position), strict=True)]
        return self._with_sizes([one.conclude(copy.position) for one, copy in pairs], position)

    def _with_sizes(self, found: Sequence[Findings], position: Position) -> Findings:
        """The variance of the mixture's mean is the sum of the copies', over m²."""
        findings, made = _pooled(found), [copy.position.draws for copy in self._progress(position)]
        for name in distinct(name for one in found for name in one.ess):
            costs = [n / one.ess.get(name, n) for one, n in zip(found, made, strict=True)]
            findings.ess[name] = position.draws / float(np.mean(costs))
        return findings

    def _progress(self, position: Position) -> list[_Progress]:
        return [
            _Progress.restored(position.checkpoint, copy, self._space.dimension)
            for copy in range(len(self._samplers))
        ]


def _pooled(found: Sequence[Findings]) -> Findings:
    """Every copy's warnings and assumptions count."""
    return Findings(
        diagnostics={k: x for k, x in found[0].diagnostics.items() if "evidence" not in k},
        notes=[note for note in found[0].notes if "evidence" not in note],
        assumptions=distinct(line for one in found for line in one.assumptions),
        warnings=distinct(line for one in found for line in one.warnings),
    )
