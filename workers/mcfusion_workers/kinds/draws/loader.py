"""The `draws` kind: one sub-posterior's draws, with or without the density that they came from."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mcfusion_core.errors import InvalidInput
from mcfusion_core.expressions.expression import Symbolic
from mcfusion_core.job.entries import DrawsEntry
from mcfusion_core.job.schema import Bounds, Prior
from mcfusion_core.model.capabilities import SuppliesDraws
from mcfusion_core.model.closed_form import ClosedForm
from mcfusion_core.model.input_warnings import case_variants
from mcfusion_core.model.subposterior import BaseSubPosterior, Description, describe
from mcfusion_core.numerics.arrays import Matrix
from mcfusion_core.numerics.space import WHOLE_LINE, Space
from mcfusion_core.runtime.streams import Stream
from mcfusion_core.text import counted, listed, quoted, shown
from mcfusion_workers.io.access import Access
from mcfusion_workers.io.entry_data import EntryData
from mcfusion_workers.io.tables.source import Source
from mcfusion_workers.kinds.draws.chain_set import ChainSet
from mcfusion_workers.kinds.draws.chains import Request
from mcfusion_workers.kinds.draws.fitted import Fit, Fitted, LogDensity
from mcfusion_workers.kinds.draws.formats import read_chains
from mcfusion_workers.kinds.loader import Build, Loader
from mcfusion_workers.kinds.score_test import mismatch

_FEW_DRAWS_A_PARAMETER = 100


@dataclass
class Supplied(ClosedForm, SuppliesDraws):
    supply: Matrix


class DrawsLoader(Loader[DrawsEntry]):
    def survey(self, index: int, entry: DrawsEntry) -> list[Build]:
        stream = Stream(self.job.seed or 0).at("supply", index)
        site = _Site(index, entry, self.access, self.job.parameters, self.job.prior, stream)
        return [partial(_Site.load, site)]

    def settle(self, entries: Mapping[int, DrawsEntry]) -> None:
        """Refuse what would be matched wrongly, or counted twice, in silence."""
        sites = self.executor.ask(entries, BaseSubPosterior, describe)
        _refuse_recasing(sites)
        first_with: dict[str, Description] = {}
        origins: dict[str, dict[int, Description]] = defaultdict(dict)
        for site in sites:
            earlier = first_with.setdefault(site.digest, site)
            if earlier is not site and site.closed_form is not None:
                raise InvalidInput(
                    f"these are the draws of {shown(earlier.name)} again, and exact Fusion needs "
                    "independent ones; give each entry its own",
                    f"{site.path}.data",
                )
            for base, (least, most) in _index_ranges(site.parameters).items():
                other = origins[f"{base} {most - least}"].get(1 - least)
                if other is not None and least in (0, 1):
                    raise InvalidInput(
                        f"{shown(site.name)} counts {quoted(base)} from {least} and "
                        f"{shown(other.name)} from {1 - least}; rename the columns to agree",
                        f"{site.path}.data",
                    )
                origins[f"{base} {most - least}"][least] = site


def _refuse_recasing(sites: list[Description]) -> None:
    """`MU` at one site and `mu` at another would be two parameters, each flat at one of them."""
    for spellings in case_variants(sites):
        (known, other), *_, (name, site) = spellings.items()
        raise InvalidInput(
            f"{shown(site.name)} has {quoted(name)} where {shown(other.name)} has "
            f"{quoted(known)}; give both the same `columns`",
            f"{site.path}.data",
        )


def _index_ranges(names: tuple[str, ...]) -> dict[str, tuple[int, int]]:
    indices = defaultdict(list)
    for match in filter(None, (re.fullmatch(r"(.+)\[([0-9]{1,9})(,.*)?\]", x) for x in names)):
        indices[match[1]].append(int(match[2]))
    return {base: (min(own), max(own)) for base, own in indices.items()}


@dataclass(frozen=True)
class _Site:
    """All that an owner needs in order to load its entry. It holds no other entry's data."""

    index: int
    entry: DrawsEntry
    access: Access
    declared: Mapping[str, Bounds]
    prior: Prior | None
    stream: Stream

    @property
    def path(self) -> str:
        return f"sub_posteriors[{self.index}]"

    def load(self) -> BaseSubPosterior:
        entry, expression, (sources, whole) = self.entry, None, self._sources()
        if entry.log_density:
            expression = Symbolic.parse(
                entry.log_density, f"{self.path}.log_density", self.declared
            )
        request = Request(
            entry.columns or (expression and expression.parameters) or None,
            stated=bool(entry.columns),
            sole_name=next(iter(self.declared)) if len(self.declared) == 1 else "x",
        )
        chains = ChainSet.of(read_chains(sources, request), whole)
        supply = chains.supply(self.stream.generator())
        weighted = " with their weights" if chains.weights.min() < 1 else ""
        read = (
            f"{shown(whole.name)}: {counted(len(chains.values), 'draw')} in "
            f"{counted(len(chains.chains), 'chain')} were read{weighted}. Their effective "
            f"sample size is about {chains.effective_size:,.0f}."
        )
        description = Description(
            name=entry.name or whole.name,
            entry=self.index,
            kind="draws",
            parameters=chains.names,
            rows=len(chains.values),
            size=len(supply),
            digest=chains.digest,
            notes=(*request.notes, read),
        )
        if unmixed := chains.unmixed():
            trouble = f"has chains that disagree on {listed(unmixed)} (R-hat is over 1.05)"
            description = _warned(description, f"{trouble}; run them for longer")
        if request.approximation and expression:
            raise whole.fault(
                f"comes from Stan's method `{request.approximation}`, not from `log_density`; "
                "remove that key, or run the method `sample`"
            )
        if request.approximation:
            trouble = f"comes from Stan's method `{request.approximation}`, an approximation"
            description = _warned(description, f"{trouble} that is often too narrow")
        if expression:
            return self._supplied(description, supply, expression, self._space(chains))
        chains.refuse_functions(whole)
        return self._fitted(description, supply, chains, whole)

    def _sources(self) -> tuple[list[Source], Source]:
        """Each file or object, and the entry as a whole."""
        entry, field = self.entry, f"{self.path}.data"
        data, label = EntryData.of(entry), entry.name or f"draws {self.index + 1}"
        references = [reference for _, reference in data.references(self.access, field)]
        several, sources = len(references) > 1, []
        for number, reference in enumerate(references, 1):
            part = f"chain {number}" if data.in_memory else reference.name
            name = f"{label} ({part})" if several or not data.in_memory else label
            sources.append(Source(reference, field, name, entry.decimal, entry.sheet))
        return sources, Source(None, field, label if several else sources[0].name)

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
        self, description: Description, supply: Matrix, expression: Symbolic, space: Space
    ) -> Supplied:
        field, name = f"{self.path}.log_density", shown(description.name)
        if absent := [x for x in expression.parameters if x not in space.names]:
            raise InvalidInput(f"{name} has no draws of {listed(absent)}; see `columns`", field)
        if reason := mismatch(_on_users_scale(expression, space), space, supply):
            raise InvalidInput(
                f"the draws of {name} are not from this density: {reason}; check its terms, and "
                "give any bounds under `parameters`",
                field,
            )
        return Supplied(replace(description, closed_form=expression), supply)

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
            description = _warned(description, f"{trouble}; set `lower: 0` under `parameters`")
        size = counted(len(fit.mixture.components), "component")
        description = replace(
            description,
            best_guarantee="approximate",
            assumptions=("Draws that came with no log_density are replaced by a fitted density.",),
            notes=(*description.notes, f"{shown(whole.name)}: the fit is a mixture of {size}."),
        )
        return Fitted(description, supply, fit, x, self._own_prior(space))

    def _own_prior(self, space: Space) -> LogDensity | None:
        if self.prior is None or self.prior.included != "each":
            return None
        expression = Symbolic.parse(self.prior.log_density, "prior.log_density", self.declared)
        own = [term for term in expression.terms if set(term.parameters) <= set(space.names)]
        held = Symbolic.sum(own)
        return _on_users_scale(held, space) if held.parameters else None


def _on_users_scale(expression: Symbolic, space: Space) -> LogDensity:
    return expression.on(Space(space.names, (WHOLE_LINE,) * space.dimension)).log_density


def _warned(description: Description, trouble: str) -> Description:
    warning = f"{shown(description.name)} {trouble}."
    return replace(description, warnings=(*description.warnings, warning))
