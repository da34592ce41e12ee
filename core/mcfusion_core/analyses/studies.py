"""A new study's effect, I² and each study's own effect, from draws of the shared parameters."""

from __future__ import annotations

import numpy as np

from mcfusion_core.analyses.group_effects import DrawEffects
from mcfusion_core.fit import Additions, Fit
from mcfusion_core.groups.rows import HasGroups
from mcfusion_core.model.problem import Problem
from mcfusion_core.model.subposterior import StudyFigures
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.results.document import MetaAnalysis, ParameterSummary, StudyEffect
from mcfusion_core.results.summary import summarise_columns
from mcfusion_core.runtime.streams import Stream

# Draws for the summaries: as many as this many values allow, between these limits.
_FEWEST, _MOST, _VALUES = 1_000, 20_000, 5e6


def draws_wanted(problem: Problem) -> int:
    studies = problem.specification.studies
    return int(np.clip(_VALUES / len(studies), _FEWEST, _MOST)) if studies else 0


def analyse(fit: Fit) -> Additions:
    problem, space, total = fit.problem, fit.problem.space, fit.problem.job.draws
    if not (studies := list(problem.specification.studies.values())):
        return {}
    points = fit.first_draws[: draws_wanted(problem)]
    share = min(fit.plan.ess.values(), default=total) / total
    names, spread = list(studies[0].design), studies[0].spread
    design = np.array([list(study.design.values()) for study in studies])
    beta = points[:, space.columns(names)]
    tau = points[:, space.names.index(spread)] if spread else np.zeros(len(points))
    variances = np.array([study.se**2 if study.informative else np.inf for study in studies])
    weights = 1 / (variances + np.median(tau) ** 2)
    centre = design.mean(axis=0)
    centre[np.abs(centre) < 1e-12 * np.abs(design).max(axis=0)] = 0.0  # A centred column.
    average = beta @ centre
    fitted = _summaries(beta @ design.T, share) if len(names) > 1 else None
    shrunken = _summaries(_effects(problem, points, beta, tau), share) if spread else None
    result = MetaAnalysis(
        parameter=names[0],
        moderators=dict(zip(names[1:], centre[1:].tolist(), strict=True)),
        average=_summaries(average[:, None], share)[0],
        studies=[
            StudyEffect(
                name=problem.descriptions[owner].name,
                estimate=study.estimate if study.informative else None,
                se=study.se if study.informative else None,
                weight=weights[row] / weights.sum() if study.informative else 0.0,
                fitted=fitted[row] if fitted else None,
                shrunken=shrunken[row] if shrunken else None,
            )
            for row, (owner, study) in enumerate(problem.specification.studies.items())
        ],
    )
    if spread:
        noise = problem.stream.at("new study").generator().standard_normal(len(points))
        (result.prediction,) = _summaries((average + tau * noise)[:, None], share)
        if typical := _typical_variance(design, variances):
            (result.i_squared,) = _summaries((tau**2 / (tau**2 + typical))[:, None], share)
    return {"meta_analysis": result}


def _effects(problem: Problem, points: Matrix, beta: Matrix, tau: Vector) -> Matrix:
    """One draw of each study's true effect for each point: shape (n, studies)."""
    studies, stream = problem.specification.studies, problem.stream.at("study effects")
    owners = [owner for owner in studies if problem.descriptions[owner].can(HasGroups)]
    questions = [(x, DrawEffects(problem.space.names, points, stream.at(x))) for x in owners]
    drawn = dict(zip(owners, problem.executor.exchange(questions), strict=True))
    columns = []
    for owner, study in studies.items():
        mean = beta @ np.array(list(study.design.values()))
        if owner in drawn and study.informative:
            columns.append(mean + drawn[owner].draws[:, 0])
        else:
            columns.append(_normal_effects(study, mean, tau, stream.at(owner)))
    return np.column_stack(columns)


def _normal_effects(study: StudyFigures, mean: Vector, tau: Vector, stream: Stream) -> Vector:
    kept = (study.se / np.hypot(study.se, tau)) ** 2 if study.informative else 1.0
    noise = stream.generator().standard_normal(len(mean))
    effects: Vector = kept * mean + (1 - kept) * study.estimate + tau * np.sqrt(kept) * noise
    return effects


def _typical_variance(design: Matrix, variances: Vector) -> float | None:
    """Higgins and Thompson's, (k − p) / tr P, where tr P sums the weights less their leverages."""
    weights = 1 / variances
    weighted = design * np.sqrt(weights)[:, None]
    weighted /= np.linalg.norm(weighted, axis=0) + 1e-300
    vectors, values, _ = np.linalg.svd(weighted, full_matrices=False)
    basis = vectors[:, values > 1e-10]
    df, trace = np.count_nonzero(weights) - basis.shape[1], weights @ (1 - (basis**2).sum(axis=1))
    return float(df / trace) if df > 0 and trace > 0 else None


def _summaries(draws: Matrix, share: float) -> list[ParameterSummary]:
    """Of each column. Their effective sample size is this share of their number."""
    names = [str(column) for column in range(draws.shape[1])]
    ess = dict.fromkeys(names, share * len(draws))
    return list(summarise_columns(lambda: [draws], names, ess)[1].values())
