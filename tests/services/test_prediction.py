"""Predictions from a saved result, against closed forms and sums done by hand on its draws."""

import io
import json
import tracemalloc
from pathlib import Path

import formulaic
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from typer.testing import CliRunner

from mcfusion import Client, InvalidInput, Result
from mcfusion.cli import app
from mcfusion_core.results.migration import read_summary
from support.harness import SIGMAS, density, fuse
from support.tables import regression, survey

ROWS = survey(400)
NEW = pd.DataFrame({"x": [-1, 0.2, 1.5], "z": [1.5, 2, 2.5], "g": list("cbc"), "k": [10, 2, 2]})


def fitted(*entries, draws=4000, **settings):
    run = fuse(*entries, draws=draws, **settings)
    stored = read_summary(run.summary.model_dump_json())
    return Result(stored, np.column_stack(list(run.draws.values())))


def assert_summarises(found, values, suffix=""):
    """`values` has a row for each draw and a column for each new row."""
    np.testing.assert_allclose(found[f"mean{suffix}"], np.mean(values, 0))
    np.testing.assert_allclose(found[f"sd{suffix}"], np.std(values, 0, ddof=1))
    np.testing.assert_allclose(found[f"97.5%{suffix}"], np.quantile(values, 0.975, 0))


def assert_near(found, mean, sd, draws=4000):
    """Within Monte Carlo error, for shapes with a kurtosis of up to 9."""
    assert (np.abs(found["mean"] - mean) < SIGMAS * np.asarray(sd) / draws**0.5).all()
    np.testing.assert_allclose(found["sd"], sd, rtol=SIGMAS * (2 / draws) ** 0.5)


def line(result, x=NEW.x, suffix=""):
    draws = result.draws
    intercept = draws.get(f"Intercept{suffix}", 0 * draws[f"x{suffix}"]).to_numpy()
    return intercept[:, None] + np.outer(draws[f"x{suffix}"], x)


@pytest.fixture(scope="module")
def logistic():
    return fitted(regression("hit ~ x + g", ROWS, "bernoulli", shards=3))


def test_new_rows_take_the_levels_centres_and_knots_of_the_fit():
    terms = "scale(x) * g + C(k, contr.sum) + bs(z, df=4) + poly(x, 2):z + I(x > 0)"
    result = fitted(regression(f"y ~ {terms}", ROWS, shards=3), draws=200)
    design = formulaic.model_matrix(terms, ROWS).model_spec.get_model_matrix(NEW)
    assert_summarises(
        result.predict(NEW), result.draws[design.columns].to_numpy() @ design.T.values
    )
    alone = result.predict(NEW[2:].assign(k="2.0"))
    pd.testing.assert_frame_equal(alone, result.predict(NEW)[2:])
    with pytest.raises(InvalidInput, match=r"row 2, column `z`: `9` is outside the ends of `bs"):
        result.predict(NEW.assign(z=[2, 9, 2]))


def test_a_new_normal_outcome_has_the_textbook_interval():
    rows = ROWS[:60]
    wide = {"log_density": "-log(sigma)", "included": "none"}
    result = fitted(regression("y ~ x", rows, prior="flat"), prior=wide, draws=20_000)
    design, new = (np.column_stack([np.ones(len(x)), x]) for x in (rows.x, NEW.x))
    beta, (squares,), *_ = np.linalg.lstsq(design, rows.y)
    leverage = ((new @ np.linalg.inv(design.T @ design)) * new).sum(1)
    ess = result.summary().ess.min()
    for outcome in (False, True):
        law = stats.t(58, new @ beta, np.sqrt(squares / 58 * (leverage + outcome)))
        found = result.predict(NEW, outcome=outcome)
        assert_near(found, law.mean(), law.std(), ess)
        assert (abs(law.cdf(found["97.5%"]) - 0.975) < SIGMAS * (0.975 * 0.025 / ess) ** 0.5).all()


