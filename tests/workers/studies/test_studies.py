import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.meta_analysis import effectsize_2proportions

from support.harness import assert_moments, fuse
from support.tables import owners, refusal, remarks

TRIALS = pd.DataFrame(
    {
        "trial": ["Aarhus", "Bern", "Cork", "Delft", "Essen", "Faro"],
        "y": [-0.9, -1.5, -0.2, 0.1, -0.7, -0.4],
        "s": [0.5, 0.4, 0.2, 0.1, 0.3, 0.25],
    }
)
COUNTS = {"events_treated": [4], "n_treated": [123], "events_control": [11], "n_control": [139]}


def studies(data=TRIALS, **keys):
    return {"kind": "studies", "data": data} | keys


def reported(data=TRIALS, **keys):
    return studies(data, **{"estimate": "y", "se": "s", "label": "trial"} | keys)


def estimates(entry):
    formulas = [one.description.closed_form for one in owners(entry)]
    return np.array([(f.mean[0], f.precision[0, 0] ** -0.5) for f in formulas]).T


def test_every_way_of_giving_the_error_agrees(tmp_path):
    half = stats.norm.ppf(0.95) * TRIALS.s
    table = TRIALS.assign(v=TRIALS.s**2, lo=TRIALS.y - half, hi=TRIALS.y + half)
    table.rename(columns={"y": "Estimate", "s": "SE"}).to_csv(
        tmp_path / "t.csv", sep=";", decimal=","
    )
    for entry in [
        reported(),
        studies(table, estimate="y", variance="v"),
        studies(table, estimate="y", lower="lo", upper="hi", level=0.9),
        studies(tmp_path / "t.csv"),
    ]:
        np.testing.assert_allclose(estimates(entry), [TRIALS.y, TRIALS.s])


@pytest.mark.parametrize(
    ("measure", "name"), [("log_odds_ratio", "odds-ratio"), ("log_risk_ratio", "risk-ratio")]
)
def test_counts_give_the_usual_estimates_without_overflow(measure, name):
    counts = np.array([[4, 123, 11, 139], [99_000, 200_000, 101_000, 200_000]])
    table = pd.DataFrame(counts.astype(np.int32), columns=list(COUNTS))
    effect, variance = effectsize_2proportions(*counts.T, statistic=name)
    np.testing.assert_allclose(estimates(studies(table, measure=measure)), [effect, variance**0.5])


def test_a_zero_cell_is_kept_and_its_treatment_stated():
    entry = studies(dict(zip(COUNTS, [[0], [20], [3], [20]], strict=True)) | {"study": ["Gent"]})
    cells = np.array([0.5, 20.5, 3.5, 17.5])
    expected = [np.log(cells) @ [1, -1, -1, 1], np.sqrt(np.sum(1 / cells))]
    np.testing.assert_allclose(estimates(entry)[:, 0], expected)
    assert "0.5 added to each of their four cells: `Gent`" in remarks(owners(entry))


@pytest.mark.parametrize("se", [0, -0.1, np.nan, np.inf])
def test_a_bad_standard_error_names_the_study(se):
    table = TRIALS.assign(s=TRIALS.s.where(TRIALS.trial != "Cork", se))
    assert "row 3, column `s`: the study `Cork`" in refusal(reported(table))


@pytest.mark.parametrize(
    ("entries", "words"),
    [
        ([studies()], "name its columns"),
        ([reported(se="ss")], "did you mean `s`"),
        ([reported(se="trial")], "`Aarhus` needs a finite number"),
        ([reported(TRIALS.iloc[:0])], "0 studies"),
        ([studies(COUNTS | {"n_control": [10]})], "more events than people"),
        ([studies(COUNTS | {"events_treated": [0.03]})], "whole number"),
        ([studies({"estimate": [2.0], "lower": [1.0], "upper": [4.0]})], "add `scale: ratio`"),
        ([reported(), reported(prior={"mu": {"sd": 1}})], "[1].prior"),
    ],
)
def test_faults_are_explained(entries, words):
    assert words in refusal(*entries)


def test_a_common_effect_for_studies_that_disagree_gets_a_warning():
    assert "consider `effect: random`" in remarks(owners(reported()))
    assert "consider" not in remarks(owners(reported(TRIALS.assign(s=1.0))))


@pytest.mark.parametrize("parts", [[TRIALS[:1]], [TRIALS], [TRIALS[:2], TRIALS[2:]]])
def test_a_common_effect_counts_the_prior_once(parts):
    table = pd.concat(parts)
    precision = np.sum(table.s**-2) + 0.2**-2
    mean = (np.sum(table.y / table.s**2) + 1 / 0.2**2) / precision
    run = fuse(*(reported(part, prior={"mu": {"mean": 1, "sd": 0.2}}) for part in parts))
    assert run.summary.guarantee == "exact"
    assert [one.name for one in run.summary.sub_posteriors] == list(table.trial)
    assert_moments(run.draws["mu"], mean, precision**-0.5)


@pytest.mark.parametrize("unit", [1, 1e9, 1e-9])
def test_random_effects_match_quadrature_in_any_units(unit):
    mu, tau = np.meshgrid(np.linspace(-4, 3, 700), np.arange(0.0025, 4, 0.005))
    scale = np.hypot(TRIALS.y.std(), TRIALS.s.median())
    weight = stats.halfnorm.pdf(tau, scale=scale)
    for y, s in zip(TRIALS.y, TRIALS.s, strict=True):
        weight *= stats.norm.pdf(y, mu, np.hypot(s, tau))
    run = fuse(reported(TRIALS.assign(y=TRIALS.y * unit, s=TRIALS.s * unit), effect="random"))
    for name, grid in {"mu": mu, "tau": tau}.items():
        mean = np.average(grid, weights=weight)
        sd = np.average((grid - mean) ** 2, weights=weight) ** 0.5
        assert_moments(run.draws[name] / unit, mean, sd, run.summary.parameters[name].ess)


@pytest.mark.parametrize(
    ("included", "mean", "variance"), [("each", 4 / 3, 1 / 3), ("none", 4 / 5, 1 / 5)]
)
def test_dividing_a_prior_out_of_studies_gets_a_warning(included, mean, variance):
    sites = studies(pd.DataFrame({"estimate": [1, 1], "variance": [0.5, 0.5]}))
    run = fuse(sites, prior={"log_density": "-mu^2/2", "included": included})
    assert_moments(run.draws["mu"], mean, variance**0.5)
    assert any("`included: none`" in line for line in run.summary.warnings) == (included == "each")
