"""One job from loaded sub-posteriors to its last draw, as a stream of events."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from mcfusion_core.errors import FusionError
from mcfusion_core.influence.estimate import estimate_influence
from mcfusion_core.job.schema import Job
from mcfusion_core.job.title import title_of
from mcfusion_core.meta.summaries import StudySummaries
from mcfusion_core.methods.choice import Choice, choose
from mcfusion_core.mixed.group_summaries import GroupEffects
from mcfusion_core.model.agreement import compare_sub_posteriors
from mcfusion_core.model.assembly import assemble
from mcfusion_core.model.capabilities import FittedToDraws
from mcfusion_core.model.columns import ReportedColumns
from mcfusion_core.model.fit_error import fit_errors
from mcfusion_core.model.heterogeneity import heterogeneity_warnings
from mcfusion_core.model.problem import Problem
from mcfusion_core.numerics.arrays import Matrix
from mcfusion_core.numerics.compiling import load_kernels
from mcfusion_core.results.document import Plan, SubPosteriorSummary
from mcfusion_core.runtime.events import Batch, Event, Finished, Planned, Position
from mcfusion_core.runtime.executor import Executor, Task
from mcfusion_core.runtime.sampler import Findings, Sampler, weakest

# How many of the draws the sub-posteriors are compared with.
_REVIEWED = 2_000


def warm_up() -> None:
    """Pay for imports and compiling now, so that no job does."""
    # These are otherwise imported only when a job needs them.
    import_module("mcfusion_core.glm.set_sums")
    import_module("mcfusion_core.mixed.likelihood")
    load_kernels()
    # Freeing one large block teaches glibc to keep such memory, so batches do not fault it in anew.
    np.empty(31 * 2**20, dtype=np.uint8)


def check(job: Job, executor: Executor) -> Plan:
    """Everything short of sampling."""
    return _prepare(job, executor).plan


def run(
    job: Job,
    executor: Executor,
    position: Position,
    carries_on: Callable[[Plan, Iterator[Batch]], bool] = lambda plan, batches: True,
) -> Generator[Event, None, None]:
    """Plans afresh, which gives the same plan each time, and carries on from `position`.

    `carries_on` gets the plan and its batches from the first. If it says no, the job starts again.
    """
    problem, groups, columns, choice, plan = _prepare(job, executor)
    with closing(_batches(problem, choice.sampler, Position(), job.draws)) as opening:
        if not carries_on(plan, (replace(one, draws=columns.at(one.draws)) for one in opening)):
            position = Position()
    yield Planned(_so_far(plan, columns, choice.sampler.interim(position)))
    reviewed, early = np.empty((0, problem.space.dimension)), None
    studies = StudySummaries(problem)
    summarised = max(groups.draws_wanted, studies.draws_wanted)
    wanted = max(_REVIEWED, summarised)
    for batch in _batches(problem, choice.sampler, position, job.draws):
        if len(reviewed) < wanted:
            reviewed = np.concatenate([reviewed, batch.draws[: wanted - len(reviewed)]])
        position = position.after(batch)
        outline = None
        if findings := choice.sampler.interim(position):
            outline = _so_far(early or plan, columns, findings)
        if early is None and len(reviewed) >= _REVIEWED // 10 and position.draws < job.draws / 3:
            # A job with far to go may be stopped, and must not lose these warnings.
            early = _with(plan, _reviews(problem, columns, choice.sampler, reviewed))
            outline = _so_far(early, columns, findings) if early != plan else outline
        yield replace(batch, draws=columns.at(batch.draws), outline=outline)
    if len(reviewed) < (few := min(job.draws, max(_REVIEWED // 10, summarised))):
        # The job was resumed at its very end, so its first draws are made again.
        reviewed = np.concatenate(
            [x.draws for x in _batches(problem, choice.sampler, Position(), few)]
        )
    plan = _so_far(plan, columns, choice.sampler.conclude(position))
    plan.groups = groups.summaries(reviewed, columns.shared, plan.ess, job.draws)
    plan.meta_analysis = studies.of(reviewed, plan.ess)
    reviewed = reviewed[:_REVIEWED]
    plan = _with_each_alone_and_left_out(plan, problem, choice.sampler, reviewed)
    yield Finished(_with(plan, _reviews(problem, columns, choice.sampler, reviewed)))


class _Prepared(NamedTuple):
    problem: Problem
    groups: GroupEffects
    columns: ReportedColumns
    choice: Choice
    plan: Plan


def _prepare(job: Job, executor: Executor) -> _Prepared:
    problem = assemble(job, executor)
    groups = GroupEffects(problem)
    columns = ReportedColumns.of(problem, groups if groups.as_columns else None)
    choice = choose(problem)
    plan = _plan(problem, columns, choice)
    return _Prepared(problem, groups, columns, choice, plan)


def _so_far(plan: Plan, columns: ReportedColumns, findings: Findings | None) -> Plan:
    if findings is None:
        return plan
    return _with(plan, replace(findings, ess=columns.effective_sizes(findings.ess)))


def _batches(
    problem: Problem, sampler: Sampler, position: Position, draws: int
) -> Generator[Batch, None, None]:
    """On the user's scale, until there are this many draws in all."""
    missing = draws - position.draws
    with closing(sampler.batches(position)) as batches:  # type: ignore[type-var]
        while missing > 0:
            batch = next(batches)
            yield replace(batch, draws=_on_users_scale(problem, batch.draws[:missing]))
            missing -= len(batch.draws)


