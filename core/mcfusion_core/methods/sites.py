"""`envelope` for a job with sites, which give no values of their log likelihoods.

The coordinator draws from the prior times the owners' published bounds, all by itself. Each owner
then flips a coin for each point, and a point with a yes from all of them is an exact draw.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from mcfusion_core.coins import stand_ins
from mcfusion_core.coins.bounds import upper_bound
from mcfusion_core.coins.envelopes import ConvexEnvelope, GroupsEnvelope, PublishedEnvelope
from mcfusion_core.coins.flipping import FlipCoins, FlipSeededCoins
from mcfusion_core.costs import Work
from mcfusion_core.errors import InvalidInput, Unsuitable, about
from mcfusion_core.methods import envelope
from mcfusion_core.model.problem import Problem
from mcfusion_core.numerics.arrays import Mask, Matrix
from mcfusion_core.numerics.bound_check import check_bounds
from mcfusion_core.runtime.events import Batch, Position
from mcfusion_core.runtime.sampler import Findings, Sampler, enough_for
from mcfusion_core.runtime.streams import Stream
from mcfusion_core.text import quoted

# Laplace's approximation predicts the acceptance rate, and a second batch would cost a round.
_MARGIN = 1.15
# Points times parameters: in one request, and formed at once.
_VALUES_A_ROUND, _VALUES_AT_ONCE = 2**21, 2**17
_PILOT_TRIES = 2_000


def plan(problem: Problem) -> Sampler:
    kind = envelope.kind_of(problem)
    if kind == "normal":
        sampler = envelope.plan(problem)
        sites = problem.specification.sites
        replies = problem.executor.ask(sites, envelope.SumSquares())
        for owner, (sums, _) in zip(sites, replies, strict=True):
            if set(sums.coefficients) <= set(problem.space.names) - _latents(problem, owner):
                stand_in = stand_ins.from_sums(problem.descriptions[owner], sums)
                problem.executor.hold(owner, stand_in)
        return sampler
    with about("the product", "sub_posteriors"):
        return _Coins(problem, (GroupsEnvelope if kind == "groups" else ConvexEnvelope)(problem))


def _latents(problem: Problem, owner: int) -> set[str]:
    return {name for name, role in problem.descriptions[owner].roles.items() if role == "latent"}


class _Coins(Sampler):
    guarantee = "exact"

    def __init__(self, problem: Problem, published: PublishedEnvelope) -> None:
        self.problem, self.envelope, draws = problem, published, problem.job.draws
        self.knots = dict(zip(problem.product.remote_factors, published.knots, strict=True))
        self.sites = problem.specification.sites
        for owner in self.sites:
            one, knots = problem.descriptions[owner], self.knots[owner]
            problem.executor.hold(owner, stand_ins.from_knots(one, knots, published.bend))
        tries, d = _MARGIN * enough_for(draws) / published.rate, problem.space.dimension
        bounds = Work(values=40 + 10 * d, products=16 * d * d) * len(self.knots)
        shards = problem.work([owner for owner in self.knots if owner not in self.sites])
        self.seconds = ((bounds + shards) * tries).seconds
        self.findings = Findings({"expected_acceptance": published.rate}, [*published.assumptions])
        pilot = self._thinned(_PILOT_TRIES, problem.stream.at("pilot"))
        self._check_budget(tries * len(pilot) / _PILOT_TRIES)

    def batches(self, position: Position) -> Iterator[Batch]:
        """One at a time, since each costs the sites a round."""
        while True:
            counts, rate = position.counts, self.envelope.rate
            # The forecast counts for as much as one draw.
            rate = (position.draws + 1) / (counts.get("_tries", 0) + 1 / rate)
            tries = _MARGIN * enough_for(self.problem.job.draws - position.draws) / rate
            stream = self.problem.stream.at("batch", position.batches)
            yield (batch := self._batch(math.ceil(tries), stream, counts.get("data_passes", 0)))
            position = position.after(batch)

    def conclude(self, position: Position) -> Findings:
        findings = envelope.rejection_evidence(self.problem, self.envelope.log_mass, position)
        points = position.counts["data_passes"]
        findings.diagnostics["site_points"] = points
        findings.diagnostics["site_acceptance"] = position.counts["accepted"] / points
        return findings

    def _batch(self, wanted: int, stream: Stream, spent: int) -> Batch:
        d, pieces, tries, passed = self.problem.space.dimension, [], 0, 0
        while tries < wanted and passed * d < _VALUES_A_ROUND:
            count = min(wanted - tries, max(1, _VALUES_AT_ONCE // d))
            pieces.append(self._thinned(count, stream.at("tries", tries)))
            tries, passed = tries + count, passed + len(pieces[-1])
        # A mixture's points come knot by knot, and the job may keep only the first draws.
        points = stream.at("order").generator().permutation(np.concatenate(pieces))
        points = points[self._coins_of_shards(points, stream)]
        self._check_budget(spent + len(points))
        draws = points[self._coins_of_sites(points)]
        counts = {"proposals": tries, "rho_accepted": passed, "accepted": len(draws)}
        counts |= {"data_passes": len(points), "_tries": tries, "_kept": len(draws)}
        return Batch(self.envelope.unconstrained(draws), counts)

    def _thinned(self, tries: int, stream: Stream) -> Matrix:
        """Draws from the prior times the published bounds."""
        generator, height = stream.generator(), self.envelope.log_mass
        points, limits = self.envelope.propose(tries, generator)
        bounds = np.sum([upper_bound(knots, points) for knots in self.knots.values()], axis=0)

        def where(row: int) -> str:
            return self.problem.space.show(self.envelope.unconstrained(points[[row]]))

        check_bounds(bounds - height, -np.inf, limits - height, where, height)
        kept: Matrix = points[bounds > limits - generator.standard_exponential(len(points))]
        return kept

    def _coins_of_shards(self, points: Matrix, stream: Stream) -> Mask:
        """They go first, so that the sites are sent fewer points."""
        questions = [
            (owner, FlipSeededCoins(knots, points, stream.at("coins", owner)))
            for owner, knots in self.knots.items()
            if owner not in self.sites
        ]
        return _all_yes(self.problem.executor.exchange(questions), len(points))

    def _coins_of_sites(self, points: Matrix) -> Mask:
        sites = self.sites if len(points) else []
        centres = [knot.request for knot in self.envelope.knots[0]]
        replies = self.problem.executor.ask(sites, FlipCoins(centres, points))
        for owner, coins in zip(sites, replies, strict=True):
            if len(coins) != len(points):
                raise InvalidInput(
                    f"{quoted(self.problem.descriptions[owner].name)} sent {len(coins):,} coins "
                    f"for {len(points):,} points; have it answer again",
                    "sub_posteriors",
                )
        return _all_yes(replies, len(points))

    def _check_budget(self, points: float) -> None:
        if points > (budget := self.problem.job.site_points):
            raise Unsuitable(
                f"the sites would have to flip coins for about {points:,.0f} points, and the study "
                f"allows {budget:,}; in a new study, raise this or simplify the model",
                "site_budget.points",
            )


def _all_yes(replies: list[Mask], points: int) -> Mask:
    everyone: Mask = np.all([np.ones(points, bool), *replies], axis=0)
    return everyone
