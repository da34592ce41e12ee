"""Models with no envelope, at sites that give rounded log likelihoods."""

import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mcfusion
from mcfusion.site import values
from mcfusion.site.account import account
from mcfusion.site.desk import Site
from mcfusion.site.terms import Terms
from mcfusion_core.coins.values import STEP, FitRoughly, RoundValues, rounded
from mcfusion_core.methods import site_values
from mcfusion_core.model.requests import Expand
from mcfusion_workers.kinds.likelihood.owner import BuildTypedLikelihood
from mcfusion_workers.sites.messages import Item, ReplyMessage
from support.sites import Consortium, rewritten

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
LINE = "normal_lpdf(y | mu, sigma)"
PARAMETERS = {"a": {}, "b": {}, "sigma": {"lower": 0}}


def table(seed, shift=0.0):
    generator, rows = np.random.default_rng(seed), 60
    x, wards = generator.normal(size=rows), np.arange(rows) % 3
    frame = pd.DataFrame({"x": x, "age": generator.integers(40, 80, rows)})
    frame["y"] = 1 + shift + x / 2 + generator.normal(size=rows)
    frame["stay"] = generator.gamma(3, np.exp(x / 3 + generator.normal(0, 0.4, 3)[wards]))
    frame["ward"] = [f"ward {seed}{ward}" for ward in wards]
    frame.loc[0, "age"] = 97
    return frame


def two_sites(folder, shift=0.0, **rules):
    return Consortium(
        folder, {"leeds": table(1), "york": table(2, shift)}, {"values": True} | rules
    )


def typed(log_likelihood=LINE, mu="a + b * x", **keys):
    entry = {"kind": "likelihood", "log_likelihood": log_likelihood, "define": {"mu": mu}}
    entry |= {"sites": ["leeds", "york"], "table": "patients"}
    return {"sub_posteriors": [entry], "parameters": PARAMETERS, "draws": 2_000, "seed": 1} | keys


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    study = two_sites(tmp_path_factory.mktemp("study"))
    return study, study.run(typed()).document


@pytest.fixture
def send(finished, tmp_path):
    """Further requests to `leeds`, once it has restarted."""
    study, _ = finished
    shutil.copytree(study.folder / "sites" / "leeds", tmp_path, dirs_exist_ok=True)
    site, rounds = Site(tmp_path / "policy.yaml"), iter(range(30, 80))

    def reply_to(request):
        items = [Item.asking(request)]
        message = rewritten(study.request("leeds", 1), round=next(rounds), items=items)
        reply = ReplyMessage.read(site.answer(message.to_bytes(), message.round).content)
        return reply.refusal.rule if reply.refusal else reply.items[0].as_reply(type(request))

    return reply_to


def log_likelihoods(points, frame):
    a, b, sigma = points.T[:, :, None]
    return stats.norm.logpdf(frame.y.to_numpy(), a + b * frame.x.to_numpy(), sigma).sum(1)


def test_rounding_keeps_the_likelihood_unbiased():
    uniforms = np.random.default_rng(0).random((2_000_000, 2))
    ratios = np.exp(STEP * rounded(np.full(len(uniforms), -12.34), uniforms) + 12.34)
    # Rounding that is unbiased in the logarithm would be 0.0016 too high.
    assert ratios.mean() == pytest.approx(1, abs=4 * ratios.std() / len(ratios) ** 0.5)


def test_a_typed_line_has_the_posterior_of_least_squares(finished):
    study, result = finished
    rows = pd.concat(study.tables.values())
    fit, n = stats.linregress(rows.x, rows.y), len(rows)
    slope = result.parameters["b"]
    assert (result.method, result.guarantee, result.warnings) == ("smc", "consistent", [])
    assert slope.mean == pytest.approx(fit.slope, abs=4 * slope.mcse)
    sd = fit.stderr * np.sqrt((n - 2) / (n - 5))
    assert slope.sd == pytest.approx(sd, rel=4 / np.sqrt(2 * slope.ess))
    assert result.diagnostics["rounds"] <= 5
    assert len(result.influence.without) == 2


def test_group_terms_at_a_site_and_a_shard_match_the_pooled_rows(tmp_path):
    study = Consortium(tmp_path, {"leeds": table(1), "york": table(2)}, {"values": True})
    job = study.job("stay ~ x + (1 | ward)", "gamma", draws=1_000)
    model = {"kind": "regression", "family": "gamma", "formula": "stay ~ x + (1 | ward)"}
    job["sub_posteriors"].append(model | {"data": table(3)})
    pooled = [model | {"data": pd.concat(map(table, (1, 2, 3)))}]
    result = study.run(job).document
    truth = mcfusion.fuse(job | {"sub_posteriors": pooled}, local=True, progress=False).document
    for name, found in result.parameters.items():
        wanted = truth.parameters[name]
        assert found.mean == pytest.approx(wanted.mean, abs=4 * np.hypot(found.mcse, wanted.mcse))
    error = np.hypot(result.evidence.se, truth.evidence.se)
    assert result.evidence.log == pytest.approx(truth.evidence.log, abs=4 * error)
    assert result.warnings == []
    assert len(result.groups) == 9


