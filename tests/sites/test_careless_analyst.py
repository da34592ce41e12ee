"""Requests that would give away a row, or that the site never approved."""

import shutil
from dataclasses import replace

import numpy as np
import pytest

from mcfusion import InvalidInput
from mcfusion.site.desk import Site
from mcfusion_core.coins.bounds import BoundLoss
from mcfusion_core.coins.flipping import FlipCoins
from mcfusion_core.envelopes.convex import BoundCurvature
from mcfusion_core.model.requests import Evaluate, Expand
from mcfusion_core.numerics.whitening import Frame
from mcfusion_workers.kinds.regression.formula.grouping import Grouping
from mcfusion_workers.kinds.regression.messages import (
    EncodeRows,
    ReleaseRows,
    SummariseColumn,
    TakeCensus,
)
from mcfusion_workers.sites.messages import Item, ReplyMessage, RequestMessage
from support.sites import Consortium, hospitals, patients, rewritten

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
NAMES = ("Intercept", "age", "treated")


class Analyst:
    """Has gone through some rounds with `leeds`, and now sends it requests of its own making."""

    def __init__(self, study, folder):
        shutil.copytree(study.folder / "sites" / "leeds", folder, dirs_exist_ok=True)
        self.study, self.site, self.folder = study, Site(folder / "policy.yaml"), folder
        self.round = max(study.exchange.mailbox("leeds").rounds("reply.json"))

    def earlier(self, kind):
        items = (x for k in range(1, self.round + 1) for x in self.study.request("leeds", k).items)
        return [x for x in items if x.request == kind.__name__][-1].as_request(kind)

    def send(self, *requests, **changes):
        fields = {"round": self.round + 1, "items": [*map(Item.asking, requests)]} | changes
        message = rewritten(self.study.request("leeds", 1), **fields)
        return ReplyMessage.read(self.site.answer(message.to_bytes(), message.round).content)

    def is_refused(self, *requests, **changes):
        reply = self.send(*requests, **changes)
        assert not reply.items
        return reply.refusal.rule


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    study = hospitals(tmp_path_factory.mktemp("study"))
    study.run(study.job("died ~ age + treated", draws=500) | {"site_budget": {"points": 5_000}})
    return study


@pytest.fixture
def analyst(finished, tmp_path):
    return Analyst(finished, tmp_path)


@pytest.mark.parametrize("slope", [5.0, 50.0, 1e6])
def test_a_far_off_expansion_that_would_cut_off_the_oldest_patient_is_refused(analyst, slope):
    cut = np.sort(patients("leeds").age.unique())[-2:].mean()
    frame = Frame(np.array([-cut * slope, slope, 0]), np.empty((3, 0)))
    assert analyst.is_refused(BoundLoss(NAMES, frame, np.empty(0))) == "max_leverage"


def test_bounds_that_would_weigh_only_the_rows_of_one_age_claim_nothing(analyst):
    usual = analyst.earlier(BoundLoss)
    basis = usual.frame.basis.copy()
    basis[:, 0] = [-80e3, 1e3, 0]
    (bound,) = analyst.send(replace(usual, frame=replace(usual.frame, basis=basis))).items
    assert not bound.as_reply(BoundLoss).curvature.any()


def test_only_a_few_expansions_are_allowed_in_a_study(analyst):
    usual = analyst.earlier(BoundLoss)
    nearby = [replace(usual, radii=usual.radii + k / 10) for k in range(1, 11)]
    assert analyst.is_refused(*nearby) == "budget"


@pytest.mark.parametrize(
    "outside",
    [
        Evaluate(NAMES, np.zeros((1, 3))),
        Expand(NAMES, np.zeros(3)),
        BoundCurvature(NAMES, Frame(np.zeros(3), np.eye(3)), np.ones(1), True, 0.0, 0.0),
        ReleaseRows(Grouping("", ()), [0]),
    ],
    ids=lambda request: type(request).__name__,
)
def test_what_an_ordinary_shard_would_answer_is_refused(analyst, outside):
    assert analyst.is_refused(outside) == "study"


def test_a_repeated_request_gets_the_same_coins_in_any_round(analyst):
    coins, before = analyst.earlier(FlipCoins), analyst.study.reply("leeds", analyst.round)
    assert analyst.send(coins, round=analyst.round) == before
    assert analyst.send(coins).items == before.items