def _on_users_scale(problem: Problem, z: Matrix) -> Matrix:
    x = problem.space.constrain(z)
    if not np.isfinite(x).all():
        name = problem.space.names[np.isfinite(x).all(0).argmin()]
        raise FusionError(f"a draw of {name} is beyond floating point; fuse its logarithm instead")
    if problem.space.bounded and len(z) > 2:
        problem.space.check_resolution(z)
    return x


def _plan(problem: Problem, columns: ReportedColumns, choice: Choice) -> Plan:
    space, descriptions, sampler = problem.space, problem.descriptions, choice.sampler
    shared = set(columns.shared)
    identity = (
        (choice.method, problem.stream, space),
        [(one.name, one.size, one.digest) for one in descriptions],
        *problem.job.derived.items(),
        *columns.effects,
    )
    plan = Plan(
        name=title_of(problem.job),
        model="; ".join(_once(one.model for one in descriptions if one.model)) or None,
        method=choice.method,
        guarantee=weakest([sampler.guarantee, *(one.best_guarantee for one in descriptions)]),
        seed=problem.stream.seed,
        reason=choice.reason,
        assumptions=_once(line for one in descriptions for line in one.assumptions),
        notes=_once([*(line for one in descriptions for line in one.notes), *problem.notes]),
        warnings=_once([*(x for one in descriptions for x in one.warnings), *problem.warnings]),
        sub_posteriors=[
            SubPosteriorSummary(
                name=one.name,
                kind=one.kind,
                parameters=[name for name in one.parameters if name in shared],
                roles={name: role for name, role in one.roles.items() if name in shared},
                rows=one.rows,
            )
            for one in descriptions
        ],
        derived=problem.job.derived,
        ratios={name: ratio for one in descriptions for name, ratio in one.ratios.items()},
        predictors=[dict(one.predictor) for one in descriptions if one.predictor],
        names=columns.names,
        bounds={
            name: (lower if lower > -math.inf else None, upper if upper < math.inf else None)
            for name, (lower, upper) in zip(space.names, space.bounds, strict=True)
            if name in shared
        },
        predicted_seconds=sampler.seconds,
        fingerprint=hashlib.sha256(repr(identity).encode()).hexdigest(),
    )
    if problem.job.T and "T" not in sampler.findings.diagnostics:
        plan.warnings.append(f"T was not used, since {choice.method} ran no bridges.")
    return _with(plan, sampler.findings)


def _with(plan: Plan, findings: Findings) -> Plan:
    update: dict[str, Any] = {
        "diagnostics": plan.diagnostics | findings.diagnostics,
        "assumptions": _once(plan.assumptions + findings.assumptions),
        "notes": _once(plan.notes + findings.notes),
        "warnings": _once(plan.warnings + findings.warnings),
        "ess": plan.ess | findings.ess,
        "fit_error": plan.fit_error | findings.fit_error,
    }
    if findings.log_z:
        figures = dict(zip(("log_z", "log_z_se"), findings.log_z, strict=True))
        update["agreement"] = plan.agreement.model_copy(update=figures)
    return plan.model_copy(update=update)


def _with_each_alone_and_left_out(
    plan: Plan, problem: Problem, sampler: Sampler, draws: Matrix
) -> Plan:
    """Adds what each sub-posterior says by itself, and what the others say without it."""
    centre = np.median(draws, axis=0)
    plan, expansions = compare_sub_posteriors(plan, problem, centre)
    plan.influence = estimate_influence(plan, problem, sampler.guarantee, draws, centre, expansions)
    return _with(plan, Findings(warnings=heterogeneity_warnings(problem, centre, expansions)))


def _reviews(
    problem: Problem, columns: ReportedColumns, sampler: Sampler, draws: Matrix
) -> Findings:
    """What the sub-posteriors that were fitted to draws make of the answer."""
    tasks = [
        Task(owner, _review, owner, draws[:, problem.space.columns(one.parameters)])
        for owner, one in enumerate(problem.descriptions)
        if one.can(FittedToDraws)
    ]
    warnings = [line for lines in problem.executor.run(tasks) for line in lines]
    # A method with a bias of its own does not draw from the product of the fits.
    if not tasks or sampler.guarantee == "approximate":
        return Findings(warnings=warnings)
    errors = fit_errors(problem, draws, columns.names, columns.at(draws))
    return replace(errors, warnings=warnings + errors.warnings)


def _review(executor: Executor, owner: int, draws: Matrix) -> list[str]:
    return executor.owned(owner, FittedToDraws).review(draws)


def _once(lines: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(lines))
