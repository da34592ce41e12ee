"""Table 1, against pandas on the pooled rows."""

import io
import json
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import mcfusion
from mcfusion.cli import app
from mcfusion_core.analyses.describe.site_figures import DescribeRows
from mcfusion_core.errors import InvalidInput
from mcfusion_core.glm.disclosure import Disclosure
from mcfusion_core.glm.fitted_table import Categories, FittedTable
from support.sites import Consortium, patients, seeded_secrets

pytestmark = pytest.mark.filterwarnings("ignore:.*[Dd]ropped")

TABLE = pd.concat([patients(x).assign(town=x) for x in ("leeds", "york")], ignore_index=True)
TABLE.loc[::9, "age"] = np.nan
TABLE["arm"] = TABLE.treated.mask(TABLE.index % 8 == 1)
FITTED = TABLE.dropna(subset="age")
COX = "Surv(years, died) ~ age + ward"


def job(formula=COX, family="cox", data=TABLE, by="treated", **keys):
    entry = {"kind": "regression", "family": family, "formula": formula, "data": data} | keys
    return {"sub_posteriors": [entry], "analyses": {"describe": {"by": by}}, "draws": 200}


def indexed(table):
    keys = ["site", "group", "variable", "level"]
    return table.fillna(dict.fromkeys(keys, "")).set_index(keys).sort_index()


def test_it_matches_pandas_for_each_site_and_pooled():
    table = indexed(mcfusion.describe(job(split_by="town")))
    for site, rows in [("", TABLE), ("town=york", TABLE[TABLE.town == "york"])]:
        for group, part in [("", rows), ("1", rows[rows.treated == 1])]:
            found, fitted = table.loc[site, group], part.dropna(subset="age")
            age = [len(fitted), part.age.isna().sum(), fitted.age.mean(), fitted.age.std()]
            assert found.loc["age", ""][["n", "missing", "mean", "sd"]].tolist() == pytest.approx(
                age
            )
            assert found.n["ward", "west"] == (fitted.ward == "west").sum()
            assert found.n["events", "total"] == fitted.died.sum()
            assert found.n["person-time", "total"] == pytest.approx(fitted.years.sum())
    ages = FITTED.groupby("treated").age
    shares = (FITTED.ward == "west").groupby(FITTED.treated).mean()
    for line, means, variances in [
        (("age", ""), ages.mean(), ages.var()),
        (("ward", "west"), shares, shares * (1 - shares)),
    ]:
        truth = (means[1] - means[0]) / np.sqrt(variances.mean())
        assert [table.smd["", group, *line] for group in ("", "1")] == pytest.approx([truth] * 2)


def test_sites_are_compared_though_the_first_has_no_rows():
    table = pd.concat([TABLE[:5].assign(town="bath"), TABLE], ignore_index=True)
    found = mcfusion.describe(job(data=table, by=None, split_by="town", subset="town != 'bath'"))
    ages = FITTED.groupby("town").age
    truth = ages.mean().diff()["york"] / np.sqrt(ages.var().mean())
    assert indexed(found).smd["", "", "age", ""] == pytest.approx(truth)


def test_a_fit_gives_the_same_after_regrouping_and_under_another_split():
    result = mcfusion.fuse(job(by="arm", shards=3), local=True)
    alone = mcfusion.describe(job(by="arm", split_by="town"))
    pooled = indexed(result.tables["describe"])
    pd.testing.assert_frame_equal(pooled, indexed(alone[alone.site.isna()]), check_index_type=False)
    assert pooled.n["", "(missing)", "rows", "total"] == FITTED.arm.isna().sum()


def test_weights_count_as_repeated_rows():
    table = TABLE.assign(times=TABLE.index % 3)
    repeated = table.loc[table.index.repeat(table.times)].reset_index(drop=True)
    model = "died ~ age + ward", "bernoulli"
    weighted = mcfusion.describe(job(*model, table, weights="times"))
    pd.testing.assert_frame_equal(weighted, mcfusion.describe(job(*model, repeated)))


def test_counts_have_their_exposure_and_groups_keep_their_labels():
    formula = "died ~ offset(log(years)) + (1 | ward)"
    table = indexed(mcfusion.describe(job(formula, "poisson", prior={"group_scale": 1})))
    assert table.n["", "", "person-time", "total"] == pytest.approx(TABLE.years.sum())
    assert table.loc["", "", "ward"].n.to_dict() == {"": len(TABLE)}


def test_levels_keep_the_order_of_the_model():
    table = mcfusion.describe(job("ward ~ age", "ordinal", by=None, levels=["west", "east"]))
    assert table[table.variable == "ward"].level.tolist() == ["west", "east"]


@pytest.mark.parametrize(
    ("by", "words"), [("treatd", "no column `treatd`"), ("marker", "more than 100 values")]
)
def test_a_column_that_cannot_divide_the_rows_is_refused_before_sampling(by, words):
    with pytest.raises(InvalidInput, match=words):
        mcfusion.check(job(by=by))


def test_it_needs_a_regression():
    other = {"sub_posteriors": [{"kind": "distribution", "family": "norm"}]}
    with pytest.raises(InvalidInput, match="`regression` entry"):
        mcfusion.describe(other)
    with pytest.raises(InvalidInput, match="`regression` entry"):
        mcfusion.check(other | {"analyses": {"describe": True}})