@pytest.mark.parametrize(
    ("formula", "family", "keys", "mean", "variance"),
    [
        ("hit ~ x", "bernoulli", {"link": "probit"}, special.ndtr, lambda m, _: m * (1 - m)),
        (
            "calls ~ x + offset(log(z))",
            "poisson",
            {},
            lambda x: np.exp(x) * [*NEW.z],
            lambda m, _: m,
        ),
        ("claims ~ x", "negative_binomial", {}, np.exp, lambda m, extra: m + extra * m**2),
        ("z ~ x", "gamma", {}, np.exp, lambda m, extra: extra * m**2),
        ("y ~ x", "student_t", {"df": 8}, np.positive, lambda m, extra: extra**2 * 8 / 6 + 0 * m),
    ],
)
def test_each_family_gives_its_mean_and_new_outcomes(formula, family, keys, mean, variance):
    result = fitted(regression(formula, ROWS[:150], family, **keys))
    expected = mean(line(result))
    assert_summarises(result.predict(NEW), expected)
    total = expected.var(0) + variance(expected, result.values[:, -1:]).mean(0)
    assert_near(result.predict(NEW, outcome=True), expected.mean(0), np.sqrt(total))


@pytest.mark.parametrize(
    ("outcome", "keys", "column"),
    [("hits", {"trials": "n"}, "n"), ("cbind(hits, n - hits)", {}, "trials")],
)
def test_a_binomial_model_gives_a_probability_or_a_count(outcome, keys, column):
    result = fitted(regression(f"{outcome} ~ x", ROWS, "binomial", **keys))
    p = special.expit(line(result))
    assert_summarises(result.predict(NEW), p)
    found = result.predict(NEW.assign(**{column: 20}), outcome=True)
    assert_near(found, 20 * p.mean(0), np.sqrt(400 * p.var(0) + 20 * (p * (1 - p)).mean(0)))
    assert (found["25%"] % 1 == 0).all()
    with pytest.raises(InvalidInput, match=f"no column `{column}`"):
        result.predict(NEW, outcome=True)


def test_levelled_outcomes_give_each_level_s_probability():
    rows = ROWS.assign(grade=np.digitize(ROWS.y, [0, 1]))
    ordinal = fitted(regression("grade ~ x", rows, "ordinal"), draws=300)
    below = [special.expit(ordinal.values[:, [j]] - line(ordinal)) for j in (1, 2)]
    assert_summarises(ordinal.predict(NEW), below[1] - below[0], "[1]")
    assert_summarises(ordinal.predict(NEW), 1 - below[1], "[2]")
    nominal = fitted(regression("grade ~ x", rows, "categorical"), draws=300)
    odds = [np.exp(line(nominal, suffix=level)) for level in ("[1]", "[2]")]
    assert_summarises(nominal.predict(NEW), odds[0] / (1 + sum(odds)), "[1]")
    chances = nominal.predict(NEW, outcome=True)
    assert list(chances) == ["mean[0]", "mean[1]", "mean[2]"]
    np.testing.assert_allclose(chances.sum(axis=1), 1)
    assert nominal.document.ratios == {"x[1]": "odds ratio", "x[2]": "odds ratio"}


def test_cox_gives_the_relative_hazard_and_no_times():
    result = fitted(regression("Surv(z, hit) ~ x + strata(h)", ROWS, "cox"), draws=300)
    assert_summarises(result.predict(NEW), np.exp(line(result)))
    assert result.document.ratios == {"x": "hazard ratio"}
    with pytest.raises(InvalidInput, match="gives no new times"):
        result.predict(NEW, outcome=True)


