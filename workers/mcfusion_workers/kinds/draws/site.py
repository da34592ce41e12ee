"""One site's draws, from its files to a sub-posterior."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from mcfusion_core.checks import Check
from mcfusion_core.costs import Work
from mcfusion_core.errors import InvalidInput
from mcfusion_core.expressions.boxes import MAX_ENTANGLED
from mcfusion_core.expressions.expression import Symbolic
from mcfusion_core.job.entries import DrawsEntry
from mcfusion_core.job.schema import Bounds, Prior
from mcfusion_core.model.capabilities import SuppliesDraws
from mcfusion_core.model.subposterior import BaseSubPosterior, Description
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.space import WHOLE_LINE, Space
from mcfusion_core.runtime.streams import Stream
from mcfusion_core.text import counted, listed, shown
from mcfusion_workers.io.access import Access
from mcfusion_workers.io.entry_data import EntryData
from mcfusion_workers.io.reference import Reference
from mcfusion_workers.io.tables.source import Source
from mcfusion_workers.kinds.closed_form import ClosedForm
from mcfusion_workers.kinds.draws.chains import ChainSet
from mcfusion_workers.kinds.draws.columns import LOG_WEIGHT, Selection
from mcfusion_workers.kinds.draws.fitted import Fit, Fitted, LogDensity
from mcfusion_workers.kinds.draws.formats import read_chains
from mcfusion_workers.kinds.draws.slips import (
    Trouble,
    computed_column,
    stacking_troubles,
    unnamed_weights,
)
from mcfusion_workers.kinds.goodness_of_fit import mismatch, uneven_coverage

_FEW_DRAWS_A_PARAMETER = 100
_QUICKLY_DRAWN = 2
_CHAIN_NAME = re.compile(r"chain\W?_?[0-9]", re.IGNORECASE)


@dataclass
class Supplied(ClosedForm, SuppliesDraws):
    supply: Matrix


@dataclass(frozen=True)
class Origin:
    """What a site tells the coordinator of where its draws came from."""

    chain_digests: frozenset[str]
    means: Vector
    errors: Vector
    """Their Monte Carlo standard errors."""
    like_chains: bool
    """Its files have the form, or the names, of a sampler's single chains."""
    stacked: int
    """How many files were taken for its chains, where the entry does not say that they are."""


