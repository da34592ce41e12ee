import json
import shutil

import numpy as np
import pytest
import xarray as xr
import zarr

from mcfusion_core.errors import InvalidInput
from mcfusion_core.job.parsing import parse_job
from mcfusion_core.runtime.executor import LocalExecutor
from mcfusion_workers.kinds.loading import load

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
CUBE = np.random.default_rng(0).normal(size=(2, 60, 3))
NAMES = ("mu", "theta[Ås]", "theta[B]")


def save(path, version=3, group="posterior"):
    theta = xr.DataArray(
        CUBE[..., 1:], dims=("chain", "draw", "town"), coords={"town": ["Ås", "B"]}
    )
    posterior = xr.Dataset({"theta": theta, "mu": (("chain", "draw"), CUBE[..., 0])})
    xr.DataTree.from_dict({"prior": posterior + 9, group: posterior}).to_zarr(
        path, zarr_format=version
    )
    return path


def assert_read(data, names=NAMES, **keys):
    executor = LocalExecutor()
    load(parse_job({"sub_posteriors": [{"kind": "draws", "data": data} | keys]}), executor)
    held = executor.held[0]
    assert held.description.parameters == names
    assert "120 draws in 2 chains" in held.description.notes[-2]
    assert set(map(tuple, held.supply)) == set(map(tuple, CUBE.reshape(-1, 3)))


@pytest.mark.parametrize("version", [2, 3])
def test_a_store_is_read_as_a_folder_by_a_glob_or_zipped(tmp_path, version):
    store = save(tmp_path / "fit.zarr", version)
    assert_read(store)
    assert_read(tmp_path / "*.zarr")
    assert_read(shutil.make_archive(tmp_path / "bare", "zip", store))
    assert_read(shutil.make_archive(tmp_path / "nested", "zip", tmp_path, "fit.zarr"))


def test_arrays_whose_axes_have_no_names(tmp_path):
    zarr.save_array(tmp_path / "one", CUBE)
    assert_read(tmp_path / "one", ("a", "b", "c"), columns=["a", "b", "c"])
    zarr.save_group(tmp_path / "several", a=CUBE[..., 0], w=CUBE[..., 1:])
    assert_read(tmp_path / "several", ("a", "w[0]", "w[1]"))


def test_a_store_with_no_posterior_is_refused(tmp_path):
    with pytest.raises(InvalidInput, match="no group `posterior`, only `other`, `prior`"):
        assert_read(save(tmp_path / "fit.zarr", group="other"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"filters": [{"id": "pickle"}]}, "codec `pickle`, which could run code"),
        ({"shape": [2, 10**12]}, "unpacks to more than"),
        ({"dtype": "nonsense"}, "cannot be read"),
    ],
)
def test_a_store_that_would_do_harm_is_refused(tmp_path, change, message):
    path = save(tmp_path / "fit.zarr", 2) / "posterior" / "mu" / ".zarray"
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(InvalidInput, match=message):
        assert_read(tmp_path / "fit.zarr")


def test_a_store_that_lost_a_chunk_is_refused(tmp_path):
    shutil.rmtree(save(tmp_path / "fit.zarr") / "posterior" / "mu" / "c")
    with pytest.raises(InvalidInput, match="`mu`: the draw is missing"):
        assert_read(tmp_path / "fit.zarr")
