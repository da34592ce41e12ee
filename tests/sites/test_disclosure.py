"""Planted cells and labels, and where they must not turn up."""

import html
import json
import re

import numpy as np
import pandas as pd
import pytest

from mcfusion import InvalidInput
from mcfusion_workers.kinds.regression.formula.grouping import digest
from support.sites import Consortium, patients

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
# The least and the greatest value of a column, and one between. No sum of the others is like them.
PLANTED = [-7_358_213.0, 1_234_567.0, 8_642_197.0]
NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]?\d+)?")


def planted(site):
    table = patients(site, 200)
    table["dose"] = np.random.default_rng(len(site)).uniform(-6e6, 6e6, 200)
    table.loc[:2, "dose"] = PLANTED
    table["clinic"] = [f"{site} {k % 4}" for k in range(197)] + ["Ms Rare"] * 3
    table["illness"] = ["flu", "gout"] * 99 + ["kuru"] * 2
    table["ward"] = pd.Categorical(table.ward, ["west", "east", "unused secret"])
    table.loc[5:6, "age"] = np.nan
    table.loc[7, "age"] = 99
    return table


def cells_in(text):
    """Those that some number in the text equals to three digits."""
    numbers = np.array([float(x) for x in NUMBER.findall(re.sub(r"[0-9a-f]{24,}", "", text))])
    return [cell for cell in PLANTED if np.isclose(numbers, cell, rtol=1e-3, atol=0).any()]


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ('died ~ ns(dose, df=2) + age + ward + I(illness == "flu") + (1 | clinic)', "bernoulli"),
        ("Surv(years, died) ~ bs(dose, df=3, degree=2) + age + strata(clinic)", "cox"),
        ("dose ~ age + ward", "gaussian"),
    ],
)
def test_no_planted_cell_label_or_file_name_leaves(tmp_path, formula, family):
    study = Consortium(tmp_path, {site: planted(site) for site in ("leeds", "york")})
    result = study.run(study.job(formula, family, draws=300)).document
    told = study.sent() + json.dumps([result.notes, result.warnings, result.predictors])
    assert not cells_in(told)
    for secret in ("Ms Rare", "kuru", "unused secret", "private-rows", str(digest(["Ms Rare"]))):
        assert secret not in told + result.model_dump_json()

    census = study.reply("leeds", 1).items[0].content
    assert (census["kept"], census["dropped"], census["missing"]) == (198, 0, {})
    assert census["profile"]["rows_read"] == 198
    assert census["profile"]["numbers"]["column:age"]["sentinels"] == {}
    assert "`leeds` dropped fewer than 5 rows for missing values." in result.warnings
    if result.groups:
        assert len(result.groups) == 8
        assert str(digest(["leeds 0"])) in told


def test_the_search_finds_a_cell_that_is_rounded():
    assert cells_in('{"upper": 8.64e+06}') == [PLANTED[-1]]


@pytest.mark.parametrize(
    ("column", "cell", "formula"),
    [
        ("died", 8_642_197, "died ~ age"),
        ("age", "Ms Rare", "died ~ log(age)"),
        ("age", -7_358_213, "died ~ log(age)"),
    ],
)
def test_an_error_in_the_table_is_told_whole_to_the_operator_alone(tmp_path, column, cell, formula):
    table = patients("leeds").astype(object)
    table.loc[57:66, column] = cell
    study = Consortium(tmp_path, {"leeds": table})
    with pytest.raises(InvalidInput, match="`leeds` refused, by the rule `table`") as error:
        study.run(study.job(formula))
    told = str(error.value) + study.sent()
    assert "Ms Rare" not in told and "private-rows" not in told and "line " not in told
    assert column == "died" or not cells_in(told)
    assert "8642197" not in told
    box = study.exchange.mailbox("leeds")
    last = box.rounds("request.json")[-1]
    (whole,) = study.sites["leeds"].answer(box.read(last, "request.json"), last).for_operator
    assert "private-rows.csv" in whole and "59" in whole
    assert whole in (tmp_path / "sites/leeds/leeds.notes").read_text()


def test_the_page_shows_every_number_and_label_of_its_reply_as_text(tmp_path):
    table = patients("leeds").replace({"east": "<script>east"})
    study = Consortium(tmp_path, {"leeds": table})
    study.run(study.job("died ~ age + ward", draws=200))
    box = study.exchange.mailbox("leeds")
    for round in box.rounds("reply.json"):
        page = box.path(round, "reply.html").read_text()
        assert "<script>" not in page
        assert "min_cell" not in page
        assert ("No count below 5 is given" in page) == (round == 1)
        text = html.unescape(page)
        for value in leaves([item.content for item in study.reply("leeds", round).items]):
            assert (f"{value:z.6g}" if isinstance(value, float) else str(value)) in text


def leaves(content):
    if isinstance(content, dict | list):
        for item in content.values() if isinstance(content, dict) else content:
            yield from leaves(item)
    elif not (content is None or isinstance(content, bool)):
        yield content