@pytest.mark.parametrize(
    ("keys", "told"), [({}, r"\[.With 3 groups, `1\|shift_sigma`"), ({"group_scale": 1}, r"\[\]")]
)
def test_few_crossed_groups_are_warned_of_under_the_default_prior(
    tmp_path, monkeypatch, keys, told
):
    def stop_with_warnings(problem):
        """Sampling would take a dozen rounds."""
        raise mcfusion.InvalidInput(str([*site_values._funnels(problem)]))

    monkeypatch.setattr(site_values, "plan", stop_with_warnings)
    tables = {f"s{k}": table(k).assign(shift=np.arange(60) // 20) for k in (1, 2)}
    study = Consortium(tmp_path, tables, {"values": True})
    job = study.job("stay ~ (1 | ward) + (1 | shift)", "gamma", prior=keys or None)
    with pytest.raises(mcfusion.InvalidInput, match=told):
        study.run(job)


def test_sites_that_differ_are_fused_and_the_result_says_so(tmp_path):
    result = two_sites(tmp_path, shift=6).run(typed(draws=200)).document
    assert result.parameters["sigma"].mean > 2.5
    assert "differ by far more than chance" in result.warnings[0]


def test_withheld_points_that_could_matter_are_an_error(tmp_path, monkeypatch):
    for name, fall in (("_FALL", 2.0), ("_FALL_A_PARAMETER", 0), ("_FALL_A_ROW", 0)):
        monkeypatch.setattr(values, name, fall)
    with pytest.raises(mcfusion.FusionError, match="withheld the log likelihood where the answer"):
        two_sites(tmp_path).run(typed(draws=200))


def test_a_near_point_is_rounded_and_a_far_one_only_bounded(send):
    points = np.array([[1, 0.5, 1], [1.5, 0, 2], [1, 1e4, 1], [1, 0.5, 1e-3]])
    reply, truth = send(RoundValues(points)), log_likelihoods(points, table(1))
    assert STEP * reply.tenths[:2] == pytest.approx(truth[:2], abs=0.3)
    assert reply.withheld.tolist() == [2, 3]
    assert STEP * reply.tenths[2] == STEP * reply.tenths[3] > truth[2:].max()


def test_a_repeated_point_teaches_nothing_and_costs_its_share_of_the_budget(send):
    point = np.array([[1, 0.5, 1.0]])
    first, again = (send(RoundValues(point.repeat(n, 0))).tenths for n in (50, 51))
    assert len({*first, *again}) == 1
    assert send(RoundValues(point.repeat(200_000, 0))) == "budget"


def test_a_value_that_would_be_one_rows_is_withheld(tmp_path):
    ages = np.append(97, 30 + np.arange(59) % 30)
    study = Consortium(tmp_path, {"leeds": table(1).assign(age=ages)}, {"values": True})
    study.step(typed(mu="a + exp(b * (age - 60))"))
    # The oldest patient's mean is 20, and the others' hardly move.
    request = RoundValues(np.array([[0.8, np.log(20) / 37, 1], [0, 0, 1]]))
    first = study.request("leeds", 1)
    message = rewritten(first, items=[*first.items, Item.asking(request)])
    reply = ReplyMessage.read(study.sites["leeds"].answer(message.to_bytes(), 1).content)
    assert reply.items[-1].as_reply(type(request)).withheld.tolist() == [0]


def test_nothing_outside_the_approved_model_is_answered(finished, send):
    build = finished[0].request("leeds", 1).items[0].as_request(BuildTypedLikelihood)
    other = replace(build.text, define=(("mu", "a + b * age"),))
    assert send(Expand(("a", "b", "sigma"), np.ones(3))) == "study"
    assert send(RoundValues(np.ones((1, 4)))) == "study"
    assert send(RoundValues(-np.ones((1, 3)))) == "study"
    assert send(BuildTypedLikelihood(other)) == "budget"
    assert send(FitRoughly()).point.shape == (3,)


@pytest.mark.parametrize(
    ("job", "rules", "rule"),
    [
        (typed(), {"values": False}, "values"),
        (typed(), {"columns": ["y"]}, "columns"),
        (typed(), {"min_rows": 61}, "min_rows"),
        (typed(), {"max_parameters_per_row": 0.01}, "max_parameters_per_row"),
        (typed(mu="a + b * (age == 97)"), {}, "min_cell"),
        (typed(f"(1 + exp(age)) * {LINE}"), {}, "min_cell"),
        (typed(mu="a + if_else(age > 78, if_else(x > 0, b, 0), 0)"), {}, "min_cell"),
        (typed(f"{LINE} + log(sigma + 2 - y) / 100"), {}, "min_cell"),
    ],
)
def test_a_typed_likelihood_is_refused_by_the_rule_that_it_breaks(tmp_path, job, rules, rule):
    with pytest.raises(mcfusion.InvalidInput, match=f"refused, by the rule `{rule}`"):
        two_sites(tmp_path, **rules).run(job)


def test_the_account_shows_the_whole_expression_and_no_hash_leaves(finished):
    study, _ = finished
    words = account(Terms(study.request("leeds", 1).study, study.sites["leeds"].policy))
    for part in (LINE, "mu = a + b * x", "sigma (from 0 to inf)", "Rounded log likelihoods"):
        assert part in words
    outline, _ = study.reply("leeds", 1).items[0].content
    assert outline["digest"] == ""
    assert "private-rows" not in study.sent()


@pytest.mark.parametrize("kind", ["numpyro", "pymc"])
def test_a_site_is_never_sent_code(kind):
    entry = {"kind": kind, "model": "models:line", "sites": ["leeds"], "table": "patients"}
    with pytest.raises(mcfusion.InvalidInput, match=r"\[0\].sites: a site never runs code"):
        mcfusion.fuse({"sub_posteriors": [entry]}, local=True)


def test_an_envelope_that_was_asked_for_is_not_swapped_for_values(tmp_path):
    with pytest.raises(mcfusion.InvalidInput, match="method: this model has no envelope"):
        two_sites(tmp_path).step(typed(method="envelope"))
