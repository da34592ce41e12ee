"""The requests that a site answers, and in plain words what leaves. It refuses the rest."""

from __future__ import annotations

from typing import Any, NamedTuple

from mcfusion_core.analyses.describe.site_figures import DescribeRows
from mcfusion_core.analyses.group_effects import SummariseEffects
from mcfusion_core.coins.bounds import BoundLoss, FitAlone
from mcfusion_core.coins.flipping import FlipCoins
from mcfusion_core.coins.values import FitRoughly, RoundValues
from mcfusion_core.glm.row_blocks import SiteRequest
from mcfusion_core.methods.envelope import SumSquares
from mcfusion_core.reviews import find_analyses
from mcfusion_core.runtime.requests import REQUESTS, Request
from mcfusion_workers.kinds.likelihood.owner import BuildTypedLikelihood
from mcfusion_workers.kinds.regression.messages import (
    BuildLikelihood,
    CountBins,
    EncodeRows,
    SumGroups,
    SummariseColumn,
    TakeCensus,
)
from mcfusion_workers.kinds.shards.messages import ReadHeader

Kind = type[Request[Any, Any]]


class Release(NamedTuple):
    title: str
    words: str


RELEASES: dict[Kind, Release] = {
    ReadHeader: Release("Column names", "The names that the policy lists under `columns`."),
    TakeCensus: Release(
        "Counts",
        "The number of rows, and of those left out for missing values. The labels of each category "
        "and how many rows have them. For each column of numbers its mean, its spread and a rough "
        "range that leaves out the outermost rows. No count below `min_cell` is given.",
    ),
    SummariseColumn: Release(
        "Sums of powers", "For a column that the formula centres or scales, or makes a curve of."
    ),
    CountBins: Release(
        "A coarse histogram",
        "For a column that the formula makes a spline of. Its edges are round numbers, and each "
        "bar has at least `min_cell` rows. The outer edges show roughly how far the values reach.",
    ),
    EncodeRows: Release(
        "Means and sums of products",
        "Of the model's terms and its outcome, over all rows, with the total of events. For each "
        "group or stratum a code, against which a guessed label can be checked only if it has at "
        "least `min_cell` rows.",
    ),
    SumGroups: Release(
        "Groups",
        "The label and size of each group that is shared with other sites or crossed with another "
        "grouping. Each has at least `min_rows` rows.",
    ),
    BuildLikelihood: Release(
        "The model's outline",
        "The names of its parameters, the number of rows and of distinct rows, and one rounded sum "
        "over the outcomes.",
    ),
    SumSquares: Release(
        "Sums of squares",
        "Of the model's terms and its outcome. With groups, there is one set within them, and one "
        "of their means for each size of group. Each rests on at least `min_cell` rows.",
    ),
    FitAlone: Release(
        "A rough estimate",
        "The coefficients that this site's rows alone suggest, with the slope and curvature of the "
        "fit there.",
    ),
    BoundLoss: Release(
        "The fit near the joint estimate",
        "How well one set of coefficients fits, with the slope and curvature there, and a rounded "
        "limit on how fast the fit worsens. All are sums over all rows, of which no row has more "
        "than `max_leverage`.",
    ),
    FlipCoins: Release(
        "Coins",
        "A yes or a no for each set of coefficients that was sent. Each is a weighted coin, "
        "flipped with this site's secret key.",
    ),
    BuildTypedLikelihood: Release(
        "Counts and the model's outline",
        "The names of its parameters, and the number of rows, of distinct rows and of those left "
        "out for missing values. No count of missing values below `min_cell` is given.",
    ),
    FitRoughly: Release(
        "A rough estimate",
        "The parameters that this site's rows alone suggest, with the slope and curvature of the "
        "fit there. The analyst has no say in where that is.",
    ),
    RoundValues: Release(
        "Rounded log likelihoods",
        "For each set of parameters that was sent, one number: how well it fits all rows together, "
        "rounded to a tenth at random with this site's secret key. This says much more than a yes "
        "or a no, and the rounding can be averaged away over many points. Far from this site's own "
        "estimate the number is withheld, and only a limit is given. With group terms, the "
        "accuracy of the sum over groups is given too.",
    ),
    DescribeRows: Release(
        "A description of the rows",
        "For each of the formula's columns, over all rows and in each group of the column that the "
        "study describes by: its mean and spread, or how many rows have each label, and how many "
        "lack a value. The totals of any events and follow-up time. No figure or label of fewer "
        "than `min_cell` rows is given, nor any from which one could be subtracted.",
    ),
    SummariseEffects: Release(
        "The effects of large groups",
        "For each group with at least `min_rows` rows: its label, its size, and how far it is "
        "estimated to differ from the others. It is withheld if that rests mostly on one row.",
    ),
}
find_analyses()
ANALYSES = [kind for _, kind in sorted(REQUESTS.items()) if issubclass(kind, SiteRequest)]
RELEASES |= {x: Release(x.title, " ".join(str(x.__doc__).split())) for x in ANALYSES}
KINDS = {kind.__name__: kind for kind in RELEASES}
