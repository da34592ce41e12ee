"""Zero-inflated counts, and the formula `zi`."""

from pathlib import Path

import formulaic
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import mcfusion
from support.harness import assert_matches, fuse
from support.tables import owners, refusal, regression, remarks, survey

ZIP, ZINB = "zero_inflated_poisson", "zero_inflated_negative_binomial"
ROWS = survey(400)
ROWS["y"] = ROWS.claims * (np.random.default_rng(1).random(400) > special.expit(ROWS.z - 2.5))


def log_pmf(y, eta, zeta, dispersion=None):
    mean, extra = np.exp(eta), special.expit(zeta)
    if dispersion is None:
        counted = stats.poisson.pmf(y, mean)
    else:
        counted = stats.nbinom.pmf(y, 1 / dispersion, 1 / (1 + dispersion * mean))
    return np.log(extra * (y == 0) + (1 - extra) * counted)


@pytest.mark.parametrize("zi", ["1", "h * center(z)", "0 + g + bs(z, df=4)"])
@pytest.mark.parametrize(("family", "extras"), [(ZIP, {}), (ZINB, {"dispersion": 0.6})])
def test_the_likelihood_is_that_of_the_pooled_complete_rows(family, extras, zi):
    table = ROWS.assign(z=ROWS.z.mask(ROWS.index % 9 == 0))
    held = owners(regression("y ~ x + g + offset(log(n))", table, family, zi=f"~ {zi}", shards=5))
    table = table if zi == "1" else table.dropna()
    x, z = (formulaic.model_matrix(terms, table) for terms in ("x + g", zi))
    assert held[0].description.parameters == (*x, *(f"zi_{name}" for name in z), *extras)
    beta, gamma = np.linspace(-0.5, 0.4, x.shape[1]), np.linspace(-1, 0.5, z.shape[1])
    point = np.r_[beta, gamma, [*extras.values()]][None]
    found = sum(one.log_density(point)[0] + one.description.log_constant for one in held)
    eta = x.to_numpy() @ beta + np.log(table.n)
    assert found == pytest.approx(log_pmf(table.y, eta, z.to_numpy() @ gamma, **extras).sum())


def test_the_posterior_and_the_evidence_match_a_grid():
    run = fuse(regression("y ~ 1", ROWS, ZIP, shards=3, prior={"sd": 0.5}), draws=3000)
    grid = np.stack(np.meshgrid(np.linspace(0.5, 1.6, 201), np.linspace(-1, 1, 201))).reshape(2, -1)
    values, counts = np.unique(ROWS.y, return_counts=True)
    logs = counts @ log_pmf(values[:, None], *grid) + stats.norm.logpdf(grid, 0, 0.5).sum(0)
    weights = special.softmax(logs)
    means = grid @ weights
    assert_matches(run, means, np.sqrt(grid**2 @ weights - means**2))
    found = run.summary.diagnostics
    error = found["log_evidence"] - special.logsumexp(logs) - np.log(1.1 * 2 / 200**2)
    assert abs(error) < 4 * found["log_evidence_se"]


def test_a_plateau_that_a_trial_misses_is_still_sampled():
    """The truth is from importance sampling in SciPy, with a log-normal proposal for the tail."""
    table = pd.read_csv(Path(__file__).parents[3] / "examples" / "data" / "articles.csv")
    entry = regression("art ~ fem + mar + kid5 + ment", table, ZINB, zi="~ ment", prior={"sd": 2.5})
    slope = fuse(entry, draws=10_000).summary.parameters["zi_ment"]
    assert slope.ess > 3000
    assert abs(slope.mean + 0.992) < 4 * 0.742 * np.sqrt(1 / slope.ess + 1 / 55_000)


def test_default_priors_follow_each_formula_and_its_units():
    table = ROWS.assign(z=1000 * ROWS.z + 5000)
    entry = regression("y ~ x + offset(log(n))", table, ZINB, zi="z", shards=2)
    priors = {x.parameter: x for x in owners(entry)[0].specification.priors[0]}
    assert priors["zi_z"].sd == pytest.approx(2.5 / table.z.std(ddof=0))
    assert (priors["zi_Intercept"].mean, priors["zi_Intercept"].sd) == (0, 2.5)
    assert priors["zi_Intercept"].shift == pytest.approx({"zi_z": table.z.mean()})
    assert priors["Intercept"].shift == pytest.approx({"x": table.x.mean()})


def test_collinearity_is_looked_for_within_each_formula():
    assert "collinear" not in remarks(owners(regression("y ~ x + z", ROWS, ZIP, zi="~ x + z")))
    text = remarks(owners(regression("y ~ x", ROWS, ZIP, zi="~ z + I(2 * z)")))
    assert "`zi_z`" in text
    assert "are collinear" in text


@pytest.mark.parametrize("group_term", ["", " + (1 | k)"])
def test_predictions_and_ratios_use_both_formulas(group_term):
    entry = regression(f"y ~ x{group_term}", ROWS[:80], ZIP, zi="zi ~ h + center(z)")
    entry |= {"group_effects": "draws", "prior": {"sd": 1}}
    entry["prior"] |= {"group_scale": 0.3} if group_term else {}
    result = mcfusion.fuse({"sub_posteriors": [entry], "draws": 200, "seed": 1}, local=True)
    draws = pd.DataFrame(result.values, columns=list(result.document.parameters))
    eta = draws["Intercept"] + draws["x"] + (draws["1|k[2]"] if group_term else 0)
    zeta = draws["zi_Intercept"] + draws["zi_h[T.v]"]
    zeta += draws["zi_center(z)"] * (3 - ROWS.z[:80].mean())
    predicted = result.predict({"x": 1.0, "z": 3.0, "h": "v", "k": 2})
    assert predicted["mean"][0] == pytest.approx(np.mean(np.exp(eta) * special.expit(-zeta)))
    ratios = {"x": "rate ratio", "zi_h[T.v]": "odds ratio", "zi_center(z)": "odds ratio"}
    assert owners(entry)[0].specification.ratios == ratios


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"family": "poisson", "zi": "~ x"}, "zi: applies only to the family"),
        ({"zi": "~ (1 | g)"}, "zi: takes no group terms"),
        ({"zi": "y ~ x"}, "zi: takes terms and no outcome"),
        ({"zi": "~"}, "zi: takes terms and no outcome"),
        ({"zi": "~ 0"}, "zi: has no coefficient"),
        ({"zi": "~ ."}, "name the terms"),
        ({"zi": "~ x - z"}, "no term `z` to remove"),
        ({"zi": "~ offset(z)"}, "takes no `offset`"),
        ({"zi": "~ y"}, "on both sides"),
        ({"zi": "~ ward"}, "`ward`"),
        ({"zi": "~ x", "formula": "y ~ zi_x"}, "`zi_x` is taken"),
        ({"formula": "y ~ x | z"}, "the key `zi`"),
        ({"formula": "z ~ x"}, "is not a count"),
        ({"prior": "flat"}, "a flat prior gives no posterior"),
    ],
)
def test_a_bad_model_is_refused(keys, cause):
    assert cause in refusal(regression("y ~ x", ROWS.assign(zi_x=ROWS.z), ZIP) | keys)
