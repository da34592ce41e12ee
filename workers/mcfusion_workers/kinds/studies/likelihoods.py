"""From one study to its sub-posterior."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from mcfusion_core.expressions.expression import Gaussian, LogDensityExpression, Symbolic
from mcfusion_core.expressions.functions import Log, number, symbol
from mcfusion_core.glm.bounds.normal_blocks import LinearNormal, NormalBlock, NormalSums
from mcfusion_core.glm.family import make_family
from mcfusion_core.glm.observations import Observations
from mcfusion_core.glm.outcomes import Totals
from mcfusion_core.groups.factors import INTERCEPT_TERM, GroupFactor
from mcfusion_core.groups.likelihood import integrated_likelihood
from mcfusion_core.groups.rows import GroupedRows
from mcfusion_core.model.capabilities import Differentiable
from mcfusion_core.model.subposterior import BaseSubPosterior, Description, StudyFigures
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.expansion import Expansion
from mcfusion_core.results.document import Role
from mcfusion_workers.kinds.closed_form import ClosedForm
from mcfusion_workers.kinds.studies.study import FourfoldTable, Study

_NORMAL = "Each study's estimate is normal, with its standard error known."
_CONDITIONAL = "Given its margins, each 2×2 table is noncentral hypergeometric."
_QUADRATURE = (
    "Each study's own effect is integrated out by a trapezoid rule whose relative error is about "
    "1e-11."
)


@dataclass(frozen=True)
class StudiesModel:
    """What all the studies of a job share."""

    random: bool
    slopes: tuple[str, ...]
    as_expressions: bool
    """Under random effects. Any method and prior can use these, but they are slow to plan."""

    @property
    def coefficients(self) -> tuple[str, ...]:
        return ("mu", *self.slopes)

    def figures(self, study: Study, design: Vector) -> StudyFigures:
        by_name = dict(zip(self.coefficients, design.tolist(), strict=True))
        spread = "tau" if self.random else None
        return StudyFigures(study.estimate, study.se, by_name, spread, study.informative)


def sub_posterior(
    model: StudiesModel, entry: int, study: Study, design: Vector
) -> BaseSubPosterior:
    """`design` is the study's row of the moderators, after a 1 for `mu`."""
    description = _description(model, entry, study, design)
    if study.counts is not None:
        return _conditional(model, description, study.counts, design)
    description = description.lacking(-math.log(2 * math.pi) / 2)
    if model.random and not model.as_expressions:
        return NormalStudy(description, design, study.estimate, study.se)
    mean = [study.estimate] + [0.0] * len(model.slopes)
    expression: LogDensityExpression = Gaussian(
        model.coefficients, mean, np.outer(design, design) * study.se**-2
    )
    if model.random:
        # The study's own effect is integrated out. Measuring in its standard errors keeps every
        # constant near 1, whatever the units.
        error = (symbol("mu") - number(study.estimate)) * number(1 / study.se)
        variance = 1 + symbol("tau") ** 2 * number(study.se**-2)
        expression = Symbolic(-Log(variance) / 2 - error**2 / variance / 2, ["mu", "tau"])
    return ClosedForm(replace(description.lacking(-math.log(study.se)), closed_form=expression))


def _description(model: StudiesModel, entry: int, study: Study, design: Vector) -> Description:
    roles: dict[str, Role] = {"mu": "effect"}
    roles |= dict.fromkeys(model.slopes, "coefficient")
    roles |= {"tau": "scale"} if model.random else {}
    figures = [study.estimate, study.se, *design[1:].tolist(), *map(float, study.counts or ())]
    return Description(
        name=study.name,
        entry=entry,
        kind="studies",
        parameters=tuple(roles),
        bounds={"tau": (0.0, math.inf)} if model.random else {},
        roles=roles,
        # A reported estimate may be a posterior summary, and so hold a prior on mu.
        prior_free=frozenset({"tau", *(model.coefficients if study.counts else model.slopes)}),
        log_constant=0.0,
        rows=1,
        digest=" ".join(figure.hex() for figure in figures),
        assumptions=(_CONDITIONAL if study.counts else _NORMAL,),
    )


