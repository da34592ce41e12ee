"""The `distribution` kind: a family of `scipy.stats`, or a mixture."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mcfusion_core.errors import InvalidInput
from mcfusion_core.expressions.distributions import Distribution, distribution_of
from mcfusion_core.expressions.parsing import parse_expression
from mcfusion_core.job.entries import DistributionEntry
from mcfusion_core.model.capabilities import Samplable
from mcfusion_core.model.closed_form import ClosedForm
from mcfusion_core.model.subposterior import BaseSubPosterior, Description
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.runtime.executor import Executor, Task
from mcfusion_workers.kinds.loader import Build, Loader


@dataclass
class ScipyDistribution(BaseSubPosterior):
    """A distribution with no closed form here, which SciPy evaluates."""

    description: Description
    distribution: Distribution

    def log_density(self, points: Matrix) -> Vector:
        return self.description.power * self.distribution.log_density(points)


class SampledDistribution(ScipyDistribution, Samplable):
    """SciPy can draw from it too, unless it is raised to a power."""

    def sample(self, count: int, generator: np.random.Generator) -> Matrix:
        return self.distribution.sample(count, generator)


class _Pending(NamedTuple):
    name: str
    entry: int


class DistributionLoader(Loader[DistributionEntry]):
    """Owners hold only their name and entry number until the parameters' names are known."""

    def survey(self, index: int, entry: DistributionEntry) -> list[Build]:
        names = entry.names(f"{entry.family} {index + 1}")
        return [partial(_Pending, name, index) for name in names]

    def settle(self, entries: Mapping[int, DistributionEntry]) -> None:
        others = sorted(self.specification.descriptions.items())
        groups = [
            self.job.parameters,
            *(one.parameters for _, one in others),
            *map(_stated_parameters, entries.values()),
        ]
        if prior := self.job.prior:
            groups.append(parse_expression(prior.log_density, "prior.log_density", groups[0])[1])
        known = tuple(dict.fromkeys(name for group in groups for name in group))
        declared = tuple(self.job.parameters)
        self.executor.run([Task(at, _build, at, x, declared, known) for at, x in entries.items()])


def _stated_parameters(entry: DistributionEntry) -> list[str]:
    return entry.parameters or ([entry.parameter] if entry.parameter else [])


def _build(
    executor: Executor,
    owner: int,
    entry: DistributionEntry,
    declared: tuple[str, ...],
    known: tuple[str, ...],
) -> None:
    name, index = executor.owned(owner, _Pending)
    field = f"sub_posteriors[{index}]"
    before = executor.held.get(owner - 1)
    if isinstance(before, ClosedForm | ScipyDistribution) and before.description.entry == index:
        executor.held[owner] = replace(before, description=replace(before.description, name=name))
        return
    distribution = distribution_of(entry.family, entry.args, field)
    parameters = _parameters(entry, len(distribution.support), declared, known, field)
    description = Description(
        name=name,
        entry=index,
        kind=entry.kind,
        parameters=parameters,
        bounds=dict(zip(parameters, distribution.support, strict=True)),
        power=entry.power,
    )
    if expression := distribution.closed_form(parameters):
        closed = replace(description, closed_form=expression.raised(entry.power))
        executor.held[owner] = ClosedForm(closed)
    elif entry.power == 1:
        executor.held[owner] = SampledDistribution(description, distribution)
    else:
        executor.held[owner] = ScipyDistribution(description, distribution)


def _parameters(
    entry: DistributionEntry, d: int, declared: tuple[str, ...], known: tuple[str, ...], field: str
) -> tuple[str, ...]:
    key = "parameter" if d == 1 and not entry.parameters else "parameters"
    if entry.parameter and entry.parameters:
        raise InvalidInput("give `parameter` or `parameters`, not both", field)
    if stated := _stated_parameters(entry):
        if len(set(stated)) != d or len(stated) != d:
            raise InvalidInput(f"give {d} distinct name(s), one a dimension", f"{field}.{key}")
        return tuple(stated)
    if not known:
        return ("x",) if d == 1 else tuple(f"x{j + 1}" for j in range(d))
    if len(known) == d and (d == 1 or known == declared):
        return known
    raise InvalidInput(
        f"the job has the parameters {', '.join(known)}; say which this distribution is about",
        f"{field}.{key}",
    )
