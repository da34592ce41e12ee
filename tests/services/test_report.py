import re

import numpy as np
import pytest
from scipy import integrate, stats
from typer.testing import CliRunner

from mcfusion.cli import app
from mcfusion.report import charts, densities
from mcfusion.report.numbers import Axis, RatioAxis, rounded
from mcfusion_core.job.parsing import parse_job
from mcfusion_core.results.document import PROMISES, Agreement
from support.results import HOSTILE, LEVELS, part, report_of, result_of, sharded, text_of
from support.sample_jobs import studies


def test_the_report_describes_the_run():
    page = report_of(
        result_of(
            {"x": [1, 2, 6]},
            [part("north", "density", {"x": stats.norm()})],
            job=parse_job(studies("trials.csv")),
            assumptions=["The bounds hold."],
            warnings=["Three rows were dropped."],
            diagnostics={"T": 0.5, "tree_levels": [4, 2], "recentred": True},
            agreement=Agreement(log_z=-3.2171, log_z_se=0.012, furthest="north"),
            evidence={"log": -1079.393, "se": 0.012},
        )
    )
    assert "Log evidence −1,079.39 ± 0.01" in text_of(page, "guarantee")
    assert PROMISES["exact"] in text_of(page, "guarantee")
    assert "The bounds hold." in text_of(page, "guarantee")
    assert "Three rows were dropped." in text_of(page, "warnings")
    assert "x 3.00 2.65 1.05 2.00 5.80" in text_of(page, "summary")
    assert "log Z = −3.217 ± 0.012" in text_of(page, "agreement")
    sampling = text_of(page, "sampling")
    assert "215,000 Passed the ρ test 73,300 34.1% Passed the Q test 10,020 13.7%" in sampling
    assert "T 0.5 tree levels 4, 2 recentred yes" in sampling
    assert re.search('"data": "trials.csv".*"seed": 7', text_of(page, "repeat"))
    assert not re.search(r"<script|<link|src=|href=|url\(|@import", page)


def test_users_text_is_escaped_wherever_it_appears():
    tag = '"><x-tag a="'
    laws = {tag: stats.norm(), "mu": stats.norm()}
    result = result_of(
        {name: stats.norm.rvs(size=50, random_state=1) for name in laws},
        [part(tag, kind, laws) for kind in ("studies", "regression")],
        job=parse_job(studies(tag)),
        reason=tag,
        diagnostics={tag: {tag: [tag]}},
        agreement=Agreement(furthest=tag),
        **{key: [f"{tag} `{tag}`"] for key in ("assumptions", "notes", "warnings")},
    )
    page = report_of(result)
    assert "<x-tag" not in page
    for section in ("warnings", "densities", "summary", "studies", "coefficients", "pairs"):
        assert tag in text_of(page, section)


def test_studies_get_their_own_intervals_and_the_fused_one():
    parts = [part(HOSTILE[2], "studies", {"mu": stats.norm(1, 0.5)}), part("empty", "studies", {})]
    forest = text_of(report_of(result_of({"mu": np.linspace(0, 2, 1001)}, parts)), "studies")
    assert f"{HOSTILE[2]} 1.00 [0.02, 1.98]" in forest
    assert "Fused 1.00 [0.05, 1.95]" in forest


def test_coefficients_of_very_different_sizes_get_separate_axes():
    sizes = {"Intercept": 6e4, "rate": 1e-9, "male": 2e4, "sigma": 1}
    columns = {name: size * np.linspace(0.5, 1, 30) for name, size in sizes.items()}
    result = result_of(
        columns, [part("all", "regression", dict.fromkeys(sizes, stats.norm()), sigma="scale")]
    )
    forests = charts.coefficient_forests(result.document)
    assert [[row.name for row in one.rows] for one in forests] == [["Intercept", "male"], ["rate"]]


def test_forest_plots_go_by_role_and_not_by_name_or_kind():
    laws = dict.fromkeys(["mu", "sigma", "dispersion", "delta"], stats.norm())
    roles = {"sigma": "coefficient", "dispersion": "scale", "delta": "effect"}
    columns = dict.fromkeys(laws, np.linspace(0, 2, 1001))
    page = report_of(result_of(columns, [part("north", "new kind", laws, **roles)]))
    assert [name for name in laws if f" {name} " in text_of(page, "coefficients")] == ["sigma"]
    assert "says of delta" in text_of(page, "studies")


