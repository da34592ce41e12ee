"""Labels that formats spell differently, and group terms that the rows cannot estimate."""

import numpy as np
import pandas as pd
import pytest

from mcfusion_core.errors import InvalidInput
from support.harness import fuse
from support.tables import owners, refusal, regression, remarks, survey

FRAME = survey(120).assign(site=np.arange(120) // 10, row=np.arange(120))
DAYS = pd.Timestamp("2020-01-20") + pd.to_timedelta(FRAME.site, "D")


def warnings_of(formula, frame=FRAME, family="gaussian"):
    held = owners(regression(formula, frame, family, shards=2))
    return " ".join(text for one in held for text in one.description.warnings)


@pytest.mark.parametrize("hours", [0, 9.5])
def test_a_time_is_one_group_in_every_format(tmp_path, hours):
    frame = FRAME.assign(day=DAYS + pd.Timedelta(hours=hours))
    frame[0::4].to_csv(tmp_path / "pandas.csv")
    frame[1::4].to_csv(tmp_path / "readr.csv", date_format="%Y-%m-%dT%H:%M:%SZ")
    frame[2::4].to_parquet(tmp_path / "micro.parquet")
    frame[3::4].astype({"day": "datetime64[ns]"}).to_parquet(tmp_path / "nano.parquet")
    held = owners(regression("y ~ x + (1 | day)", str(tmp_path / "*")))
    assert "`day` has 12 groups" in remarks(held)
    fixed = owners(regression("y ~ 0 + C(day)", str(tmp_path / "*")))[0].description
    assert len(fixed.parameters) == 12 + 1 and not fixed.warnings


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (DAYS.astype(str).where(FRAME.row % 2 == 0, DAYS.dt.strftime("%d/%m/%Y")), "several ways"),
        (("s" + FRAME.site.astype(str)).replace("s3", "."), "`.` is a group of its own"),
        (FRAME.site.replace(3, -99), "`-99` is a group of its own"),
        (FRAME.site.astype(str).where(FRAME.row != 15, "1.00"), "adds 1 group;"),
    ],
)
def test_doubtful_labels(labels, expected):
    assert expected in warnings_of("y ~ x + (1 | site)", FRAME.assign(site=labels))


@pytest.mark.parametrize(
    ("formula", "family", "expected"),
    [
        ("y ~ x + (1 | row)", "gaussian", "120 effects for 120 rows"),
        ("hit ~ x + (1 | row)", "bernoulli", "has one row"),
        ("y ~ C(site) + (1 | site)", "gaussian", "through the term `C(site)`"),
        ("y ~ g * h + (1 | h:g)", "gaussian", "through the term `g:h`"),
        ("Surv(z, hit) ~ x + strata(site) + (1 | site)", "cox", "through `strata`"),
        ("y ~ x + (1 | row / site)", "gaussian", "make the same groups"),
    ],
)
def test_spreads_that_rest_on_the_prior(formula, family, expected):
    assert expected in warnings_of(formula, family=family)


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("calls ~ x + (1 | row)", "poisson"),
        ("cbind(hits, n + 1 - hits) ~ x + (1 | row)", "binomial"),
        ("y ~ site + (1 | site)", "gaussian"),
        ("y ~ C(site) + (0 + x | site)", "gaussian"),
        ("y ~ h + (1 | site / h)", "gaussian"),
        ("Surv(z, hit) ~ x + strata(h) + (1 | site)", "cox"),
    ],
)
def test_sound_models_get_no_warning(formula, family):
    assert not warnings_of(formula, family=family)


def test_a_term_that_is_back_to_front():
    assert "go after the bar" in refusal(regression("y ~ x + (g | x)", FRAME))


@pytest.mark.parametrize("slope", [0, 0.3])
def test_an_outcome_with_no_noise_within_groups(slope):
    frame = FRAME.assign(y=np.sin(FRAME.site) + slope * FRAME.x)
    assert "no posterior" in refusal(regression("y ~ x + (1 | site)", frame, shards=5))


def test_deriving_from_an_effect_that_is_not_among_the_draws():
    with pytest.raises(InvalidInput, match="set `group_effects: draws`"):
        fuse(regression("y ~ (1 | site)", FRAME), derived={"gap": "`1|site[1]` - `1|site[2]`"})
