"""Stacked imputed copies, against separate fits and Rubin's rules."""

import numpy as np
import pandas as pd
import pytest

from mcfusion_core import engine
from mcfusion_core.errors import InvalidInput
from mcfusion_core.job.parsing import parse_job
from mcfusion_core.runtime.events import Batch, Position
from mcfusion_core.runtime.executor import LocalExecutor
from mcfusion_workers.kinds.loading import load
from support.harness import SIGMAS, density, fuse
from support.tables import regression, survey

ROWS = survey(240).assign(ward=np.arange(240) % 12)
COPIES = 4


def stacked(rows=ROWS, copies=COPIES):
    """As mice writes them. The copies are made to differ by more than their sds."""
    generator, absent = np.random.default_rng(3), np.arange(len(rows)) % 3 == 0
    parts = [rows.assign(x=rows.x.mask(absent))]
    for number in range(copies):
        guesses = number * rows.x / copies + generator.normal(0, 1 - number / copies, len(rows))
        parts.append(rows.assign(x=rows.x.mask(absent, guesses)))
    numbered = (x.assign(**{".imp": k, ".id": 1 + np.arange(len(x))}) for k, x in enumerate(parts))
    return pd.concat(numbered, ignore_index=True)


TABLE = stacked()


def imputed(formula, table=TABLE, family="gaussian", **keys):
    return regression(formula, table, family, imputation_column=".imp", **keys)


@pytest.mark.parametrize(
    ("formula", "family", "keys"),
    [
        ("hit ~ x + g", "bernoulli", {"split_by": "h"}),
        ("Surv(z, hit) ~ x", "cox", {"shards": 2}),
        ("y ~ x + (1 | ward)", "gaussian", {"shards": 3}),
        ("y ~ x", "student_t", {}),
    ],
)
def test_the_draws_take_turns_among_the_copies_own_posteriors(formula, family, keys):
    prior = {"sd": 2.5} | ({"group_scale": 1} if "|" in formula else {})
    run = fuse(imputed(formula, family=family, prior=prior, **keys), draws=3999)
    assert run.summary.draws == 3999 and run.summary.evidence is None
    assert sum(one.rows for one in run.summary.sub_posteriors) == len(ROWS)
    for copy in (0, COPIES - 1):
        rows = TABLE[TABLE[".imp"] == copy + 1]
        alone = fuse(regression(formula, rows, family, prior=prior), draws=1000, seed=2).summary
        assert run.summary.guarantee == alone.guarantee
        for name, truth in alone.parameters.items():
            draws = run.draws[name][copy::COPIES]
            error = truth.sd / np.sqrt(run.summary.parameters[name].ess / COPIES)
            assert abs(draws.mean() - truth.mean) < SIGMAS * np.hypot(error, truth.mcse), name
            assert draws.std() == pytest.approx(truth.sd, rel=0.15), name


def test_the_spread_between_copies_follows_rubins_rules():
    import statsmodels.formula.api as smf

    fits = [smf.ols("y ~ x", rows).fit() for k, rows in TABLE.groupby(".imp") if k]
    within = np.mean([fit.bse.x**2 for fit in fits])
    between = np.var([fit.params.x for fit in fits], ddof=1)
    summary = fuse(imputed("y ~ x"), draws=8000).summary
    found = summary.parameters["x"]
    assert abs(found.mean - np.mean([fit.params.x for fit in fits])) < SIGMAS * found.mcse
    assert found.sd == pytest.approx(np.sqrt(within + between * (1 - 1 / COPIES)), rel=0.04)
    row = next(row for row in summary.tables["imputations"] if row["parameter"] == "x")
    assert row["rubin_sd"] == pytest.approx(np.sqrt(within + between * (1 + 1 / COPIES)), rel=0.04)
    assert any("impute 20 copies" in warning for warning in summary.warnings)