def test_known_and_new_groups():
    generator, ward = np.random.default_rng(1), np.arange(400) % 10
    effects = generator.multivariate_normal([0, 0], [[1, 0.3], [0.3, 0.25]], 10)[ward]
    rows = ROWS.assign(ward=ward, y=ROWS.y + effects[:, 0] + effects[:, 1] * ROWS.x)
    entry = regression("y ~ x + (1 + x | ward)", rows, shards=2)
    full, usual, private = (
        fitted(entry | {"group_effects": x}) for x in ("draws", "summary", "none")
    )
    draws, ess, known = full.draws, full.summary().ess.min(), NEW.assign(ward=3.0)
    own = line(full) + draws[["1|ward[3]"]].to_numpy() + np.outer(draws["x|ward[3]"], NEW.x)
    assert_summarises(full.predict(known), own)
    assert_near(usual.predict(known), own.mean(0), own.std(0), ess / 2)

    a, b, r = (draws[[x]].to_numpy() for x in ("1|ward_sigma", "x|ward_sigma", "ward_cor[1,x]"))
    x = NEW.x.to_numpy()
    spread = np.sqrt(line(full).var(0) + (a**2 + 2 * r * a * b * x + (b * x) ** 2).mean(0))
    assert_near(new := full.predict(NEW), line(full).mean(0), spread, ess)
    with pytest.warns(UserWarning, match="1 group of `ward`, `77`"):
        mixed = full.predict(NEW.assign(ward=[77, None, 3]))
    pd.testing.assert_frame_equal(mixed, pd.concat([new[:2], full.predict(known)[2:]]))
    with pytest.warns(UserWarning, match="group_effects: none"):
        assert_near(private.predict(known), line(full).mean(0), spread, ess / 2)


def test_the_model_and_its_ratios_are_named(logistic):
    assert logistic.document.model == "Bernoulli regression, logit link: hit ~ x + g"
    ratios = logistic.ratios()
    assert list(ratios.index) == ["x", "g[T.b]", "g[T.c]"]
    assert ratios.loc["x", "50%"] == pytest.approx(np.exp(logistic.draws.x).median(), rel=1e-6)
    rates = fitted(regression("calls ~ 0 + g + poly(z, 2) + x", ROWS, "poisson"), draws=1)
    assert rates.document.ratios == {"x": "rate ratio"}


def test_every_new_row_keeps_its_place(logistic):
    new = NEW.assign(x=[1, None, 2]).set_axis(["p", "q", "r"])
    with pytest.warns(UserWarning, match="1 row with a missing value in `x`"):
        found = logistic.predict(new)
    assert found.loc["q"].isna().all()
    assert found.loc["r", "mean"] == logistic.predict({"x": 2, "g": "c"})["mean"][0]
    assert len(fitted(regression("hit ~ 1", ROWS, "bernoulli"), draws=100).predict(NEW)) == 3


def test_what_cannot_be_predicted_is_refused(logistic):
    with pytest.raises(InvalidInput, match=r"row 2, column `g`: `B` is not a level.*mean `b`"):
        logistic.predict(NEW.assign(g=["a", "B", "c"]))
    with pytest.raises(InvalidInput, match=r"`x`.*text where a number is needed"):
        logistic.predict(NEW.assign(x="high"))
    with pytest.raises(InvalidInput, match="no model of rows"):
        fitted(density("-x^2")).predict(NEW)
    old = read_summary((Path(__file__).parent / "first-release/regression.json").read_text())
    with pytest.raises(InvalidInput, match="earlier release"):
        Result(old, np.zeros((old.draws, len(old.parameters)))).predict(NEW)
    edited = logistic.document.model_dump_json().replace('"op":"column"', '"op":"load"')
    with pytest.raises(InvalidInput, match="damaged"):
        Result(read_summary(edited), logistic.values).predict(NEW)


def test_entries_with_different_models_are_told_apart():
    entries = [regression(formula, ROWS, "bernoulli") for formula in ("hit ~ x", "hit ~ x + z")]
    result = fitted(*entries, entries[0], draws=200)
    with pytest.raises(InvalidInput, match="choose one of the entries 0, 1"):
        result.predict(NEW)
    assert_summarises(result.predict(NEW, entry=2), special.expit(line(result)))


