"""One site's draws, from its files to a sub-posterior."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from mcfusion_core.checks import Check
from mcfusion_core.errors import InvalidInput
from mcfusion_core.expressions.boxes import MAX_ENTANGLED
from mcfusion_core.expressions.expression import Symbolic
from mcfusion_core.job.entries import DrawsEntry
from mcfusion_core.job.schema import Bounds, Prior
from mcfusion_core.model.capabilities import SuppliesDraws
from mcfusion_core.model.closed_form import ClosedForm
from mcfusion_core.model.subposterior import BaseSubPosterior, Description
from mcfusion_core.numerics.arrays import Matrix
from mcfusion_core.numerics.space import WHOLE_LINE, Space
from mcfusion_core.runtime.streams import Stream
from mcfusion_core.text import counted, listed, quoted, shown
from mcfusion_workers.io.access import Access
from mcfusion_workers.io.entry_data import EntryData
from mcfusion_workers.io.reference import Reference
from mcfusion_workers.io.tables.source import Source
from mcfusion_workers.kinds.draws.across_sites import Origin
from mcfusion_workers.kinds.draws.chain_set import ChainSet
from mcfusion_workers.kinds.draws.chains import LOG_WEIGHT, Request
from mcfusion_workers.kinds.draws.coverage import uneven_coverage
from mcfusion_workers.kinds.draws.derived import find_dependence
from mcfusion_workers.kinds.draws.fitted import Fit, Fitted, LogDensity
from mcfusion_workers.kinds.draws.formats import read_chains
from mcfusion_workers.kinds.draws.stacking import Trouble, stacking_troubles
from mcfusion_workers.kinds.draws.weights import weights_key
from mcfusion_workers.kinds.score_test import mismatch

_FEW_DRAWS_A_PARAMETER = 100
_QUICKLY_DRAWN = 2
_CHAIN_NAME = re.compile(r"chain\W?_?[0-9]", re.IGNORECASE)


@dataclass
class Supplied(ClosedForm, SuppliesDraws):
    supply: Matrix


@dataclass(frozen=True)
class LoadedSite:
    sub_posterior: BaseSubPosterior
    origin: Origin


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

    @property
    def path(self) -> str:
        return f"sub_posteriors[{self.index}]"

    def load(self) -> LoadedSite:
        entry, expression, (sources, whole) = self.entry, None, self._sources()
        if entry.log_density:
            expression = Symbolic.parse(
                entry.log_density, f"{self.path}.log_density", self.declared
            )
        request = Request(
            entry.columns or (expression and expression.parameters) or None,
            stated=bool(entry.columns),
            sole_name=next(iter(self.declared)) if len(self.declared) == 1 else "x",
            weights=entry.weights or entry.log_weights or LOG_WEIGHT,
            logged=entry.weights is None,
        )
        chains = ChainSet.of(read_chains(sources, request), whole, request)
        supply = chains.supply(self.stream.generator())
        description = self._described(chains, len(supply), request, whole)
        if request.approximation and expression:
            raise whole.fault(
                f"comes from Stan's method `{request.approximation}`, not from `log_density`; "
                "remove that key, or run the method `sample`"
            )
        if request.approximation:
            trouble = f"comes from Stan's method `{request.approximation}`, an approximation"
            description = _warned(description, f"{trouble} that is often too narrow")
        named = all(
            _CHAIN_NAME.search(source.reference.name) for source in sources if source.reference
        )
        origin = Origin(
            chains.chain_digests,
            chains.values.mean(0),
            chains.values.std(0) / np.sqrt(chains.effective_size),
            like_chains=request.file_per_chain or named,
            stacked=0 if entry.files else len(sources),
        )
        if expression:
            return LoadedSite(self._supplied(description, supply, expression, chains), origin)
        if doubt := _computed_column(chains, whole):
            description = _warned(description, doubt, Check.COMPUTED_COLUMN)
        return LoadedSite(self._fitted(description, supply, chains, whole), origin)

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
        self, chains: ChainSet, size: int, request: Request, whole: Source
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
            digest=chains.digest,
            notes=(*request.notes, read),
            warnings=tuple(request.warnings),
        )
        troubles = list(stacking_troubles(chains, self.entry.files is not None))
        if request.weights not in chains.spare:
            troubles += _unnamed_weights(chains, listed_by_user=request.columns is not None)
        for trouble in troubles:
            description = _warned(description, *trouble)
        return description

    def _space(self, chains: ChainSet) -> Space:
        """The job's bounds, less any that the draws cross: those only truncate the product."""
        bounds = []
        for name, column in zip(chains.names, chains.values.T, strict=True):
            given = self.declared.get(name, Bounds())
            lower = -math.inf if given.lower is None or column.min() < given.lower else given.lower
            upper = math.inf if given.upper is None or column.max() > given.upper else given.upper
            bounds.append((lower, upper))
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
            return ClosedForm(_warned(description, f"{trouble}. {cure}"))
        return Supplied(description, supply)

    def _fitted(
        self, description: Description, supply: Matrix, chains: ChainSet, whole: Source
    ) -> Fitted:
        space = self._space(chains)
        on_bound = ~np.isfinite(space.unconstrain(chains.values))
        if on_bound.mean(0).max() > 0.01:
            raise whole.fault(
                "has many draws exactly on its bound, so it has no density; save more digits",
                column=chains.names[on_bound.sum(0).argmax()],
            )
        if count := int(on_bound.any(1).sum()):
            trouble = f"has {counted(count, 'draw')} exactly on a bound, which the fit leaves out"
            description = _warned(description, trouble)
        kept = ~on_bound.any(1) & (chains.weights > 1e-12)
        x = chains.values[kept]
        fit = Fit.of(space, x, chains.weights[kept], chains.effective_size)
        if chains.effective_size < _FEW_DRAWS_A_PARAMETER * space.dimension:
            trouble = f"has an effective sample size of only {chains.effective_size:,.0f}"
            description = _warned(description, f"{trouble}, so its fit is rough")
        below = (fit.to_x(fit.mixture.draw(10_000, Stream(0).generator())) < 0).mean(0)
        if spilt := np.array(chains.names)[(x.min(0) >= 0) & (below * len(x) > 3)].tolist():
            trouble = f"has only positive draws of {listed(spilt)}, yet its fit goes below 0"
            cure = "If they must be positive, set `lower: 0` under `parameters`"
            description = _warned(description, f"{trouble}. {cure}", Check.MISSING_BOUND)
        size = counted(len(fit.mixture.components), "component")
        description = replace(
            description,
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


def _unnamed_weights(chains: ChainSet, listed_by_user: bool) -> Iterator[Trouble]:
    """A column that the user listed as a parameter is taken at their word."""
    parameters = {} if listed_by_user else dict(zip(chains.names, chains.values.T, strict=True))
    for name, column in {**chains.spare, **parameters}.items():
        if key := weights_key(name, column):
            fate = "fused as a parameter" if name in parameters else "ignored"
            trouble = f"has a column {quoted(name)} that looks like weights, and it was {fate}"
            yield f"{trouble}. If so, name it under `{key}`", Check.UNNAMED_WEIGHTS


def _computed_column(chains: ChainSet, whole: Source) -> str | None:
    """Refuses one that certainly is computed from others, and describes one that may be."""
    if not (found := find_dependence(chains.values)):
        return None
    cure = "leave it out with `columns`, or name it under `weights` if it weighs the draws"
    tied = listed(chains.names[j] for j in found.columns)
    if found.certain:
        raise whole.fault(f"one of {tied} is a function of the others; {cure}")
    return (
        f"has columns {tied} of which one is very nearly a function of the others. If it was "
        f"computed from them, the answer is wrong: {cure}. If not, save more digits"
    )


def _on_users_scale(expression: Symbolic, space: Space) -> LogDensity:
    return expression.on(Space(space.names, (WHOLE_LINE,) * space.dimension)).log_density


def _warned(description: Description, trouble: str, check: Check | None = None) -> Description:
    warning = f"{shown(description.name)} {trouble}."
    warning = check.finding(warning) if check else warning
    return replace(description, warnings=(*description.warnings, warning))
