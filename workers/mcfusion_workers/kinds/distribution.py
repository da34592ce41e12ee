"""The `distribution` kind: a family of `scipy.stats`, or a mixture."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mcfusion_core.errors import InvalidInput
from mcfusion_core.expressions.distributions import Distribution, distribution_of
from mcfusion_core.expressions.parsing import parse_expression
from mcfusion_core.job.entries import DistributionEntry
from mcfusion_core.model.capabilities import Samplable
from mcfusion_core.model.subposterior import BaseSubPosterior, Description
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_workers.kinds.closed_form import ClosedForm
from mcfusion_workers.kinds.loading import Build, Loader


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


class DistributionLoader(Loader[DistributionEntry, int]):
    """Nothing is built until the other kinds have given their parameters' names."""

    def survey(self, index: int, entry: DistributionEntry) -> list[int]:
        return [index] * entry.copies

    def settle(self, surveyed: Mapping[int, int]) -> None:
        job, others = self.job, sorted(self.specification.descriptions.items())
        entries = {k: x for k, x in enumerate(job.sub_posteriors) if x.kind == "distribution"}
        groups = [
            job.parameters,
            *(one.parameters for _, one in others),
            *map(_stated_parameters, entries.values()),
        ]
        if prior := job.prior:
            groups.append(parse_expression(prior.log_density, "prior.log_density", groups[0])[1])
        known = tuple(dict.fromkeys(name for group in groups for name in group))
        builds = [x for index, entry in entries.items() for x in self._builds(index, entry, known)]
        self.install(dict(zip(surveyed, builds, strict=True)))

    def _builds(self, index: int, entry: DistributionEntry, known: tuple[str, ...]) -> list[Build]:
        field, declared = f"sub_posteriors[{index}]", tuple(self.job.parameters)
        distribution = distribution_of(entry.family, entry.args, field)
        parameters = _parameters(entry, len(distribution.support), declared, known, field)
        expression = distribution.closed_form(parameters)
        description = Description(
            name="",
            entry=index,
            kind=entry.kind,
            parameters=parameters,
            bounds=dict(zip(parameters, distribution.support, strict=True)),
            closed_form=expression.raised(entry.power) if expression else None,
            power=entry.power,
        )
        copies = [replace(description, name=x) for x in entry.names(f"{entry.family} {index + 1}")]
        if expression:
            return [partial(ClosedForm, one) for one in copies]
        by_scipy = SampledDistribution if entry.power == 1 else ScipyDistribution
        return [partial(by_scipy, one, distribution) for one in copies]


def _stated_parameters(entry: DistributionEntry) -> list[str]:
    return entry.parameters or ([entry.parameter] if entry.parameter else [])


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