def test_an_average_effect_takes_each_draw_over_its_own_copy():
    analyses = {"effects": [{"of": "g", "by": "h"}]}
    run = fuse(imputed("y ~ x + g", shards=2), draws=400, analyses=analyses)
    level, rows = ROWS.h[0], TABLE[TABLE.h == ROWS.h[0]]
    means = np.tile(rows.groupby(".imp").x.mean()[1:], 400 // COPIES)
    truth = run.draws["Intercept"] + run.draws["x"] * means
    row = next(x for x in run.summary.tables["effects"] if (x["by"], x["quantity"]) == (level, "a"))
    assert (row["mean"], row["sd"]) == pytest.approx((truth.mean(), truth.std(ddof=1)))


def test_a_subset_may_depend_on_imputed_values():
    run = fuse(imputed("y ~ x", subset="x > 0"), draws=40)
    assert run.summary.sub_posteriors[0].rows == (TABLE[TABLE[".imp"] == 1].x > 0).sum()


def test_sites_are_refused_before_any_request():
    at_sites = imputed("y ~ x", sites=["hull", "leeds"]) | {"table": "people"}
    del at_sites["data"]
    with pytest.raises(InvalidInput, match="job with `sites`"):
        load(parse_job({"sub_posteriors": [at_sites]}), LocalExecutor())


def test_identical_copies_have_the_design_priors_and_notes_of_one(tmp_path):
    rows = ROWS[["y", "x", "z", "g"]]
    parts = [rows.assign(**{".imp": float(k), ".id": rows.index + 1}) for k in range(4)]
    pd.concat(parts).sort_values(".id").to_csv(path := tmp_path / "long.csv", index=False)
    formula = "y ~ . - z - x + scale(x) + poly(z, 2)"
    many = fuse(imputed(formula, str(path), shards=2), draws=1500).summary
    one = fuse(regression(formula, rows, shards=2), draws=1500).summary
    assert many.warnings == [] and list(many.parameters) == list(one.parameters)
    assert {x for x in one.notes if "prior" in x or "pooled" in x} <= set(many.notes)
    for name, truth in one.parameters.items():
        assert abs(many.parameters[name].mean - truth.mean) < SIGMAS * 2**0.5 * truth.mcse


def test_complete_tables_and_other_factors_are_part_of_every_copy():
    entries = imputed("y ~ x"), regression("y ~ x", ROWS[:50]), density("-(x - 3)^2 * 5000")
    run = fuse(*entries, draws=800)
    assert [one.rows for one in run.summary.sub_posteriors] == [240, 50, None]
    assert run.draws["x"].min() > 2.5


@pytest.mark.parametrize("method", ["auto", "smc"])
def test_a_resumed_job_gives_the_same_draws(method, monkeypatch):
    monkeypatch.setattr("mcfusion_core.runtime.sampler._MOST_DRAWS", 150)
    entry = imputed("hit ~ x", stacked(copies=2), "bernoulli")
    job = parse_job({"sub_posteriors": [entry], "seed": 1, "draws": 1001, "method": method})

    def run(position):
        *events, last = engine.run(job, LocalExecutor(), load, position)
        return [event for event in events if isinstance(event, Batch)], last.outline

    batches, plan = run(Position())
    later, resumed = run(Position().after(batches[0]))
    assert len(later) == len(batches) - 1 and (later or method == "smc")
    for found, first in zip(later, batches[1:], strict=True):
        np.testing.assert_array_equal(found.draws, first.draws)
    assert (resumed.ess, resumed.tables) == (plan.ess, plan.tables)


@pytest.mark.parametrize(
    ("entries", "settings", "message"),
    [
        ([imputed("y ~ x", TABLE[:-1])], {}, "copy `4` has 239 rows"),
        ([imputed("y ~ x", TABLE[:240])], {}, "no imputed copy"),
        ([imputed("y ~ x"), imputed("y ~ x", stacked(copies=3))], {}, "lacks copy `4`"),
        ([imputed("y ~ x", TABLE.assign(**{".imp": TABLE[".imp"] + 1}))], {}, "original 0"),
        ([imputed("y ~ x", TABLE.assign(h=TABLE.x > 0), split_by="h")], {}, "was not imputed"),
        ([imputed("y ~ x", ROWS)], {}, r"\.imp"),
        ([imputed("y ~ x")], {"analyses": {"loo": True}}, "analyses.loo"),
    ],
)
def test_what_cannot_be_mixed_is_refused(entries, settings, message):
    with pytest.raises(InvalidInput, match=message):
        fuse(*entries, **settings)
