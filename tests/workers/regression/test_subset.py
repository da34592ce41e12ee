"""A regression entry's `subset`."""

import numpy as np
import pandas as pd
import pytest

import mcfusion
from mcfusion_core.errors import InvalidInput
from support.sites import hospitals, patients

TABLE = patients("leeds", 300)


def job(data=TABLE, **keys):
    entry = {"kind": "regression", "family": "gaussian", "formula": "marker ~ scale(age)"}
    return {"sub_posteriors": [entry | {"data": data} | keys], "draws": 100, "seed": 1}


@pytest.mark.parametrize(
    ("subset", "chosen"),
    [
        ("age >= 55", TABLE.age >= 55),
        ('ward != "east" & age < 70', (TABLE.ward != "east") & (TABLE.age < 70)),
        ("treated", TABLE.treated == 1),
    ],
)
def test_it_is_the_fit_of_those_rows_alone(subset, chosen):
    asked = {"analyses": {"describe": {"by": "treated"}}}
    found = mcfusion.fuse(job(subset=subset) | asked, local=True)
    truth = mcfusion.fuse(job(TABLE[chosen]) | asked, local=True)
    np.testing.assert_array_equal(found.values, truth.values)
    pd.testing.assert_frame_equal(found.tables["describe"], truth.tables["describe"])
    assert f"The subset `{subset}` kept {chosen.sum()} of 300 rows." in found.document.notes
    assert not found.warnings


def test_it_may_leave_out_a_whole_table(tmp_path):
    for ward, rows in TABLE.groupby("ward"):
        rows.to_csv(tmp_path / f"{ward}.csv", index=False)
    entry = job(str(tmp_path / "*.csv"), site_column="site", subset='site == "east"')
    result = mcfusion.fuse(entry | {"analyses": {"describe": True}}, local=True)
    assert result.tables["describe"].n[0] == (TABLE.ward == "east").sum() and not result.warnings


def test_rows_that_it_cannot_decide_and_texts_that_no_row_has_are_warned_of():
    table = TABLE.assign(years=TABLE.years.mask(TABLE.index < 7))
    with pytest.warns(UserWarning, match="The subset") as caught:
        plan = mcfusion.check(job(table, subset='years > 0 & ward != "eest"'))
    assert plan.sub_posteriors[0].rows == 293
    misspelt, undecided = (str(one.message) for one in caught)
    assert "`eest` was not found in `ward`" in misspelt and "left out 7 rows" in undecided


@pytest.mark.parametrize(
    ("subset", "words"),
    [
        ("age", "neither true nor false"),
        ("age > 500", "keeps none of 300 rows"),
        ("scale(age) > 0", "each row's own values"),
        ("age >", "cannot read"),
        ("ward > 1", "text where a number is needed"),
    ],
)
def test_a_faulty_one_is_named(subset, words):
    with pytest.raises(InvalidInput, match=words) as caught:
        mcfusion.check(job(subset=subset))
    assert caught.value.field == "sub_posteriors[0].subset"


@pytest.mark.parametrize(
    ("subset", "rules", "words"),
    [
        ("age > 80", {}, "the subset singles out fewer than 5 rows"),
        ("age <= 80", {}, "the subset singles out fewer than 5 rows"),
        ("years > 1", {"columns": ["marker", "age"]}, "does not offer `years`"),
    ],
)
def test_a_site_refuses_few_rows_on_either_side_and_other_columns(tmp_path, subset, rules, words):
    sites = hospitals(tmp_path, **rules)
    with pytest.raises(InvalidInput, match=words):
        sites.run(sites.job("marker ~ age", "gaussian", subset=subset))


def test_sites_fit_their_subsets(tmp_path):
    sites = hospitals(tmp_path)
    result = sites.run(sites.job("marker ~ age", "gaussian", 100, subset="treated == 1"))
    rows = [part.rows for part in result.document.sub_posteriors]
    assert rows == [table.treated.sum() for table in sites.tables.values()]
