import json

import numpy as np
import pytest
from scipy import stats
from typer.testing import CliRunner

from mcfusion import Result
from mcfusion.cli import app
from mcfusion.comparison import METHODS, tabulate
from support.harness import SIGMAS
from support.results import result_of
from support.sample_jobs import quartic


def compare(job, folder, *options):
    (folder / "job.json").write_text(json.dumps(job))
    arguments = ["compare", str(folder / "job.json"), "--out", str(folder / "out"), "--local"]
    return CliRunner().invoke(app, [*arguments, *options])


def normal(method, guarantee, size, seed, shift=0.0):
    values = np.random.default_rng(seed).normal(2 * shift, 2, size)
    return result_of({"x": values}, method=method, guarantee=guarantee)


def test_compare_shows_what_consensus_would_have_cost(tmp_path):
    beta = {"kind": "distribution", "family": "beta", "args": {"a": 1.8, "b": 1.2}, "copies": 5}
    ran = compare(
        {"sub_posteriors": [beta], "T": 1, "draws": 5000, "seed": 1}, tmp_path, "--seconds", "600"
    )
    assert ran.exit_code == 0, ran.output
    table = json.loads((tmp_path / "out" / "comparison.json").read_text())
    rows = {row["method"]: row for row in table["methods"]}
    assert sorted([*rows, *table["left_out"]]) == sorted(METHODS)
    assert rows[table["reference"]]["guarantee"] == "exact"
    assert f"ou was left out: {table['left_out']['ou']}" in ran.stdout
    for gap in ("mean_error", "distance"):
        assert rows["consensus"][gap]["value"] > 2 * rows["consensus"][gap]["noise"]
        assert rows["smc"][gap]["value"] < 2 * rows["smc"][gap]["noise"]
    assert next(line for line in ran.stdout.splitlines() if "consensus" in line).count("*") == 2
    assert (tmp_path / "out" / "comparison.png").read_bytes().startswith(b"\x89PNG")
    assert Result.load(tmp_path / "out" / "consensus").guarantee == "approximate"


def test_errors_are_measured_against_the_strongest_guarantee():
    size = 20_000
    results = [
        normal("consensus", "approximate", 2 * size, 1, shift=0.5),
        normal("bm", "exact", 200, 2),
        normal("envelope", "exact", size, 3),
    ]
    table = tabulate({result.method: result for result in results}, {})
    assert table.reference == "envelope"
    consensus, error = table.methods[0], SIGMAS * (1.5 / size) ** 0.5
    assert consensus.mean_error.value == pytest.approx(0.5, abs=error)
    assert consensus.distance.value == pytest.approx(2 * stats.norm.cdf(0.25) - 1, abs=error)


def test_right_samples_seldom_pass_the_level_of_noise_but_come_near_it():
    pairs = (
        {"bm": normal("bm", "exact", 1000, (1, k)), "smc": normal("smc", "consistent", 500, (2, k))}
        for k in range(300)
    )
    rows = [tabulate(pair, {}).methods[1] for pair in pairs]
    for gaps in ([row.mean_error for row in rows], [row.distance for row in rows]):
        shares = np.array([gap.value / gap.noise for gap in gaps])
        assert (shares > 1).sum() <= stats.binom.isf(1e-5, len(shares), 0.01)
        assert shares.max() > 0.8


@pytest.mark.parametrize(
    ("job", "options", "field"),
    [
        (quartic(draws=10), [], "draws"),
        (quartic(), ["--seconds", "0"], "--seconds"),
        ({"sub_posteriors": [{"kind": "density", "log_density": "what(x)"}]}, [], "log_density"),
    ],
)
def test_bad_input_is_refused_once_and_not_listed_for_each_method(job, options, field, tmp_path):
    ran = compare(job, tmp_path, *options)
    assert ran.exit_code == 2
    assert field in ran.stderr
    assert not (tmp_path / "out").exists()