def test_coins_do_not_follow_from_the_seed_or_the_request_alone(finished, tmp_path):
    other = Consortium(tmp_path, {"leeds": patients("leeds")})
    shutil.rmtree(home := tmp_path / "sites" / "leeds" / "leeds.studies", ignore_errors=True)
    for name in ("leeds.key", "leeds.seal"):
        (home.parent / name).unlink()
    box = finished.exchange.mailbox("leeds")
    for round in box.rounds("request.json"):
        reply = other.sites["leeds"].answer(box.read(round, "request.json"), round)
        same = reply.content == box.read(round, "reply.json")
        assert same == (finished.request("leeds", round).items[0].request != "FlipCoins")


def test_a_far_point_just_gets_a_no(analyst):
    far = np.array([[-80e3, 1e3, 0], [1e300, -1e300, 1e300]])
    (coins,) = analyst.send(replace(analyst.earlier(FlipCoins), points=far)).items
    assert coins.content == "00"


def test_coins_are_flipped_only_against_the_sites_own_bound_and_within_the_budget(analyst):
    usual = analyst.earlier(FlipCoins)
    unsent = [replace(centre, radii=2 * centre.radii) for centre in usual.centres]
    assert analyst.is_refused(replace(usual, centres=unsent)) == "study"
    many = replace(usual, points=np.tile(usual.points[:1], (5_000, 1)))
    assert analyst.is_refused(many, round=analyst.round + 2) == "budget"
    assert analyst.is_refused(usual, round=17) == "budget"


def test_a_round_takes_one_request_even_if_that_was_refused(analyst):
    assert analyst.is_refused(Expand(NAMES, np.zeros(3))) == "study"
    assert "another request" in analyst.send(analyst.earlier(FlipCoins)).refusal.reason


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda raw: raw.replace(b"died ~ age", b"died ~ ward"), "changed after"),
        (lambda raw: raw[:-40], "not a message"),
        (lambda raw: raw + b" " * RequestMessage.max_bytes, "larger than"),
    ],
)
def test_an_edited_cut_or_oversized_request_is_refused(analyst, spoil, words):
    raw = analyst.study.exchange.mailbox("leeds").read(1, "request.json")
    refusal = analyst.site.answer(spoil(raw), 1).refusal
    assert refusal.rule == "message" and words in refusal.reason


def test_a_table_that_changes_in_mid_study_is_refused(analyst):
    patients("leeds")[1:].to_csv(analyst.folder / "private-rows.csv", index=False)
    assert analyst.is_refused(analyst.earlier(FlipCoins)) == "table"


def test_the_model_and_its_design_must_be_the_approved_ones(tmp_path):
    study = hospitals(tmp_path / "study")
    job = study.job("died ~ center(age) + ward")
    study.run_rounds(job, 1)
    study.step(job)
    design = study.request("leeds", 2).items[0].as_request(EncodeRows).model
    census, summary = study.request("leeds", 1).items
    text, summary = census.as_request(TakeCensus).text, summary.as_request(SummariseColumn)
    other = replace(text, keys={**text.keys, "formula": "died ~ marker"})
    first, second, *rest = design.columns.blocks
    swapped = design.columns.model_copy(update={"blocks": [first, *rest, second]})
    for k, (request, rule) in enumerate(
        [
            (EncodeRows(design.model_copy(update={"columns": swapped})), "study"),
            (EncodeRows(design.model_copy(update={"offsets": [summary.column]})), "study"),
            (EncodeRows(design.model_copy(update={"levels": []})), "study"),
            (TakeCensus(other), "budget"),
            (replace(summary, ends=(True, True)), "budget"),
        ]
    ):
        assert Analyst(study, tmp_path / str(k)).is_refused(request) == rule

    fresh = study.request("leeds", 1).study.model_copy(update={"nonce": "another"})
    fresh = type(fresh).model_validate(fresh.model_dump())
    for k, requests in enumerate(
        [
            [TakeCensus(other)],
            [TakeCensus(text), replace(summary, ends=(True, True))],
            [TakeCensus(text), replace(summary, thresholds=[90.0])],
            [TakeCensus(text), replace(summary, column=text.model.outcome)],
        ]
    ):
        assert Analyst(study, tmp_path / f"new {k}").is_refused(*requests, study=fresh) == "study"


OLDEST = patients("leeds").age.max()


