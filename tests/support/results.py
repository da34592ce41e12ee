"""Results with known contents, made without running a job."""

import html
import re

import numpy as np
from scipy import stats

from mcfusion.report import render
from mcfusion.result import Result
from mcfusion_core.results.document import Agreement, Marginal, Plan, Seconds, SubPosteriorSummary
from mcfusion_core.results.summary import summarise

HOSTILE = ["<img src=x onerror=alert(1)>", "</svg><b>bold</b>", "$x^2$ and $\\oops{$", '_a & "b"']
LEVELS = (np.arange(100) + 0.5) / 100
ROLES = {"regression": "coefficient", "studies": "effect"}
COUNTS = {"proposals": 215_000, "rho_accepted": 73_300, "accepted": 10_020}


def result_of(columns, parts=(), job=None, base=None, complete=True, **account):
    """An exact result whose draws are these columns, by name."""
    draws = np.column_stack(list(columns.values())).astype(float)
    outline = Plan(
        **{"method": "bm", "guarantee": "exact", "seed": 7, "reason": "Asked for."} | account,
        sub_posteriors=list(parts),
        names=list(columns),
        predicted_seconds=0,
        fingerprint="",
    )
    summary = summarise(outline, draws, COUNTS, Seconds(startup=1, sampling=0.2), complete)
    return Result(summary, draws, job, base)


def part(name, kind, distributions, **roles):
    """A sub-posterior with these frozen SciPy distributions as its marginals."""
    marginals = {
        parameter: Marginal(mean=law.mean(), sd=law.std(), quantiles=law.ppf(LEVELS).tolist())
        for parameter, law in distributions.items()
    }
    usual = dict.fromkeys(marginals, ROLES[kind]) if kind in ROLES else {}
    return SubPosteriorSummary(
        name=name, kind=kind, parameters=list(marginals), roles=usual | roles, marginals=marginals
    )


def sharded(d, shards, draws=4000):
    """A regression on shards that agree, with normal sub-posteriors."""
    rng = np.random.default_rng(0)
    names = ["Intercept", *(f"carrier[T.{index}]" for index in range(1, d))]
    centre, sd = rng.normal(size=d), rng.uniform(0.02, 0.2, d)
    wide, scores = sd * np.sqrt(shards), stats.norm.ppf(LEVELS)
    parts = []
    for index, errors in enumerate(rng.normal(size=(shards, d))):
        marginals = {
            name: Marginal(mean=mean, sd=scale, quantiles=(mean + scale * scores).tolist())
            for name, mean, scale in zip(names, centre + wide * errors, wide, strict=True)
        }
        parts.append(
            SubPosteriorSummary(
                name=f"shard {index + 1}",
                kind="regression",
                parameters=names,
                roles=dict.fromkeys(names, "coefficient"),
                rows=2500,
                marginals=marginals,
                distance=np.linalg.norm(errors),
            )
        )
    furthest = max(parts, key=lambda one: one.distance)
    agreement = Agreement(furthest=furthest.name, furthest_distance=furthest.distance)
    noise = rng.normal(size=(draws, d))
    noise[:, -1] = -0.8 * noise[:, 0] + 0.6 * noise[:, -1]
    columns = dict(zip(names, (centre + sd * noise).T, strict=True))
    return result_of(columns, parts, method="envelope", agreement=agreement)


def text_of(page, section):
    body = re.search(f'id="{section}">(.*?)</(section|header)>', page, re.DOTALL)[1]
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", body)).split())


def report_of(result):
    return render(result.document, result.values, result.job)
