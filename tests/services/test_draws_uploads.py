import numpy as np
import pandas as pd
import pytest
import xarray

import mcfusion
from support.harness import assert_moments


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_zarr_stores_are_uploaded_and_each_is_a_site(server, tmp_path):
    for name, mean in (("north", 0), ("south", 1)):
        values = np.random.default_rng(mean).normal(mean, 1, (2, 1_000))
        posterior = xarray.Dataset({"mu": (("chain", "draw"), values)})
        posterior.to_zarr(tmp_path / f"{name}.zarr", group="posterior")
    entry = {"kind": "draws", "data": str(tmp_path / "*.zarr"), "files": "sites"}
    job = {"sub_posteriors": [entry], "draws": 500, "seed": 1}
    with mcfusion.Client(server.url) as client:
        remote = client.fuse(job)
    pd.testing.assert_frame_equal(remote.summary(), mcfusion.fuse(job, local=True).summary())
    assert remote.warnings == []
    assert_moments(remote.draws["mu"], 0.5, np.sqrt(0.5), 400)
