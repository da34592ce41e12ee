"""One approved study at a site: its rows, what it has answered, and the guard on each request."""

from __future__ import annotations

import hashlib
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, cast

import numpy as np

from mcfusion.site.normal_sums import sums_for_release
from mcfusion.site.requests import KINDS, Kind
from mcfusion.site.rules import Refused
from mcfusion.site.shard import SiteShard
from mcfusion.site.terms import Terms
from mcfusion.site.typed import TypedSiteShard
from mcfusion.site.values import Values
from mcfusion_core.analyses.describe.site_figures import DescribeRows
from mcfusion_core.analyses.group_effects import SummariseEffects
from mcfusion_core.coins.bounds import BoundLoss, FitAlone, Knot, LossBound, OwnFit
from mcfusion_core.coins.flipping import FlipCoins, KeepsCoinsSecret, flip
from mcfusion_core.coins.values import FitRoughly, RoundValues
from mcfusion_core.glm.row_blocks import SiteRequest
from mcfusion_core.job.analyses import Describe
from mcfusion_core.methods.envelope import SumSquares
from mcfusion_core.model.subposterior import BaseSubPosterior
from mcfusion_core.numerics.arrays import Mask
from mcfusion_core.results.document import GroupEffect
from mcfusion_core.runtime.requests import Request, answer
from mcfusion_core.text import listed, quoted
from mcfusion_workers.io.tables import Source, open_table
from mcfusion_workers.kinds.likelihood.owner import BuildTypedLikelihood
from mcfusion_workers.kinds.regression.messages import (
    BuildLikelihood,
    CountBins,
    EncodeRows,
    ModelText,
    SummariseColumn,
    TakeCensus,
)
from mcfusion_workers.kinds.shards.messages import Columns, Piece, ReadHeader
from mcfusion_workers.sites.messages import Item
from mcfusion_workers.sites.study import digest

# These change the shard, and so are answered again when a study is taken up.
_LOADING = (
    TakeCensus,
    SummariseColumn,
    CountBins,
    EncodeRows,
    BuildLikelihood,
    BuildTypedLikelihood,
)
_MOST_RADII = 8
_CURVATURE = "the curvature at a point that was asked about"