def test_the_draws_of_predictions_line_up_with_the_results_draws(tmp_path):
    result = fitted(regression("hit ~ x", ROWS, "bernoulli"), draws=500)
    new = NEW.assign(x=[-1, None, 1.5]).set_axis(["low", "unknown", "high"])
    with pytest.warns(UserWarning, match="missing value"):
        found = result.predict(new, draws=True)
    assert list(found) == list(new.index)
    np.testing.assert_allclose(found, special.expit(line(result, new.x)))
    NEW.to_csv(path := tmp_path / "new.csv", index=False)
    arguments = ["predict", str(result.save(tmp_path / "out")), str(path), "--draws"]
    printed = pd.read_csv(io.StringIO(CliRunner().invoke(app, arguments).stdout))
    np.testing.assert_allclose(printed[["0", "1", "2"]], special.expit(line(result)))
    with pytest.raises(InvalidInput, match="at most 50,000 rows"):
        result.predict({"x": np.zeros(50_001)}, draws=True)


def test_the_draws_of_an_outcome_with_levels_have_a_column_for_each():
    result = fitted(regression("g ~ z", ROWS, "categorical"), draws=1000)
    chances, drawn = (result.predict(NEW, draws=True, outcome=x) for x in (False, True))
    assert_summarises(result.predict(NEW), chances.xs("b", axis=1, level=1), "[b]")
    assert (drawn[0].sum(axis=1) == 1).all()
    assert (drawn - chances).mean().abs().max() < SIGMAS * 0.5 / 1000**0.5


def test_memory_does_not_grow_with_rows_times_draws(logistic):
    new = survey(5000)
    tracemalloc.start()
    try:
        assert len(logistic.predict(new)) == 5000
        assert tracemalloc.get_traced_memory()[1] < 5000 * 4000 * 8 / 4
    finally:
        tracemalloc.stop()


def test_the_command_line_predicts_and_shows_influence_and_ratios(logistic, tmp_path):
    def invoke(*arguments):
        return CliRunner().invoke(app, [*map(str, arguments)])

    (new := tmp_path / "new.csv").write_text("G;X\nc;-1\nb;0,2\nc;1,5\n")
    folder = logistic.save(tmp_path / "out")
    printed = pd.read_csv(io.StringIO(invoke("predict", folder, new).stdout))
    pd.testing.assert_frame_equal(printed, logistic.predict(NEW))
    new.write_text("g,x\nd,1\n")
    refused = invoke("predict", folder, new)
    assert (refused.exit_code, refused.stdout) == (2, "")
    assert "odds ratio" in invoke("report", folder).stdout
    # Only the first shard has the reference level.
    with pytest.warns(UserWarning, match=r"`table 1/3`.* cannot be estimated well"):
        table = logistic.influence().query("parameter == 'x'")
    first = invoke("influence", folder, "--parameter", "x").stdout.splitlines()[2]
    row = next(row for row in table.itertuples() if first.startswith(row.without))
    assert f"{row.shift:.2f}".replace("-", "−") in first
    assert len(logistic.plot_influence("x").axes[0].get_yticklabels()) == 4


def test_the_service_predicts_as_the_saved_result_does(server):
    with Client(server.url) as client:
        job = {"sub_posteriors": [regression("hit ~ x + g", ROWS, "bernoulli")], "draws": 500}
        result = client.result(job_id := client.submit(job))
        for outcome in (False, True):
            found = client.predict(job_id, NEW, outcome=outcome)
            pd.testing.assert_frame_equal(found, result.predict(NEW, outcome=outcome))
        with pytest.raises(InvalidInput, match="`d` is not a level"):
            client.predict(job_id, NEW.assign(g="d"))
    route = f"/v1/jobs/{job_id}/predict"
    answer = json.loads(server.http.post(route, content="x,g\n-1,c\n,a\n").content)
    assert answer["rows"] == [pytest.approx([*result.predict(NEW).iloc[0]]), [None] * 9]
    answer = server.http.post(route, params={"draws": True}, content="x,g\n-1,c\n").json()
    np.testing.assert_allclose(answer["rows"], result.predict(NEW[:1], draws=True))
    refused = server.http.post(route, content="x,g\n" + "1,a\n" * 50_001)
    assert (refused.status_code, refused.json()["error"]["field"]) == (422, "data")
