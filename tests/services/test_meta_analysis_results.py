"""A meta-analysis in the data frames, the terminal and the forest plot."""

import re

import numpy as np
import pandas as pd
import pytest

from mcfusion import InvalidInput, Result
from mcfusion.cli.display import show_summary
from support.harness import fuse
from support.results import report_of, result_of, text_of

RATIOS = pd.DataFrame(
    {
        "study": ["<b>Oslo</b>", "Porto", "Riga", "Sofia", "Turku"],
        "estimate": [0.5, 0.8, 1.25, 0.64, 0.9],
        "lower": [0.25, 0.64, 1.0, 0.4, 0.6],
        "upper": [1.0, 1.0, 1.5625, 1.024, 1.35],
        "dose": [4, 2, 0, 3, 1],
    }
)


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    entry = {"kind": "studies", "data": RATIOS, "scale": "ratio", "moderators": "dose"}
    run = fuse(entry | {"effect": "random", "prior": {"tau": {"scale": 0.3}}}, draws=4000)
    fresh = Result(run.summary, np.column_stack(list(run.draws.values())))
    return Result.load(fresh.save(tmp_path_factory.mktemp("result")))


def test_the_frames_of_a_saved_result(result):
    table, overall = result.studies(), result.meta_analysis()
    assert list(table.index) == list(RATIOS.study)
    np.testing.assert_allclose(np.exp(table.estimate), RATIOS.estimate)
    line = result.draws.mu.mean() + result.draws.dose.mean() * RATIOS.dose
    np.testing.assert_allclose(table.fitted_mean, line)
    assert table.weight.sum() == pytest.approx(1)
    assert list(overall.index) == ["average", "prediction", "i_squared"]
    assert overall.loc["average", "mean"] == pytest.approx(line.mean())


def test_the_plot_and_the_terminal_show_ratios(result, capsys):
    show_summary(result.document)
    ends = np.exp(result.meta_analysis().loc["prediction", ["50%", "2.5%", "97.5%"]])
    for text in (" ".join(capsys.readouterr().out.split()), text_of(report_of(result), "studies")):
        for name, expected in (("<b>Oslo</b>", [0.5, 0.25, 1.0]), ("New study", ends)):
            shown = re.search(rf"{name} ([\d.]+) \[([\d.]+), ([\d.]+)\]", text).groups()
            np.testing.assert_allclose(np.array(shown, dtype=float), expected, atol=0.005)
        assert f"I² is {result.meta_analysis().loc['i_squared', '50%']:.0%}" in text


def test_a_result_without_studies_says_so():
    with pytest.raises(InvalidInput, match="`studies` entry"):
        result_of({"x": range(40)}).studies()


def test_a_meta_regression_predicts_the_mean_effect_and_a_new_study(result):
    draws, new = result.draws, pd.DataFrame({"dose": [6.0]})
    line = draws.mu + 6 * draws.dose
    assert result.predict(new)["mean"][0] == pytest.approx(line.mean())
    spread = np.sqrt(line.var() + np.mean(draws.tau**2))
    assert result.predict(new, outcome=True)["sd"][0] == pytest.approx(spread, rel=0.05)


def test_rest_gives_the_figures_of_a_run_in_process(server):
    counts = {"events_treated": [0, 2, 0, 3, 1], "events_control": [4, 9, 0, 1, 12]}
    table = pd.DataFrame(counts).assign(n_treated=90, n_control=95, dose=RATIOS.dose)
    table.to_csv(server.data_root / "rare.csv", index=False)
    entry = {"kind": "studies", "likelihood": "conditional", "effect": "random"}
    entry |= {"moderators": "dose", "prior": {"mu": {"sd": 2}, "moderators": {"sd": 1}}}
    job = {"sub_posteriors": [entry | {"data": "rare.csv"}], "draws": 1000, "seed": 1}
    served = server.fetch(server.run(job), "result").json()
    assert served["guarantee"] == "exact"
    local = fuse(entry | {"data": table}, draws=1000).summary.meta_analysis
    assert served["meta_analysis"] == local.model_dump(mode="json")
