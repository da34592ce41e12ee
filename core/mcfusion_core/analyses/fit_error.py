"""The error that densities fitted to draws put into the answer's means: variance and bias.

The sites' draws estimate the bias degree by degree (see `numerics/influence.py`). In many
dimensions those estimates are noisy, so each counts only as far as it stands out from its noise.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mcfusion_core.fit import Additions, Fit
from mcfusion_core.model.capabilities import FittedToDraws
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.influence import FitInfluence
from mcfusion_core.numerics.space import Space
from mcfusion_core.runtime.executor import Executor, Task
from mcfusion_core.text import listed

# In posterior standard deviations.
_LARGE = 0.2
_LEAST_DRAWS = 10
# A site that is not normal is expected to be wrong in each higher degree by this many times its
# sampling variance, even where its draws cannot show it. The figure comes from simulation.
_UNSEEN = 1.3
# One parameter's estimate counts by itself beyond this many variances, and more among many.
_STANDS_OUT = 5.0
# A degree that is this much noisier than the third is decided by a few outlying draws.
_TOO_NOISY = 9.0

EARLY = True


def analyse(fit: Fit) -> Additions:
    problem, draws, names = fit.problem, fit.draws, fit.columns.names
    owners = [k for k, one in enumerate(problem.descriptions) if one.can(FittedToDraws)]
    reviews = problem.executor.run([Task(x, _review, x, problem.space, draws) for x in owners])
    warnings = [line for lines in reviews for line in lines]
    # A method with a bias of its own does not draw from the product of the fits.
    if not owners or fit.guarantee == "approximate" or len(draws) < _LEAST_DRAWS:
        return {"warnings": warnings}
    values = fit.columns.at(draws)
    unit = np.maximum(np.abs(values).max(0), 1e-300)
    sds = np.maximum((values / unit).std(0), 1e-300)
    scaled = (values / unit - (values / unit).mean(0)) / sds
    tasks = [Task(owner, _influence, owner, problem.space, draws, scaled) for owner in owners]
    errors = root_mean_square(problem.executor.run(tasks))
    if large := [names[j] for j in np.argsort(-errors) if errors[j] > _LARGE]:
        warnings.append(
            f"The densities fitted to the draws put a large error into the mean of "
            f"{listed(large, 6)}: up to {errors.max():.2f} standard deviations (see `fit_error`). "
            "More fused draws will not reduce it; supply more draws at each site, keep fewer "
            "`columns`, or give each site's log_density."
        )
    fit_error = dict(zip(names, (errors * sds * unit).tolist(), strict=True))
    return {"warnings": warnings, "fit_error": fit_error}


@np.errstate(invalid="ignore", divide="ignore")
def root_mean_square(sites: Sequence[FitInfluence]) -> Vector:
    """Of each column's error, by empirical Bayes over the columns."""
    shifts = np.sum([site.shift for site in sites], axis=0)
    noises = np.sum([site.variance for site in sites], axis=0) + 1e-300
    unseen = _UNSEEN * np.sum([site.variance[0] * (not site.normal) for site in sites], axis=0)
    bias, variance = shifts[0].copy(), noises[0].copy()
    for degree, (shift, noise) in enumerate(zip(shifts[1:], noises[1:], strict=True), 3):
        # Skewness is the rule, so it needs less evidence than what lies beyond it.
        chance = (0.5 if degree == 3 else 2.0) * np.sqrt(2 / len(shift))
        shared = max(np.mean(shift**2 / noise) - 1 - chance, 0) * noise
        seen = np.maximum(shared, shift**2 - (_STANDS_OUT + 2 * np.log(len(shift))) * noise)
        expected = unseen + np.where(noise <= _TOO_NOISY * noises[1], seen, 0)
        believed = expected / (expected + noise)
        bias += believed * shift
        variance += believed * noise
    errors: Vector = np.sqrt(bias**2 + variance)
    return errors


def _review(executor: Executor, owner: int, space: Space, draws: Matrix) -> list[str]:
    held = executor.owned(owner, FittedToDraws)
    return held.review(draws[:, space.columns(held.description.parameters)])


def _influence(
    executor: Executor, owner: int, space: Space, draws: Matrix, values: Matrix
) -> FitInfluence:
    held = executor.owned(owner, FittedToDraws)
    return held.influence(draws[:, space.columns(held.description.parameters)], values)
