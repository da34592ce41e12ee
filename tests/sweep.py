"""`make sweep`: ordinary jobs against quadrature and closed forms. It exits with 1 if any is wrong.

A job is wrong if it fails, if a parameter's location, spread or tail is beyond its error, if it
warns with no cause, or if `auto` spends too long on plans that it does not use.
"""

import sys
import time
from collections import Counter
from typing import NamedTuple
from unittest import mock

import numpy as np
from scipy import special

from mcfusion_core.errors import FusionError
from mcfusion_core.methods import choice
from mcfusion_workers.runtime.startup import prepare
from support.harness import SIGMAS, fuse
from support.sweep_jobs import MAKERS

JOBS, DRAWS = 120, 3_000
MAX_UNUSED_SECONDS = 5.0
# Warnings that are true of these jobs.
EXPECTED = ("Consensus is right only if", "The studies differ by more than chance")


class Outcome(NamedTuple):
    name: str
    method: str
    guarantee: str
    score: float
    """The largest of any parameter's `scores`."""
    unused_seconds: float
    """CPU time in plans other than the one that ran."""
    faults: list[str]


def run_job(number: int) -> Outcome:
    turn, which = divmod(number, len(MAKERS))
    case = MAKERS[which](np.random.default_rng(number))
    asked, plans = case.methods[turn % len(case.methods)], []
    name = f"{MAKERS[which].__name__}, {asked}"

    def timed(method, plan):
        def call(problem):
            began = time.process_time()
            try:
                return plan(problem)
            finally:
                plans.append((method, time.process_time() - began))

        return call

    try:
        with mock.patch.dict(choice.METHODS, {k: timed(k, x) for k, x in choice.METHODS.items()}):
            summary, draws = fuse(
                *case.entries, **case.settings, method=asked, draws=DRAWS, seed=number
            )
    except FusionError as error:
        return Outcome(name, "none", "none", 0.0, 0.0, [str(error)])
    sizes = {x: _effective_size(summary.parameters[x]) for x in case.truth}
    score = np.max([worst_score(draws[x], cdf, sizes[x]) for x, cdf in case.truth.items()])
    faults = [line for line in summary.warnings if not line.startswith(EXPECTED)]
    faults += [f"off by {score:.1f} standard errors"] * (not score < SIGMAS)
    unused = sum(seconds for _, seconds in plans) - dict(plans).get(summary.method, 0.0)
    return Outcome(name, summary.method, summary.guarantee, score, unused, faults)


def scores(values, cdf, size):
    """Errors in location and in spread, and how far each tail stops short.

    For `size` independent draws from `cdf` each is standard normal, whatever the law's tails: the
    draws are first turned into normal scores. Moments of the draws themselves would be far from
    normal under a long tail, even with the true kurtosis in their standard error.
    """
    # The ends of a grid must not make a score infinite.
    below = cdf(values).clip(1e-12, 1 - 1e-12)
    z = special.ndtri(below)
    spread = special.ndtri(special.chdtr(size, size * (z**2).mean()))
    reach = special.ndtri(np.array([1 - below.min(), below.max()]) ** size)
    return np.array([z.mean() * size**0.5, spread, *-reach])


def worst_score(values, cdf, size):
    """Only a tail that is too short counts, since dependent draws outnumber their `size`."""
    location, spread, *tails = scores(values, cdf, size)
    return float(np.max([abs(location), abs(spread), *tails]))


def _effective_size(figures):
    """A fit to draws has an error of its own, as if it came from so many draws."""
    return 1 / (1 / figures.ess + ((figures.fit_error or 0) / figures.sd) ** 2)


def main(numbers) -> int:
    prepare()
    outcomes, wrong = [], 0
    for number in numbers:
        outcomes.append(one := run_job(number))
        slow = [f"{one.unused_seconds:.1f} s of unused plans"] * (
            one.unused_seconds > MAX_UNUSED_SECONDS
        )
        wrong += bool(one.faults + slow)
        figures = (
            f"{one.method:9} {one.guarantee:11} {one.score:4.1f} se {one.unused_seconds:4.1f} s"
        )
        print(f"{number:3} {one.name:32} {figures}", *one.faults, *slow, flush=True)
    print(
        f"{len(outcomes)} jobs, {wrong} wrong: {dict(Counter(x.guarantee for x in outcomes))}. "
        f"The largest error is {max(x.score for x in outcomes):.1f} standard errors. "
        f"auto spent at most {max(x.unused_seconds for x in outcomes):.1f} s on unused plans. "
        f"All took {time.process_time():.0f} s of CPU."
    )
    return int(wrong > 0)


if __name__ == "__main__":
    sys.exit(main([int(number) for number in sys.argv[1:]] or range(JOBS)))
