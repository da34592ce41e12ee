"""After the fit, an owner gives its fitted rows again, a block at a time."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from mcfusion_core.errors import InvalidInput
from mcfusion_core.glm.row_blocks import Draws
from mcfusion_core.runtime.executor import LocalExecutor
from mcfusion_core.runtime.streams import Stream
from support.harness import assert_moments
from support.tables import owners, regression, survey

TABLE = survey(600).assign(n=lambda t: t.n - 1, x=lambda t: t.x.round(1).mask(t.index % 7 == 0))
FITTED = TABLE[TABLE.x.notna() & (TABLE.n > 0)].reset_index(drop=True)


def shards(entry, count=5, **settings):
    """With arbitrary draws of every parameter."""
    held = owners(entry, executor=(executor := LocalExecutor()), **settings)
    generator = np.random.default_rng(0)
    values = {name: generator.uniform(0.2, 1, count) for name in held[0].description.parameters}
    return [*executor._row_owners.values()], Draws(values, Stream(1))


def stored(form, folder):
    if form == "folder":
        for k in range(3):
            TABLE[200 * k : 200 * (k + 1)].to_parquet(folder / f"{k}.parquet")
        return str(folder)
    TABLE.to_csv(folder / "t.csv", index=False)
    return TABLE if form == "frame" else str(folder / "t.csv")


@pytest.mark.parametrize("split", [{}, {"shards": 4}, {"split_by": "g"}])
@pytest.mark.parametrize("form", ["file", "folder", "frame"])
def test_they_are_exactly_the_fitted_rows(tmp_path, form, split):
    entry = regression("hit ~ x + h", stored(form, tmp_path), "bernoulli", weights="n", **split)
    held, draws = shards(entry, count=5000)
    blocks = [block for shard in held for block in shard.blocks(draws)]
    assert len(blocks) > len(held)
    found = pd.concat([block.columns for block in blocks])
    assert found.to_dict("list") == FITTED[["hit", "x", "h", "n"]].to_dict("list")
    assert np.concatenate([x.outcome.values for x in blocks]).tolist() == FITTED.hit.tolist()
    assert np.concatenate([x.weights for x in blocks]).tolist() == FITTED.n.tolist()
    a, b, c = (draws.values[name][:, None] for name in ("Intercept", "x", "h[T.v]"))
    truth = expit(a + b * FITTED.x.to_numpy() + c * (FITTED.h == "v").to_numpy())
    np.testing.assert_allclose(np.hstack([block.expected() for block in blocks]), truth)


def test_regrouped_shards_give_the_rows_that_they_read():
    table = survey(90)
    held, draws = shards(regression("Surv(z, hit) ~ x + strata(h)", table, "cox", shards=3))
    assert sum(shard.likelihood.description.size for shard in held[2:]) != 30
    for k, shard in enumerate(held):
        (block,), rows = shard.blocks(draws), table[30 * k : 30 * (k + 1)]
        assert block.outcome.values.tolist() == rows.z.tolist()
        assert block.outcome.event.tolist() == rows.hit.tolist()


def test_a_group_is_new_unless_its_effects_are_given_whatever_the_split():
    table, found = survey(90), []
    for count in (1, 3):
        held, draws = shards(regression("y ~ 1 + (1 | h)", table, shards=count), count=4000)
        draws.values["1|h[u]"] = np.full(4000, 7.0)
        found.append(np.hstack([block.expected() for x in held for block in x.blocks(draws)]))
    np.testing.assert_array_equal(*found)
    effects = found[0] - draws.values["Intercept"][:, None]
    np.testing.assert_allclose(effects[:, table.h == "u"], 7)
    scores = effects[:, table.h == "v"][:, 0] / draws.values["1|h_sigma"]
    assert_moments(scores, 0, 1)


@pytest.mark.parametrize("form", ["file", "folder", "frame"])
def test_an_analysis_may_divide_the_rows_by_a_column_that_is_not_in_the_model(tmp_path, form):
    entry = regression("y ~ z", stored(form, tmp_path), weights="n", shards=2)
    held, draws = shards(entry, 5000, analyses={"effects": [{"of": "z", "by": x} for x in "xn"]})
    blocks = [block for shard in held for block in shard.blocks(draws)]
    x, n = (np.concatenate([block.by[name] for block in blocks]) for name in "xn")
    fitted = TABLE[TABLE.n > 0]
    assert n.tolist() == fitted.n.astype(str).tolist()
    assert (x == "(missing)").tolist() == fitted.x.isna().tolist()


def test_a_block_has_its_strata_groups_design_and_fixed_predictors():
    table = survey(50)
    (shard,), draws = shards(regression("Surv(z, hit) ~ x + strata(h)", table, "cox"))
    assert next(shard.blocks(draws)).strata().tolist() == table.h.tolist()
    (shard,), draws = shards(regression("y ~ x + (1 | g)", table))
    (block,) = shard.blocks(draws)
    assert set(block.strata()) == {""} and block.groups()["g"].tolist() == table.g.tolist()
    np.testing.assert_array_equal(block.design(), np.column_stack([np.ones(50), table.x]))
    beta = np.column_stack([draws.values[name] for name in block.design_names])
    np.testing.assert_allclose(block.fixed_predictors({}), beta @ block.design().T)


def test_a_column_can_be_set_in_every_row():
    table = survey(50)
    (shard,), draws = shards(regression("y ~ 0 + h + log(z) + x", table))
    (block,) = shard.blocks(draws)
    beta = {name: values[:, None] for name, values in draws.values.items()}
    truth = beta["h[v]"] + beta["log(z)"] * np.log(2.5) + beta["x"] * table.x.to_numpy()
    before = block.expected()
    np.testing.assert_allclose(block.expected({"h": "v", "z": 2.5}), truth)
    np.testing.assert_array_equal(block.expected(), before)
    with pytest.raises(InvalidInput, match="`h` was not fitted at that level"):
        block.expected({"h": "w"})
    with pytest.raises(InvalidInput, match="no column `k`"):
        block.expected({"k": 1})


def test_memory_holds_one_shard_and_one_block_and_then_nothing(tmp_path):
    for k in range(4):
        survey(20_000, k).to_parquet(tmp_path / f"{k}.parquet")
    held, draws = shards(regression("y ~ x + z", str(tmp_path)), count=400)
    tracemalloc.start()
    total = sum(block.expected().size for shard in held for block in shard.blocks(draws))
    kept, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert total == 80_000 * 400
    # One shard's predictions would take 64 MB, and one shard's rows 0.5 MB.
    assert peak < 16e6 and kept < 0.4e6


@pytest.mark.parametrize("split", [{}, {"split_by": "g"}])
@pytest.mark.parametrize(
    "change",
    [lambda t: t[:-1], lambda t: t.assign(x=t.x + (t.index == 49)), lambda t: t[t.g != "c"]],
    ids=["a row", "a cell", "a shard"],
)
def test_a_table_that_has_changed_is_refused(tmp_path, change, split):
    survey(50).to_csv(path := tmp_path / "t.csv", index=False)
    held, draws = shards(regression("y ~ x", str(path), **split))
    change(survey(50)).to_csv(path, index=False)
    with pytest.raises(InvalidInput, match="changed while the job ran"):
        held[-1].blocks(draws)


def test_a_block_has_sampled_effects_and_not_their_latent_form():
    table = survey(50)
    (shard,), draws = shards(regression("Surv(z, hit) ~ x + (1 | h)", table, "cox"))
    draws.values["1|h_sigma"][:] = 1e-9
    (block,) = shard.blocks(draws)
    np.testing.assert_allclose(block.predictors({}), block.fixed_predictors({}), atol=1e-8)