@dataclass(frozen=True)
class Site:
    """All that an owner needs in order to load one site. It holds no other site's data."""

    index: int
    entry: DrawsEntry
    access: Access
    declared: Mapping[str, Bounds]
    prior: Prior | None
    method: str
    stream: Stream
    file: tuple[str, Reference] | None = None
    """Its name and its data, where each of the entry's files is a site."""
    known: frozenset[str] = frozenset()
    """The parameters of the job's regressions and studies."""

    @property
    def path(self) -> str:
        return f"sub_posteriors[{self.index}]"

    def load(self) -> tuple[BaseSubPosterior, Origin]:
        entry, expression, (sources, whole) = self.entry, None, self._sources()
        if entry.log_density:
            expression = Symbolic.parse(
                entry.log_density, f"{self.path}.log_density", self.declared
            )
        selection = Selection(
            entry.columns or (expression and expression.parameters) or None,
            stated=bool(entry.columns),
            sole_name=next(iter(self.declared)) if len(self.declared) == 1 else "x",
            weights=entry.weights or entry.log_weights or LOG_WEIGHT,
            logged=entry.weights is None,
            known=self.known,
        )
        chains = ChainSet.of(read_chains(sources, selection), whole, selection)
        supply = chains.supply(self.stream.generator())
        description = self._described(chains, len(supply), selection, whole)
        named = all(_CHAIN_NAME.search(x.reference.name) for x in sources if x.reference)
        origin = Origin(
            chains.chain_digests,
            chains.values.mean(0),
            chains.values.std(0) / np.sqrt(chains.effective_size),
            like_chains=selection.file_per_chain or named,
            stacked=0 if entry.files else len(sources),
        )
        if expression:
            return self._supplied(description, supply, expression, chains), origin
        return self._fitted(description, supply, chains, whole), origin

    def _sources(self) -> tuple[list[Source], Source]:
        """Each file or object, and the site as a whole."""
        entry, field = self.entry, f"{self.path}.data"
        data, label = EntryData.of(entry), entry.name or f"draws {self.index + 1}"
        if self.file:
            name = f"{label} ({self.file[0]})"
            sole = Source(self.file[1], field, name, entry.decimal, entry.sheet)
            return [sole], Source(None, field, name)
        references = [reference for _, reference in data.references(self.access, field)]
        several, sources = len(references) > 1, []
        for number, reference in enumerate(references, 1):
            part = f"chain {number}" if data.in_memory else reference.name
            name = f"{label} ({part})" if several or not data.in_memory else label
            sources.append(Source(reference, field, name, entry.decimal, entry.sheet))
        return sources, Source(None, field, label if several else sources[0].name)

    def _described(
        self, chains: ChainSet, size: int, selection: Selection, whole: Source
    ) -> Description:
        weighted = " with their weights" if chains.weights.min() < 1 else ""
        read = (
            f"{shown(whole.name)}: {counted(len(chains.values), 'draw')} in "
            f"{counted(len(chains.chains), 'chain')} were read{weighted}. Their effective "
            f"sample size is about {chains.effective_size:,.0f}."
        )
        description = Description(
            name=whole.name if self.file else self.entry.name or whole.name,
            entry=self.index,
            kind="draws",
            parameters=chains.names,
            rows=len(chains.values),
            size=size,
            work=Work(values=10 * len(chains.names)),
            digest=chains.digest,
            notes=(*selection.notes, read),
            warnings=tuple(selection.warnings),
        )
        troubles = list(stacking_troubles(chains, self.entry.files is not None))
        if selection.weights not in chains.spare:
            troubles += unnamed_weights(chains, listed_by_user=selection.columns is not None)
        if selection.approximation:
            trouble = f"comes from Stan's method `{selection.approximation}`"
            if self.entry.log_density:
                cure = "remove that key, or run the method `sample`"
                raise whole.fault(f"{trouble}, not from `log_density`; {cure}")
            troubles.append((f"{trouble}, an approximation that is often too narrow", None))
        return _warned(description, troubles)

    def _space(self, chains: ChainSet) -> Space:
        """The job's bounds, less any that the draws cross: those only truncate the product."""
        bounds = []
        for name, column in zip(chains.names, chains.values.T, strict=True):
            lower, upper = self.declared.get(name, Bounds()).ends
            lower = -math.inf if column.min() < lower else lower
            bounds.append((lower, math.inf if column.max() > upper else upper))
        return Space(chains.names, tuple(bounds))

    def _supplied(
        self, description: Description, supply: Matrix, expression: Symbolic, chains: ChainSet
    ) -> ClosedForm:
        field, name = f"{self.path}.log_density", shown(description.name)
        space = self._space(chains)
        if absent := [x for x in expression.parameters if x not in space.names]:
            raise InvalidInput(f"{name} has no draws of {listed(absent)}; see `columns`", field)
        log_density = _on_users_scale(expression, space)
        if reason := mismatch(log_density, space, chains.values, chains.weights, chains.spacing):
            raise InvalidInput(
                f"the draws of {name} are not from this density: {reason}; check its terms, name "
                "any `weights`, and give any bounds under `parameters`",
                field,
            )
        description = replace(description, closed_form=expression)
        # Exact draws of many tied parameters are slow, and worth it only if these will be fused.
        reach = _QUICKLY_DRAWN if self.method in ("auto", "envelope") else MAX_ENTANGLED
        if trouble := uneven_coverage(expression, space, supply, reach):
            cure = "A chain may have missed a mode, so only the log_density was used; check it"
            return ClosedForm(_warned(description, [(f"{trouble}. {cure}", None)]))
        return Supplied(description, supply)

    def _fitted(
        self, description: Description, supply: Matrix, chains: ChainSet, whole: Source
    ) -> Fitted:
        space, troubles = self._space(chains), list(computed_column(chains, whole))
        on_bound = ~np.isfinite(space.unconstrain(chains.values))
        if on_bound.mean(0).max() > 0.01:
            raise whole.fault(
                "has many draws exactly on its bound, so it has no density; save more digits",
                column=chains.names[on_bound.sum(0).argmax()],
            )
        if count := int(on_bound.any(1).sum()):
            trouble = f"has {counted(count, 'draw')} exactly on a bound, which the fit leaves out"
            troubles.append((trouble, None))
        kept = ~on_bound.any(1) & (chains.weights > 1e-12)
        x = chains.values[kept]
        fit = Fit.of(space, x, chains.weights[kept], chains.effective_size)
        if chains.effective_size < _FEW_DRAWS_A_PARAMETER * space.dimension:
            trouble = f"has an effective sample size of only {chains.effective_size:,.0f}"
            troubles.append((f"{trouble}, so its fit is rough", None))
        below = (fit.to_x(fit.mixture.draw(10_000, Stream(0).generator())) < 0).mean(0)
        if spilt := np.array(chains.names)[(x.min(0) >= 0) & (below * len(x) > 3)].tolist():
            trouble = f"has only positive draws of {listed(spilt)}, yet its fit goes below 0"
            cure = "If they must be positive, set `lower: 0` under `parameters`"
            troubles.append((f"{trouble}. {cure}", Check.MISSING_BOUND))
        size = counted(len(fit.mixture.components), "component")
        description = replace(
            _warned(description, troubles),
            best_guarantee="approximate",
            assumptions=("Draws that came with no log_density are replaced by a fitted density.",),
            notes=(*description.notes, f"{shown(whole.name)}: the fit is a mixture of {size}."),
        )
        return Fitted(description, supply, fit, x, self._included_prior(space))

    def _included_prior(self, space: Space) -> LogDensity | None:
        if self.prior is None or self.prior.included != "each":
            return None
        expression = Symbolic.parse(self.prior.log_density, "prior.log_density", self.declared)
        terms = [term for term in expression.terms if set(term.parameters) <= set(space.names)]
        held = Symbolic.sum(terms)
        return _on_users_scale(held, space) if held.parameters else None


def _on_users_scale(expression: Symbolic, space: Space) -> LogDensity:
    return expression.on(Space(space.names, (WHOLE_LINE,) * space.dimension)).log_density


def _warned(description: Description, troubles: list[Trouble]) -> Description:
    sentences = ((f"{shown(description.name)} {text}.", check) for text, check in troubles)
    warnings = (check.finding(text) if check else text for text, check in sentences)
    return replace(description, warnings=(*description.warnings, *warnings))
