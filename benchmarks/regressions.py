"""Regressions on public tables, under `auto`, beside both peers."""

import statistics
import traceback
from collections.abc import Iterator
from typing import Any

from benchmarks import nuts
from benchmarks.measuring import measure, median_of
from benchmarks.pages import Cells, Row, find_row, number
from benchmarks.problems import DATA, FLIGHTS_FORMULA, PRIOR_SD, WELLS_FORMULA
from benchmarks.publishing import Headline

_DRAWS = 10_000
_AIM, _HIGHER_AIMS = 5, {"flights-wide": 50, "contraception-fixed": 20, "hospital-stays": 20}
_LOWER_AIMS = dict.fromkeys(("articles", "reading", "breast-weibull", "cosmesis", "affairs"), 3)
_GAIN = "times the faster"
_LONG_GAIN = f"the same, for {10 * _DRAWS:,} draws"
CHECKS_FROM = "default prior"
_COLUMNS = (
    *("method", "seconds", "mcfusion", "NumPyro", "nutpie", _GAIN, "aim", _LONG_GAIN),
    *(CHECKS_FROM, "predicted", "disagreement", "peers' setting", "nutpie through Python"),
)


def _entry(file: str, family: str, formula: str, **keys: Any) -> dict[str, Any]:
    prior = {"sd": PRIOR_SD} | ({"group_scale": 1} if "(1 " in formula else {})
    entry = {"kind": "regression", "family": family, "formula": formula, "data": str(DATA / file)}
    return entry | {"prior": prior} | keys


CASES = {
    "flights": _entry("flights.parquet", "bernoulli", FLIGHTS_FORMULA, split_by="month"),
    "flights-wide": _entry(
        "flights.parquet",
        "bernoulli",
        "late ~ distance + bs(hour, df=5) + origin + carrier + C(month)",
        split_by="month",
    ),
    "wells": _entry("wells.csv", "bernoulli", WELLS_FORMULA, shards=4),
    "wells-64": _entry(
        "wells.csv", "bernoulli", f"{WELLS_FORMULA} + education + association", shards=64
    ),
    "wells-probit": _entry("wells.csv", "bernoulli", WELLS_FORMULA, link="probit", shards=8),
    "contraception-fixed": _entry(
        "contraception.csv", "bernoulli", "use ~ age + urban + C(district)", shards=4
    ),
    "earnings": _entry("earnings.csv", "gaussian", "log(earn) ~ height", shards=8, prior="flat"),
    "election": _entry(
        "election.csv", "categorical", "vote ~ age + Blair + Hague + Europe", shards=5
    ),
    "values-survey": _entry(
        "values-survey.csv",
        "ordinal",
        "poverty ~ religion + degree + country + age + gender",
        levels=["Too Little", "About Right", "Too Much"],
        split_by="country",
    ),
    "lung": _entry(
        "lung.csv",
        "cox",
        "Surv(time, status == 2) ~ age + sex + `ph.ecog` + strata(inst)",
        shards=3,
    ),
    "articles": _entry(
        "articles.csv",
        "zero_inflated_negative_binomial",
        "art ~ fem + mar + kid5 + ment",
        zi="~ ment",
        shards=4,
    ),
    "reading": _entry("reading.csv", "beta", "accuracy ~ dyslexia * iq", shards=2),
    "breast-weibull": _entry(
        "breast.csv",
        "weibull",
        "Surv(years, event) ~ hormon + age + size + log(nodes) + cohort",
        split_by="cohort",
    ),
    "cosmesis": _entry(
        "cosmesis.csv", "lognormal", 'Surv(lower, upper, type="interval2") ~ treat', shards=3
    ),
    "affairs": _entry(
        "affairs.csv",
        "gaussian",
        "affairs | cens(censored) ~ age + yearsmarried + religiousness + rating",
        shards=4,
        prior={"sd": 10},
    ),
    "contraception": _entry(
        "contraception.csv",
        "bernoulli",
        "use ~ age + I(age ** 2) + urban + C(livch) + (1 | district)",
        shards=4,
    ),
    "cbpp": _entry(
        "cbpp.csv", "binomial", "incidence ~ C(period) + (1 | herd)", trials="size", split_by="herd"
    ),
    "epilepsy": _entry(
        "epilepsy.csv", "poisson", "y ~ lbase * trt + lage + V4 + (1 | subject)", shards=3
    ),
    "hospital-stays": _entry(
        "hospital-stays.csv",
        "negative_binomial",
        "los ~ hmo + white + C(type) + (1 | provnum)",
        split_by="provnum",
    ),
    "exam": _entry(
        "exam.csv", "gaussian", "normexam ~ standLRT + sex + (1 | school)", split_by="school"
    ),
    "sleepstudy": _entry(
        "sleepstudy.csv",
        "gaussian",
        "Reaction ~ Days + (1 + Days | Subject)",
        shards=3,
        prior={"sd": 500, "group_scale": 50},
    ),
}


def table() -> Iterator[Row]:
    """A case that fails keeps its row, and says so."""
    with nuts.started() as peers:
        for case, entry in CASES.items():
            try:
                cells = _cells(entry, (_HIGHER_AIMS | _LOWER_AIMS).get(case, _AIM), peers)
            except Exception:
                traceback.print_exc()
                cells = ["failed", *"–" * (len(_COLUMNS) - 1)]
            yield {"case": case} | dict(zip(_COLUMNS, cells, strict=True))


def headline(rows: list[Cells]) -> Headline:
    gains = [number(row[_GAIN]) for row in rows if row["method"] != "failed"]
    failed = f". {len(rows) - len(gains)} failed" * (len(gains) < len(rows))
    return Headline(
        f"{len(rows)} regressions, mixed and Cox models among them, on one core",
        f"{min(gains):g} to {max(gains):g} times the effective draws a second of the faster of "
        f"NumPyro and nutpie, with a median of {statistics.median(gains):.2g}. On 327,346 flights, "
        f"{find_row(rows, case='flights')[_GAIN]} times{failed}",
    )


def _cells(entry: dict[str, Any], aim: int, peers: nuts.Peers) -> list[object]:
    ours = median_of(3, {"sub_posteriors": [entry], "draws": _DRAWS}, predict=True)
    unstated = {key: value for key, value in entry.items() if key != "prior"}
    default = measure({"sub_posteriors": [unstated], "draws": _DRAWS})
    longer = measure({"sub_posteriors": [entry], "draws": 10 * _DRAWS})
    numpyro, nutpie = runs = peers.run(nuts.regression, entry, nuts.Effort())
    gain = ours.rate / max(run.rate for run in runs)
    divergences = sum(run.divergences for run in runs)
    return [
        f"{ours.summary.method}, {ours.summary.guarantee}",
        ours.seconds,
        ours.rate,
        numpyro.rate,
        nutpie.rate,
        gain,
        f"{aim}" if gain >= aim else f"{aim}, missed",
        gain * longer.rate / ours.rate,
        ours.rate / default.rate,
        ours.predicted_seconds / ours.seconds,
        max(run.disagreement(ours.summary) for run in runs),
        nutpie.setting + f"; divergences: {divergences}" * bool(divergences),
        nutpie.effective_draws / nutpie.python_seconds,
    ]