class Session(KeepsCoinsSecret):
    """After a refusal it must be thrown away, since it may have taken half a step."""

    def __init__(self, terms: Terms, source: Source, secret: Callable[[str], bytes]) -> None:
        self.terms, self._policy, self._secret = terms, terms.policy, secret
        piece = Piece(self._policy.site, site=self._policy.site)
        salt = secret(f"groups {terms.study.id}")
        self.shard: SiteShard | TypedSiteShard = (
            TypedSiteShard(source, piece, policy=self._policy)
            if terms.entry.kind == "likelihood"
            else SiteShard(source, piece, policy=self._policy, salt=salt)
        )
        self._answers: dict[str, Item] = {}
        self._asked: Counter[Kind] = Counter()
        self._points = 0

    def answer(self, question: Item) -> Item:
        """A question that was answered before gets the same answer, and costs nothing."""
        if question.digest not in self._answers:
            request = self._admit(question)
            self._answers[question.digest] = Item.answering(request, self._reply(request))
        return self._answers[question.digest]

    def recall(self, questions: Sequence[Item], answers: Sequence[Item]) -> None:
        """Of an earlier round."""
        for question, given in zip(questions, answers, strict=True):
            if question.digest not in self._answers:
                if isinstance(request := self._admit(question), _LOADING):
                    self._reply(request)
                self._answers[question.digest] = given
        self.shard.for_operator.clear()

    def _admit(self, question: Item) -> Request[Any, Any]:
        kind, allowance = KINDS.get(question.request), self.terms.allowance
        if kind is None or kind not in allowance:
            raise Refused(
                "study", f"the study does not allow the request {quoted(question.request)}"
            )
        request = question.as_request(kind)
        self._asked[kind] += 1
        self._points += len(request.points) if isinstance(request, FlipCoins | RoundValues) else 0
        if self._asked[kind] > allowance[kind]:
            raise Refused(
                "budget", f"it answers `{kind.__name__}` at most {allowance[kind]:d} times"
            )
        if self._points > (most := self.terms.study.points):
            raise Refused("budget", f"the study was approved for {most:,} points")
        return request

    def _reply(self, request: Request[Any, Any]) -> object:
        ordinary = partial(answer, self.shard, request)
        match request:
            case ReadHeader():
                return self.terms.listed_columns
            case TakeCensus():
                self._check_text(request.text)
            case BuildTypedLikelihood():
                if replace(request.text, index=0) != self.terms.typed:
                    raise Refused("study", "the model is not the approved one")
                self._check_columns(request.text.columns)
            case FitRoughly() | RoundValues():
                return request.answer(self._values)
            case FitAlone():
                return self._fit_alone()
            case BoundLoss():
                return self._bound(request)
            case FlipCoins():
                return request.answer(self)
            case SumSquares():
                sums, sampled = ordinary()
                return sums_for_release(sums, self._regression), sampled
            case SummariseEffects():
                return self._effects(request)
            case DescribeRows():
                self._check_description(request)
            case SiteRequest():
                self._check_analysis(request)
        return ordinary()

    def _check_description(self, request: DescribeRows) -> None:
        """It needs no draws, but only rows that have passed the checks of their model."""
        if not self._asked[EncodeRows]:
            raise Refused("study", "the model has not been agreed yet")
        if self.terms.study.analyses.describe != Describe(by=request.by):
            raise Refused("study", "`DescribeRows` is not of the approved analyses")

    def _check_analysis(self, request: SiteRequest[Any]) -> None:
        """Its draws must be a posterior's, since sums at far-off points could isolate a row."""
        if not request.fits(self.terms.study.analyses):
            raise Refused("study", f"`{type(request).__name__}` is not of the approved analyses")
        likelihood, shard = self._likelihood, self._regression
        names = likelihood.description.parameters
        points = np.column_stack([request.draws.values[name] for name in names])
        with np.errstate(all="ignore"):
            values = likelihood.log_density(points)
        # A site that differs from the rest has a slope at the joint answer, of up to about √rows.
        if not np.ptp(values) < 50 + 10 * (len(names) + np.sqrt(shard.total_weight)):
            raise Refused("study", "the draws lie too far apart to be those of a joint fit")
        shard.check_fit(np.median(points, axis=0))

    @property
    def _likelihood(self) -> BaseSubPosterior:
        if self.shard.likelihood is None:
            raise Refused("study", "the model has not been agreed yet")
        return cast(BaseSubPosterior, self.shard.likelihood)

    @cached_property
    def _values(self) -> Values:
        key = self._secret(f"values {self.terms.study.id}")
        return Values(self._likelihood, self.shard, self._policy, key)

    @property
    def _regression(self) -> SiteShard:
        """Only a regression's study allows the requests that need it."""
        assert isinstance(self.shard, SiteShard)
        return self.shard

    def _check_text(self, text: ModelText) -> None:
        terms = self.terms
        assert terms.entry.kind == "regression"
        if text != ModelText.of(text.index, terms.entry, text.header):
            raise Refused("study", "the model is not the approved one")
        if text.header and not {*text.header} <= {*terms.listed_columns}:
            raise Refused("columns", "`.` stands only for columns that the policy lists")
        self._check_columns(text.columns)

    def _check_columns(self, columns: Columns) -> None:
        table = open_table(self.shard.source, columns.stored)
        if absent := [name for name in columns.stored if not table.has(name)]:
            raise Refused("table", f"its table has no column {listed(absent)}")
        # A table's own column of that name would be read in place of the site's name.
        self.terms.check_offered([name for name in columns.names.values() if table.has(name)])

    def _fit_alone(self) -> OwnFit:
        """The last of Newton's steps that passes. Nearly separated rows may fail at their mode."""
        leverage, steps = self._regression.leverage, [*FitAlone.steps(self._likelihood)]
        for fit in reversed(steps[1:]):
            if leverage.allows(self._regression.curvatures(fit.point)):
                return fit
        leverage.check(
            "the curvature at its own estimate", self._regression.curvatures(steps[0].point)
        )
        return steps[0]

    def _bound(self, request: BoundLoss) -> LossBound | None:
        likelihood, frame, radii = self._likelihood, request.frame, request.radii
        point = frame.origin[request.coefficients(likelihood)]
        self._regression.leverage.check(_CURVATURE, self._regression.curvatures(point))
        if len(radii) > _MOST_RADII or (radii <= 0).any():
            raise Refused("study", f"it gives bounds at up to {_MOST_RADII} positive radii")
        return request.answer(likelihood)

    def flip_coins(self, request: FlipCoins) -> Mask:
        knots, asked = [], [Item.asking(centre).digest for centre in request.centres]
        for centre, given in zip(request.centres, map(self._answers.get, asked), strict=True):
            if not (given and len(centre.radii) and (bound := given.as_reply(BoundLoss))):
                raise Refused("study", "coins are flipped only against bounds that it has sent")
            knots.append(Knot(centre, bound))
        points = hashlib.sha256(request.points.tobytes()).hexdigest()
        seed = self._secret(f"coins {self.terms.study.id} {digest(asked)} {points}")
        generator = np.random.default_rng(int.from_bytes(seed))
        return flip(self._likelihood, knots, request.points, generator)

    def _effects(self, request: SummariseEffects) -> list[tuple[int, GroupEffect]]:
        points = request.points[:, request.columns(self._likelihood)]
        if self.terms.study.values:
            self._values.choose_quadrature(points)
        shard = self._regression
        dominated = shard.dominated_groups(points)
        return [
            (rank, effect)
            for rank, effect in answer(shard, request)
            if shard.may_show(effect.factor, effect.level)
            and (effect.factor, effect.level) not in dominated
        ]
