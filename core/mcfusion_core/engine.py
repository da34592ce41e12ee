"""One job from loaded sub-posteriors to its last draw, as a stream of events."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import replace
from importlib import import_module

import numpy as np

from mcfusion_core.analyses import group_effects
from mcfusion_core.analyses.describe import table_one
from mcfusion_core.checks import silenced
from mcfusion_core.errors import FusionError
from mcfusion_core.imputations.copies import assemble_copies, reported_problem
from mcfusion_core.imputations.mixture import choose_for_each
from mcfusion_core.imputations.review import MixtureReviewer
from mcfusion_core.job.schema import Job
from mcfusion_core.job.title import title_of
from mcfusion_core.methods.choice import Choice, choose
from mcfusion_core.model.assembly import assemble
from mcfusion_core.model.columns import ReportedColumns
from mcfusion_core.model.problem import Problem
from mcfusion_core.model.specification import Specification
from mcfusion_core.numerics.arrays import Matrix
from mcfusion_core.numerics.compiling import load_kernels
from mcfusion_core.results.document import Plan, SubPosteriorSummary
from mcfusion_core.results.labels import labels_of, unused_labels
from mcfusion_core.reviews import Reviewer, check_analyses, find_analyses
from mcfusion_core.runtime.events import Batch, Described, Event, Finished, Planned, Position
from mcfusion_core.runtime.executor import Executor
from mcfusion_core.runtime.rounds import counted
from mcfusion_core.runtime.sampler import Sampler, distinct, weakest

_ROUNDS = "_rounds"


def warm_up() -> None:
    """Load the kernels of every module imported so far, so that no job has to."""
    find_analyses()
    load_kernels()
    # SymPy would import this at its first sum.
    import_module("sympy.tensor.tensor")
    # Freeing one large block teaches glibc to keep such memory, so batches do not fault it in anew.
    np.empty(31 * 2**20, dtype=np.uint8)


Load = Callable[[Job, Executor], Specification]
"""Gives each sub-posterior an owner, which reads its data."""


def check(job: Job, executor: Executor, load: Load) -> Plan:
    """Everything short of sampling."""
    (*_, plan), rounds = counted(_prepare, job, executor, load)
    return _with_rounds(plan, rounds)


def describe(job: Job, executor: Executor, load: Load) -> Described:
    """Table 1 alone. The job must ask for it."""
    specification = load(job, executor)
    owners = specification.descriptions.values()
    notes = [*(line for one in owners for line in one.notes), *specification.notes]
    warnings, silences = silenced(distinct(specification.warnings), job.silence)
    table = table_one(job, executor, specification)
    return Described(table, distinct([*notes, *silences]), warnings)


def run(
    job: Job,
    executor: Executor,
    load: Load,
    position: Position,
    carries_on: Callable[[Plan, Iterator[Batch]], bool] = lambda plan, batches: True,
    stored: Matrix | None = None,
) -> Generator[Event, None, None]:
    """Plans afresh, which gives the same plan each time, and carries on from `position`.

    `carries_on` gets the plan and its batches from the first. If it says no, the job starts again.
    `stored` has some of the first draws before `position`, which then need not be made again.
    """
    (problem, columns, sampler, plan), planning = counted(_prepare, job, executor, load)
    with closing(_batches(problem, sampler, Position(), job.draws)) as opening:
        if not carries_on(plan, (_reported(columns, batch) for batch in opening)):
            position = Position()
    plan = _with_rounds(plan, planning)
    is_mixture = problem.specification.copy_count > 1
    reviewer = (MixtureReviewer if is_mixture else Reviewer)(problem, columns, sampler, plan)
    missing = min(position.draws, reviewer.draws_wanted)
    # Latent parameters are never stored.
    if stored is not None and 0 < missing <= len(stored) and columns.shared == columns.sampled:
        reviewer.keep(stored[:missing, : len(columns.sampled)])
        missing = 0
    yield Planned(reviewer.plan_at(position))
    for batch in _batches(problem, sampler, position, job.draws):
        reported = _reported(columns, batch)
        position = position.after(reported)
        yield replace(reported, outline=reviewer.follow(batch.draws, position))
    first_draws = None
    if missing:
        # The analyses must see the same draws as if the job had never stopped.
        again = _batches(problem, sampler, Position(), min(job.draws, reviewer.draws_wanted))
        first_draws = np.concatenate([batch.draws for batch in again])
    plan, reviewing = counted(reviewer.conclude, position, first_draws)
    yield Finished(_with_rounds(plan, planning + position.counts.get(_ROUNDS, 0) + reviewing))


def _prepare(
    job: Job, executor: Executor, load: Load
) -> tuple[Problem, ReportedColumns, Sampler, Plan]:
    specification = load(job, executor)
    copies = assemble_copies(job, executor, specification) if specification.copy_count > 1 else []
    problem = reported_problem(job, copies) if copies else assemble(job, executor, specification)
    check_analyses(problem)
    as_columns = problem.specification.group_effects == "draws"
    effects = group_effects.EffectColumns(problem) if as_columns else None
    columns = ReportedColumns.of(problem, effects)
    choice = choose_for_each(copies) if copies else choose(problem)
    plan = _plan(problem, columns, choice)
    plan.predicted_seconds += (
        problem.fixed_seconds
        + choice.sampler.planning_seconds
        + group_effects.work(problem).seconds
    )
    return problem, columns, choice.sampler, plan


def _with_rounds(plan: Plan, rounds: int) -> Plan:
    return plan.model_copy(update={"diagnostics": plan.diagnostics | {"rounds": rounds}})


def _charged(batch: Batch, rounds: int) -> Batch:
    """A batch counts its own rounds, so that a job that is resumed reports the same number."""
    total = batch.counts.get(_ROUNDS, 0) + rounds
    return replace(batch, counts={**batch.counts, _ROUNDS: total}) if total else batch


def _reported(columns: ReportedColumns, batch: Batch) -> Batch:
    draws, rounds = counted(columns.at, batch.draws)
    return _charged(replace(batch, draws=draws), rounds)


def _batches(
    problem: Problem, sampler: Sampler, position: Position, draws: int
) -> Generator[Batch, None, None]:
    """On the user's scale, until there are this many draws in all."""
    missing = draws - position.draws
    with closing(sampler.batches(position)) as batches:  # type: ignore[type-var]
        while missing > 0:
            batch = _charged(*counted(batches.__next__))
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
    specification, shared = problem.specification, set(columns.shared)
    identity = (
        (choice.method, problem.stream, space),
        [(one.name, one.size, one.digest) for one in descriptions],
        *problem.job.derived.items(),
        *columns.effects,
    )
    notes = (line for one in descriptions for line in one.notes)
    found = (line for one in descriptions for line in one.warnings)
    warnings, silences = silenced(
        distinct([*found, *specification.warnings, *problem.warnings]), problem.job.silence
    )
    plan = Plan(
        name=title_of(problem.job),
        model="; ".join(distinct(specification.titles)) or None,
        method=choice.method,
        guarantee=weakest([sampler.guarantee, *(one.best_guarantee for one in descriptions)]),
        seed=problem.stream.seed,
        reason=choice.reason,
        assumptions=distinct(line for one in descriptions for line in one.assumptions),
        notes=distinct([*notes, *specification.notes, *problem.notes, *silences]),
        warnings=[*warnings, *unused_labels(problem.job, columns.names)],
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
        ratios=specification.ratios,
        labels=labels_of(problem.job),
        predictors=specification.predictors,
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
    return sampler.findings.added_to(plan)
