"""The answer without each sub-posterior, against true reruns and closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from mcfusion.results.influence import answers_without
from mcfusion_core.analyses import heterogeneity, influence
from mcfusion_core.analyses.influence.normal import NormalApproximation
from mcfusion_core.glm.canonical import CanonicalLikelihood
from support.harness import SIGMAS, density, distribution, fuse
from support.tables import regression, survey


def assert_matches(summary, index, truth):
    """`truth` has each parameter's mean, sd and Monte Carlo error. Returns the largest shift."""
    answer = answers_without(summary)[index]
    assert answer.left_out.reliable
    for name, (mean, sd, mcse) in truth.items():
        found, whole = answer.estimates[name], summary.parameters[name]
        # The stated error is two standard errors where it is random.
        allowed = np.hypot(found.error / 2, np.hypot(mcse, whole.mcse)) * SIGMAS
        assert abs(found.mean - mean) < allowed, name
        assert found.sd == pytest.approx(sd, rel=0.15), name
    return answer.largest_shift


def assert_matches_reruns(entries, indices, **settings):
    summary, shifts = fuse(*entries, **settings).summary, []
    for index in indices:
        rerun = fuse(*entries[:index], *entries[index + 1 :], **settings, seed=2).summary
        truth = {name: (x.mean, x.sd, x.mcse) for name, x in rerun.parameters.items()}
        shifts.append(assert_matches(summary, index, truth))
    # Otherwise reporting no change at all would pass.
    assert max(shifts) > 0.3
    return summary


def sites(frame, count, formula, family):
    rows = np.array_split(np.arange(len(frame)), count)
    return [regression(formula, frame.iloc[part], family, prior={"sd": 2.5}) for part in rows]


def test_studies_with_random_effects():
    estimates = [-0.9, -1.6, -1.3, -0.2, -0.8, 0.4, -0.5, -0.4, 0.0]
    errors = [0.55, 0.45, 0.15, 0.2, 0.1, 0.2, 0.25, 0.1, 0.3]
    keys = {"kind": "studies", "effect": "random", "prior": {"tau": {"scale": 0.5}}}
    entries = [
        keys | {"data": pd.DataFrame({"estimate": [y], "se": [se]})}
        for y, se in zip(estimates, errors, strict=True)
    ]
    assert_matches_reruns(entries, [2, 5])


def test_a_site_that_moves_the_answer_by_many_sds():
    rows = survey(6000)
    rows.loc[:1499, "y"] += 0.3 * rows.x[:1500]
    summary = assert_matches_reruns(sites(rows, 4, "y ~ x + z + h", "gaussian"), [0, 1])
    assert answers_without(summary)[0].estimates["x"].shift < -4


def test_small_sites_that_lack_some_levels():
    assert_matches_reruns(sites(survey(120), 4, "calls ~ x + z + g", "poisson"), range(4))


def test_heavy_tails_that_disagree():
    entries = [distribution("t", df=5, loc=centre) for centre in (-4, 4, 3)]
    summary = assert_matches_reruns(entries, range(3))
    assert "moment matching" in {one.method for one in summary.influence.without}


def test_of_two_experts_the_other_is_left():
    summary = fuse(distribution("beta", a=18, b=8), distribution("beta", a=6, b=12)).summary
    for index, other in enumerate([stats.beta(6, 12), stats.beta(18, 8)]):
        assert_matches(summary, index, {"x": (other.mean(), other.std(), 0)})


def test_a_prior_that_each_holds_still_counts_once():
    entries = [density(f"-(x - {y})^2 / 2 - x^2 / 2") for y in (0, 1, 5)]
    summary = fuse(*entries, prior={"log_density": "-x^2 / 2", "included": "each"}).summary
    for index, others in enumerate([6, 5, 1]):
        assert_matches(summary, index, {"x": (others / 3, 3**-0.5, 0)})


@pytest.mark.parametrize(
    ("entries", "words"),
    [
        ([density("-x^2"), density("-log(1 + x^2) / 4")], "cannot be estimated well"),
        ([density("-x^2 - y^2"), density("-x^2")], "no estimate without"),
        ([distribution("expon"), distribution("norm")], "no estimate without"),
    ],
    ids=["improper without it", "its own parameter", "its own bound"],
)
def test_what_cannot_be_estimated_is_marked_and_casts_no_doubt_on_the_answer(entries, words):
    summary = fuse(*entries).summary
    first, (warning,) = summary.influence.without[0], summary.influence.warnings
    assert not first.reliable
    assert words in warning
    assert f"`{first.name}`" in warning
    assert warning not in summary.warnings