def test_the_report_leads_with_the_answer_under_the_job_s_name():
    result = result_of(
        {"Intercept": np.linspace(-1, 0, 1001), "dose": np.linspace(0, np.log(4), 1001)},
        [part("all", "regression", dict.fromkeys(["Intercept", "dose"], stats.norm()))],
        name="Trial <7>",
        model="Logistic regression: cured ~ dose",
        ratios={"dose": "odds ratio"},
        warnings=["Three rows were dropped."],
    )
    page = report_of(result)
    assert "<title>Trial &lt;7&gt; · mcfusion" in page
    order = ["model", "warnings", "ratios", "summary", "densities", "guarantee"]
    assert sorted(order, key=lambda section: page.index(f'id="{section}"')) == order
    assert "Logistic regression: cured ~ dose" in text_of(page, "model")
    # 4 to the powers 0.5, 0.025 and 0.975.
    assert re.match(r"Odds ratio .* dose 2.00 \[1.04, 3.86\]", text_of(page, "ratios"))
    assert "Intercept" not in text_of(page, "ratios")
    assert "<td>2.00</td><td>1.04</td><td>3.86</td>" in result._repr_html_()


@pytest.mark.parametrize(
    ("lower", "upper", "labels"),
    [
        (0.85, 1.25, "0.9 1.0 1.1 1.2"),
        (0.15, 7, "0.2 0.5 1 2 5"),
        (0.004, 30, "0.01 0.1 1 10"),
        (1e-9, 1e9, "1e−8 0.0001 1 10,000 1e8"),
    ],
)
def test_a_ratio_axis_is_logarithmic_with_round_labels(lower, upper, labels):
    ticks = RatioAxis(np.log(lower), np.log(upper)).ticks()
    assert [label for _, label in ticks] == labels.split()
    ratios = [float(label.replace("−", "-").replace(",", "")) for _, label in ticks]
    places = np.log(np.array(ratios) / lower) / np.log(upper / lower)
    assert [place for place, _ in ticks] == pytest.approx(places)


def test_a_large_job_shows_every_parameter_and_shard_in_a_small_file():
    result = sharded(50, 128)
    page = report_of(result)
    assert page.count('<path class="fused"') == 50
    assert page.count('<path class="crowd"') + page.count('<path class="part') == 50 * 128
    assert len(page) < 2_500_000
    assert {"Intercept", "carrier[T.49]"} <= set(charts.pairs(result.document, result.values).names)


@pytest.mark.parametrize(
    "law", [stats.norm(3e-9, 1e-9), stats.norm(1e9, 1), stats.cauchy(), stats.expon()]
)
def test_curves_follow_the_true_density(law):
    from_draws = densities.from_draws(law.rvs(20_000, random_state=1))
    (from_quantiles,) = densities.from_quantiles(law.ppf(LEVELS)[None])
    for x, y in (from_draws, from_quantiles):
        assert law.cdf(x[-1]) - law.cdf(x[0]) > 0.94
        assert integrate.trapezoid(np.abs(y - law.pdf(x)), x) < 0.06


def test_narrow_modes_far_apart_are_not_blurred():
    rng = np.random.default_rng(1)
    curve = densities.from_draws(rng.choice([-10, 10], 20_000) + rng.normal(0, 0.3, 20_000))
    assert curve.y.max() == pytest.approx(stats.norm(0, 0.3).pdf(0) / 2, rel=0.1)


@pytest.mark.parametrize(
    ("value", "unit", "text"),
    [
        (0.123456, 0.05, "0.1235"),
        (-0.00001, 1, "0.00"),
        (-61234.5, 9000, "−61,230"),
        (3.14159e-9, 1e-9, "3.14e−9"),
        (1e9 + 0.25, 1, "1,000,000,000.25"),
        (2.5e300, None, "2.50e300"),
        (None, 1, "–"),
    ],
)
def test_figures_are_rounded_to_suit_their_spread(value, unit, text):
    assert rounded(value, unit) == text


def test_ticks_stay_short_and_distinct_in_any_units():
    assert [label for _, label in Axis(-1e-9, 7e-9).ticks()] == ["0", "2e−9", "4e−9", "6e−9"]
    far = Axis(1e9 - 3, 1e9 + 3)
    assert far.offset_label == "1,000,000,000"
    assert far.ticks() == [(pytest.approx(1 / 6), "−2"), (0.5, "0"), (pytest.approx(5 / 6), "2")]


def test_the_report_command_writes_the_report_again(tmp_path):
    report = (
        result_of({"x": range(40)}, job=parse_job(studies("a.csv"))).save(tmp_path) / "report.html"
    )
    first = report.read_bytes()
    report.unlink()
    assert CliRunner().invoke(app, ["report", str(tmp_path)]).exit_code == 0
    assert report.read_bytes() == first
    refused = CliRunner().invoke(app, ["report", str(tmp_path / "nowhere")])
    assert refused.exit_code == 2
    assert "result.json" in refused.stderr