@pytest.mark.parametrize(
    ("formula", "keys", "rule"),
    [
        (f"died ~ I(age == {OLDEST})", {}, "min_cell"),
        (f"died ~ I(marker + 1000 * (age >= {OLDEST}))", {}, "min_cell"),
        (f"died ~ treated + offset(50 * (age == {OLDEST}))", {}, "min_cell"),
        (f"died ~ I(age > {OLDEST - 12}):I(marker > 9)", {}, "min_cell"),
        ("died ~ I(exp(age))", {}, "min_cell"),
        ("died ~ I(center(age) > 24)", {}, "min_cell"),
        ("died ~ C(age)", {}, "min_cell"),
        ("died ~ record", {}, "min_cell"),
        (f"I(age == {OLDEST}) ~ treated", {}, "min_cell"),
        ("died ~ treated", {"weights": "all_but_one"}, "min_cell"),
        ("died ~ treated", {"weights": "one_heavy"}, "min_cell"),
        ("died ~ outlier", {}, "max_leverage"),
        ("outlier ~ treated", {"family": "gaussian"}, "max_leverage"),
        ("died ~ treated + offset(outlier / 8)", {"family": "poisson"}, "max_leverage"),
        ("died ~ poly(age, 8, raw=True) * poly(marker, 4, raw=True)", {}, "max_parameters_per_row"),
        ("died ~ .", {}, "columns"),
        ("died ~ treated", {"table": "staff"}, "tables"),
        ("died ~ postcode", {}, "table"),
        ("years ~ treated", {"family": "gamma"}, "values"),
    ],
)
def test_a_model_that_breaks_a_rule_is_refused_by_name(tmp_path, formula, keys, rule):
    table = patients("leeds")
    first = table.index == 0
    table["record"] = [f"NHS-{k}" for k in table.index]
    table["all_but_one"], table["one_heavy"] = 1 - first, 1 + 1000 * first
    table["outlier"] = np.where(first, 100, table.marker)
    study = Consortium(tmp_path, {"leeds": table})
    with pytest.raises(InvalidInput, match=f"`leeds` refused, by the rule `{rule}`"):
        study.run(study.job(formula, **keys))
    assert "NHS-" not in study.sent()


def test_every_site_that_refuses_is_named_with_its_rule_and_may_think_again(tmp_path):
    study = hospitals(tmp_path)
    study.set_rules("york", min_rows=500)
    study.set_rules("hull", columns=["died", "treated"])
    job = study.job("died ~ age", draws=200)
    with pytest.raises(InvalidInput, match=r"`york` refused.*`min_rows`.*`hull` ref.*`columns`"):
        study.run(job)
    for site in ("york", "hull"):
        study.set_rules(site)
        study.exchange.mailbox(site).path(1, "reply.json").unlink()
    assert study.run(job).document.guarantee == "exact"


def test_a_dot_stands_for_the_listed_columns_alone(tmp_path):
    study = hospitals(tmp_path, columns=["died", "age", "treated"])
    assert tuple(study.run(study.job("died ~ .", draws=200)).document.parameters) == NAMES
    assert "marker" not in study.sent()


def test_a_site_column_cannot_stand_for_a_column_that_is_not_offered(tmp_path):
    study = hospitals(tmp_path, columns=["died"])
    with pytest.raises(InvalidInput, match="`columns`: it does not offer `ward`"):
        study.run(study.job("died ~ ward", site_column="ward"))


@pytest.mark.parametrize(
    ("formula", "family", "cure"),
    [
        ("Surv(years, died) ~ age", "cox", r"add `strata\(site\)`"),
        ("died ~ age + (1 | ward)", "bernoulli", r"write `\(1 \| site:ward\)`"),
    ],
)
def test_a_group_or_stratum_may_not_span_sites(tmp_path, formula, family, cure):
    study = hospitals(tmp_path)
    with pytest.raises(InvalidInput, match=f"no row leaves or enters a site; .*{cure}"):
        study.run(study.job(formula, family))


def test_the_only_group_of_its_size_is_not_summed_by_itself(tmp_path):
    table = patients("leeds").assign(family=lambda x: np.minimum(x.index + 9, 120) // 10)
    study = Consortium(tmp_path, {"leeds": table})
    with pytest.raises(InvalidInput, match="`min_cell`: the groups of `family` are summed by size"):
        study.run(study.job("marker ~ age + (1 | family)", "gaussian"))
