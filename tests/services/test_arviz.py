"""Draws come from ArviZ itself, and results go back into it."""

import warnings

import numpy as np
import pytest

import mcfusion
from support.harness import SIGMAS
from support.results import result_of

with warnings.catch_warnings(action="ignore", category=FutureWarning):
    import arviz

NAMES = ["mu", "theta[Ås]", "theta[B]"]
CHAINS, DRAWS = 4, 1000


def site(mean, seed):
    """Three independent unit normals, beside groups that must not be taken for the posterior."""
    values = np.random.default_rng(seed).normal(mean + np.arange(3), size=(CHAINS, DRAWS, 3))
    return arviz.from_dict(
        posterior={"mu": values[..., 0], "theta": values[..., 1:]},
        prior={"mu": values[..., 0] + 50},
        sample_stats={"lp": -(values**2).sum(axis=-1)},
        observed_data={"y": np.arange(5.0)},
        coords={"town": ["Ås", "B"]},
        dims={"theta": ["town"]},
    )


def fused(data):
    entries = [{"kind": "draws", "data": one} for one in data]
    return mcfusion.fuse({"sub_posteriors": entries, "draws": 4000, "seed": 1}, local=True)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "form",
    [
        lambda data, path: data,
        lambda data, path: data.to_netcdf(str(path)),
        lambda data, path: data.posterior,
        lambda data, path: data.to_datatree(),
        lambda data, path: arviz.extract(data),
    ],
    ids=["InferenceData", "file", "group", "tree", "extract"],
)
def test_arviz_draws_are_fused(form, tmp_path):
    draws = fused(form(site(mean, seed=mean), tmp_path / f"{mean}.nc") for mean in (0, 1)).draws
    assert list(draws) == NAMES
    # The sites' own Monte Carlo error, in their means and covariances, adds to that of our draws.
    error = np.sqrt(0.5 / len(draws) + 1 / (CHAINS * DRAWS))
    np.testing.assert_allclose(draws.mean(), [0.5, 1.5, 2.5], atol=SIGMAS * error)
    np.testing.assert_allclose(draws.std(), np.sqrt(0.5), atol=SIGMAS * error)


@pytest.mark.parametrize(
    "opened",
    [
        lambda result, folder: result.to_arviz(),
        lambda result, folder: arviz.from_netcdf(result.save(folder) / "posterior.nc"),
    ],
    ids=["to_arviz", "posterior.nc"],
)
def test_a_result_opens_in_arviz(opened, tmp_path):
    names, values = [*NAMES, "draw"], np.random.default_rng(1).normal(size=(4, 200))
    data = opened(result_of(dict(zip(names, values, strict=True))), tmp_path)
    assert isinstance(data, arviz.InferenceData)
    table = arviz.summary(data, kind="stats", round_to="none")
    assert list(table.index) == [*NAMES, "draw_"]
    np.testing.assert_allclose(table["mean"], values.mean(axis=1))
    np.testing.assert_array_equal(arviz.extract(data)["theta[Ås]"], values[1])