def _conditional(
    model: StudiesModel, description: Description, counts: FourfoldTable, design: Vector
) -> BaseSubPosterior:
    if not counts.trials:
        flat = Gaussian(["mu"], 0.0, 0.0)
        return ClosedForm(replace(description, closed_form=flat))
    family, rows = make_family("binomial", {}, description.path), logistic_rows(counts, design)
    # At an odds ratio of 1, the table's probability is the central hypergeometric one.
    of_rows = rows.totals @ rows.offset - np.logaddexp(0, rows.offset).sum()
    description = description.lacking(_log_hypergeometric(counts) - of_rows)
    if not model.random:
        return family.likelihood(replace(description, size=len(rows), work=family.work(rows)), rows)
    factor = GroupFactor("study", ((INTERCEPT_TERM,),))
    ones, codes = np.ones((len(rows), 1)), np.zeros(len(rows), dtype=int)
    held = integrated_likelihood(
        description, family, GroupedRows.of(factor, rows, ones, codes, [description.name])
    )
    # The same parameters in the same order, but for the name of the sd.
    held.description = replace(
        description, work=held.description.work, assumptions=(_CONDITIONAL, _QUADRATURE)
    )
    return held


def _log_hypergeometric(table: FourfoldTable) -> float:
    a, b, c, d = table
    margins = sum(math.lgamma(x + 1) for x in (a + b, c + d, a + c, b + d))
    return margins - sum(math.lgamma(x + 1) for x in (a, b, c, d, a + b + c + d))


def logistic_rows(table: FourfoldTable, design: Vector) -> Observations:
    """A 2×2 table given its margins. `design` gives the log odds ratio θ from the coefficients.

    The treated arm's events follow Fisher's noncentral hypergeometric law. Its normaliser is a
    Jacobi polynomial in the odds ratio, with real roots, so it is a product of terms
    1 + exp(θ + oᵣ): the count is a sum of independent trials with log odds θ + oᵣ.
    """
    (a, b, c, d), count = table, table.trials
    return Observations(
        design=np.tile(design, (count, 1)),
        offset=2 * np.arctanh(_jacobi_roots(count, abs(a - d), abs(b - c))),
        weight=np.ones(count),
        outcome=Totals((np.arange(count) >= count - table.successes).astype(float)),
    )


def _jacobi_roots(degree: int, alpha: float, beta: float) -> Vector:
    """By Golub and Welsch's matrix. SciPy's `roots_jacobi` overflows at the sizes of real arms."""
    if not degree:
        return np.zeros(0)
    k, total = np.arange(1.0, degree), alpha + beta
    s = 2 * k + total
    diagonal = (beta - alpha) * np.append(1 / (total + 2), total / (s * (s + 2)))
    beside = 2 / s * np.sqrt(k * (k + alpha) * (k + beta) * (k + total) / (s**2 - 1))
    roots: Vector = eigvalsh_tridiagonal(diagonal, beside, lapack_driver="sterf")
    return roots


@dataclass
class NormalStudy(LinearNormal, Differentiable):
    """Its estimate is normal(design · β, √(se² + τ²)). The parameters are β and then τ."""

    description: Description
    design: Vector
    estimate: float
    se: float

    @np.errstate(over="ignore")
    def log_density(self, points: Matrix) -> Vector:
        sd = np.hypot(self.se, points[:, -1])
        values: Vector = (
            -np.log(sd) - ((points[:, :-1] @ self.design - self.estimate) / sd) ** 2 / 2
        )
        return values

    def expand(self, point: Vector) -> Expansion:
        x, tau = self.design, point[-1]
        precision = 1 / (self.se**2 + tau**2)
        pull = (self.estimate - point[:-1] @ x) * precision
        hessian = np.empty((len(point), len(point)))
        hessian[:-1, :-1] = -precision * np.outer(x, x)
        hessian[-1, :-1] = hessian[:-1, -1] = -2 * tau * precision * pull * x
        hessian[-1, -1] = pull**2 - precision + 2 * tau**2 * precision * (precision - 2 * pull**2)
        gradient = np.append(pull * x, tau * (pull**2 - precision))
        return Expansion(float(self.log_density(point[None])[0]), gradient, hessian)

    def normal_sums(self) -> NormalSums:
        *coefficients, spread = self.description.parameters
        factor = np.append(self.design, self.estimate)[None]
        return NormalSums(tuple(coefficients), [NormalBlock(factor, 1, {spread: 1.0}, self.se**2)])