def test_the_command_prints_csv_in_which_text_stays_text(tmp_path):
    TABLE.replace({"ward": {"east": "=east"}}).to_csv(tmp_path / "t.csv", index=False)
    (path := tmp_path / "job.json").write_text(json.dumps(job(data="t.csv") | {"analyses": {}}))
    done = CliRunner().invoke(app, ["describe", str(path)])
    assert pd.read_csv(io.StringIO(done.stdout)).query("variable == 'ward'").level.tolist() == [
        "'=east",
        "west",
    ]
    assert "Dropped 27 rows" in done.stderr


def described_at(sites, study):
    while True:
        try:
            with seeded_secrets(0):
                return indexed(mcfusion.describe(study, exchange=sites.exchange.folder))
        except mcfusion.WaitingForSites:
            sites.answer()


def test_sites_withhold_small_cells_and_a_fit_carries_on_in_the_same_exchange(tmp_path):
    leeds, york = patients("leeds"), patients("york")
    treated = york.index[york.treated == 1]
    york.loc[treated, "ward"] = "west"
    york.loc[treated[:2], "ward"] = "east"
    york.loc[treated, "died"] = 0
    york.loc[treated[-3:], "died"] = 1
    york.loc[treated[5], "age"] = np.nan
    sites = Consortium(tmp_path, {"leeds": leeds, "york": york})
    study = sites.job("died ~ age + ward", draws=200) | {
        "analyses": {"describe": {"by": "treated"}}
    }
    table = described_at(sites, study)
    both = pd.concat([leeds, york]).dropna()
    for line in [("ward", "east"), ("ward", "west"), ("died", "")]:
        for group in "01":
            assert table.n["leeds", group, *line] > 0
            for site in ("york", ""):
                cell = table.loc[site, group, *line]
                assert cell.withheld == "n" and cell[["n", "mean", "smd"]].isna().all()
    assert table.n["", "", "ward", "east"] == (both.ward == "east").sum()
    assert table["mean"]["", "1", "age", ""] == pytest.approx(both.age[both.treated == 1].mean())
    assert table.withheld["", "", "age", ""] == "missing"
    assert sites.exchange.mailbox("york").rounds("reply.json") == [1, 2]
    pd.testing.assert_frame_equal(indexed(sites.run(study).tables["describe"]), table)


def test_a_rare_group_keeps_its_label_at_the_site_and_a_policy_covers_the_column(tmp_path):
    york = patients("york").assign(kin=["Smythe"] * 2 + ["none"] * 40 + ["some"] * 78)
    tables = {"leeds": patients("leeds").assign(kin=["none", "some"] * 60), "york": york}
    sites = Consortium(tmp_path / "open", tables)
    study = sites.job("died ~ age") | {"analyses": {"describe": {"by": "kin"}}}
    rows = described_at(sites, study).xs(("rows", "total"), level=["variable", "level"]).n
    assert "Smythe" not in sites.sent()
    assert rows["", "some"] == 138 and rows[[("", "none"), ("york", "none")]].isna().all()
    with pytest.raises(InvalidInput, match="does not offer `kin`"):
        described_at(Consortium(tmp_path / "strict", tables, {"columns": ["died", "age"]}), study)


def test_few_open_ends_cannot_be_had_from_the_count_of_the_others():
    upper, everyone = np.append(np.arange(38.0), [np.nan] * 2), np.ones(40, bool)
    groups = Categories([], np.zeros(40, int))
    table = FittedTable("a", everyone, np.ones(40), groups, {"up": ~everyone}, {"up": upper}, {})
    for min_cell, is_given in [(2, True), (5, False)]:
        owner = SimpleNamespace(fitted_table=lambda _: table, disclosure=Disclosure(min_cell))
        (spread,) = DescribeRows(None).answer(owner).variables[-1].spreads[""]
        assert (spread is not None) == is_given


def figures_at_a_site(columns, groups=None, by=None, **totals):
    everyone = np.ones(120, bool)
    groups, missing = (
        groups or Categories([], np.zeros(120, int)),
        dict.fromkeys(columns, ~everyone),
    )
    table = FittedTable("a", everyone, np.ones(120), groups, missing, columns, totals)
    owner = SimpleNamespace(fitted_table=lambda _: table, disclosure=Disclosure(5))
    return DescribeRows(by).answer(owner)


def test_a_rare_cause_cannot_be_had_from_the_events():
    codes = np.repeat([0, 1, 2] * 2, [10, 48, 2, 10, 30, 20])
    status, arms = Categories(["none", "relapse", "death"], codes), np.repeat([0, 1], 60)
    found = figures_at_a_site(
        {"status": status}, Categories(["a", "b"], arms), "arm", events=1.0 * (codes > 0)
    )
    _, events, causes = found.variables
    assert events.spreads[""][1].mean == pytest.approx(50 / 60)
    assert [spreads[1:] for spreads in causes.spreads.values()] == [[None, None]] * 3


def test_a_rare_value_cannot_be_had_from_what_the_model_says_of_its_column():
    codes = np.repeat(range(4), [50, 40, 28, 2])
    stages = Categories([*"1234"], codes)
    assert figures_at_a_site({}, stages, "stage").groups == ["1", "2"]
    assert figures_at_a_site({"stage": codes + 1.0}, stages, "stage").groups == []
    assert figures_at_a_site({"stage": stages}).variables[-1].spreads == {}