def test_an_improper_rest_is_never_called_reliable():
    entries = density("-x^2"), density("-log(1 + x^2) / 4")
    runs = (fuse(*entries, seed=seed, draws=2_000) for seed in range(30))
    assert not any(run.summary.influence.without[0].reliable for run in runs)


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ x + (1 | ward)", "gaussian"),
        ("hit ~ x + (1 | ward)", "bernoulli"),
        ("Surv(z, hit) ~ x", "cox"),
        ("Surv(z, hit) ~ x + strata(h)", "cox"),
    ],
)
def test_shards_whose_rows_were_moved_are_left_out_as_the_user_gave_them(formula, family):
    rows = survey(600).assign(ward=np.arange(600) % 20)
    rows["y"] += np.sin(rows.ward)
    rows["hit"] = rows.hit.where(rows.ward > 3, 1)
    rows.loc[:99, "x"] += 0.8 * (rows.hit[:100] - 0.5)
    prior = {"sd": 2.5} | ({} if family == "cox" else {"group_scale": 0.5})
    entries = [
        regression(formula, rows[start : start + 100], family, prior=prior)
        for start in range(0, 600, 100)
    ]
    summary = assert_matches_reruns(entries, [0, 4], draws=2000)
    assert any("moved" in note for note in summary.notes)


def test_sites_that_keep_their_groups():
    rows = survey(400).assign(ward=np.arange(400) % 20, site=np.arange(400) % 4)
    model = {"formula": "y ~ x + (1 | ward)", "prior": {"sd": 2.5, "group_scale": 0.5}}
    assert_matches_reruns(
        [regression(data=part, **model) for _, part in rows.groupby("site")], [0, 1]
    )


def test_a_mixed_model_with_no_derivatives_and_a_site_far_from_the_rest():
    rows = survey(1800).assign(ward=np.arange(1800) % 90, site=np.arange(1800) % 3)
    generator = np.random.default_rng(1)
    eta = generator.normal(size=90)[rows.ward] + rows.x * np.where(rows.site == 0, 1.5, 0.3)
    rows["hit"] = generator.binomial(1, stats.logistic.cdf(eta))
    model = {"formula": "hit ~ x + (1 | ward)", "prior": {"sd": 2.5, "group_scale": 1}}
    entries = [
        regression(data=part, family="bernoulli", **model) for _, part in rows.groupby("site")
    ]
    summary = assert_matches_reruns(entries, [0], draws=4000)
    assert answers_without(summary)[0].estimates["x"].shift < -4


def test_an_approximate_method_gives_no_table():
    found = fuse(distribution("norm", copies=3), method="consensus", draws=300).summary.influence
    assert found.without == []
    assert "draws from the product itself" in found.warnings[0]


def test_many_rows_are_read_once_more_at_most(monkeypatch):
    visits, estimate, evaluate = [], influence.analyse, CanonicalLikelihood.log_density

    def counting(held, points):
        visits.append(len(held.rows) * len(points))
        return evaluate(held, points)

    def watched(fit):
        with monkeypatch.context() as patch:
            patch.setattr(CanonicalLikelihood, "log_density", counting)
            return estimate(fit)

    monkeypatch.setattr(influence, "analyse", watched)
    monkeypatch.setattr(heterogeneity, "analyse", lambda fit: {})
    entry = regression("hit ~ x + z", survey(200_000), "bernoulli", shards=4)
    assert all(one.reliable for one in fuse(entry, draws=2000).summary.influence.without)
    assert sum(visits) <= 200_000


def test_the_prior_of_sampled_effects_stays_without_the_site_that_holds_it():
    generator = np.random.default_rng(0)
    site, year = np.repeat(np.arange(12), 20), generator.integers(0, 6, 240)
    y = generator.normal(size=12)[site] + generator.normal(size=240)
    frame = pd.DataFrame({"site": site, "year": year, "y": y})
    prior = {"sd": 2.5, "group_scale": 1}
    entries = [
        regression("y ~ (1 | site) + (1 | year)", rows, prior=prior)
        for _, rows in frame.groupby("site")
    ]
    found = answers_without(fuse(*entries, draws=2000).summary)[0].estimates
    for name, truth in fuse(*entries[1:], draws=2000, seed=2).summary.parameters.items():
        allowed = SIGMAS * np.hypot(found[name].error / 2, np.sqrt(2) * truth.mcse)
        assert abs(found[name].mean - truth.mean) < allowed, name
        assert found[name].sd == pytest.approx(truth.sd, rel=0.15), name


def reliably_narrow():
    """Without the one shard that has a level, only its prior is left, whose sd is 5."""
    entry, count = (
        regression("hit ~ x + g", survey(), "bernoulli", split_by="g", prior={"sd": 5}),
        0,
    )
    for seed in range(40):
        answers = answers_without(fuse(entry, draws=500, seed=seed).summary)
        for answer, name in zip(answers[1:], ("g[T.b]", "g[T.c]"), strict=True):
            count += answer.left_out.reliable and answer.estimates[name].sd < 4
    return count


def test_a_level_that_one_shard_alone_has_is_not_reliably_narrow_without_it(monkeypatch):
    assert reliably_narrow() == 0
    # The weights' own checks miss it.
    monkeypatch.setattr(NormalApproximation, "too_wide_for_weights", lambda self, index: False)
    assert reliably_narrow() > 0


def test_a_few_rows_with_a_skewed_scale():
    assert_matches_reruns(sites(survey(100), 3, "y ~ x + z", "gaussian"), range(3))
