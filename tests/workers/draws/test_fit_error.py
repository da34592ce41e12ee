import numpy as np
import pytest
from benchmarks.fit_error import errors, pooled

import mcfusion
from mcfusion.cli.display import show_summary
from support.harness import assert_rate, fuse

CASES = [
    *((family, 2, seed) for family in ("normal", "log-gamma", "t") for seed in (11, 12, 13)),
    *((family, 5, 14) for family in ("normal", "log-gamma", "t")),
    ("log-gamma", 10, 16),
    ("normal", 20, 17),
    ("log-gamma", 20, 18),
]


def sites(count=1_000):
    generator = np.random.default_rng(3)
    return [{"kind": "draws", "data": generator.normal(mean, 1, count)} for mean in (0, 1)]


@pytest.mark.slow
def test_the_reported_error_covers_the_truth_as_often_as_it_claims():
    runs = [errors(*case) for case in CASES]
    actual, monte_carlo, reported = pooled(runs)
    assert_rate((np.abs(actual) < 2 * reported).sum(), len(actual), 0.954)
    # Nor is it wider than it need be.
    assert_rate((np.abs(actual) < reported).sum(), len(actual), 0.683)
    assert not any(run.warned for run, case in zip(runs, CASES, strict=True) if case[0] == "normal")
    with pytest.raises(AssertionError):
        assert_rate((np.abs(actual) < 2 * monte_carlo).sum(), len(actual), 0.954)


@pytest.mark.slow
def test_a_bias_that_no_refit_would_show_is_covered_and_warned_of():
    actual, monte_carlo, reported, warned = errors("log-gamma", 20, 19, apart=0, supplied=4_000)
    assert np.abs(actual / monte_carlo).max() > 15
    assert warned
    assert_rate((np.abs(actual) < 2 * reported).sum(), len(actual), 0.954)
    assert np.corrcoef(np.abs(actual), reported)[0, 1] > 0.7


def test_the_error_of_normal_fits_is_that_of_theory_wherever_it_is_shown(tmp_path, capsys):
    job = {"sub_posteriors": sites(), "derived": {"tenfold": "10 * x"}, "draws": 2_000, "seed": 1}
    result = mcfusion.fuse(job, local=True)
    error = result.document.parameters["x"].fit_error
    # Each site adds (1 + 2 · 0.5²) / 4n, by its mean and by its variance. Forty stretches of
    # each give the root of that to about 8%.
    assert error == pytest.approx(np.sqrt(2 * 1.5 / 4_000), rel=0.3)
    assert result.summary()["fit_error"].tolist() == pytest.approx([error, 10 * error])
    result.save(tmp_path)
    assert mcfusion.Result.load(tmp_path).document.parameters["x"].fit_error == error
    assert f"<td>{error:.2g}" in (tmp_path / "report.html").read_text()
    show_summary(result.document)
    assert f" {error:.2g}" in capsys.readouterr().out


def test_an_answer_that_rests_on_no_fit_reports_none():
    assert fuse(*sites(), method="consensus", draws=500).summary.parameters["x"].fit_error is None
    job = {"sub_posteriors": [{"kind": "density", "log_density": "-x^2"}], "draws": 100}
    assert "fit_error" not in mcfusion.fuse(job, local=True).summary()
