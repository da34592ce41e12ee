"""No small file can exhaust the memory, and large honest ones are still read."""

import gzip
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from mcfusion_core.errors import InvalidInput
from mcfusion_workers.io.reference import LocalFile
from mcfusion_workers.io.tables import Source, open_table
from support import swelling_files
from support.serving_in_process import InProcessServer
from support.tables import regression


def read(path, *names):
    table = open_table(Source(LocalFile(path), "data", "t"), names)
    return table.read({name: name for name in names})


@pytest.mark.filterwarnings("ignore")
@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_every_format_is_refused_within_a_cap_on_memory(tmp_path):
    names = [*swelling_files.TABLES, *swelling_files.DRAWS]
    for name in names:
        swelling_files.write(name, tmp_path / name)
    done = subprocess.run(
        [sys.executable, "-m", "support.swelling_files", tmp_path],
        cwd=Path(swelling_files.__file__).parents[1],
        # Arrow's own allocator reserves a gigabyte at a time.
        env=os.environ | {"ARROW_DEFAULT_MEMORY_POOL": "system"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    outcomes = json.loads(done.stdout)
    refused = [name for name, text in outcomes.items() if "unpacks to" in text]
    assert refused == names, {name: outcomes[name] for name in names if name not in refused}


def test_a_server_refuses_to_predict_from_one(tmp_path):
    entry = regression("y ~ v", {"v": [0, 1, 2, 3], "y": [1, 3, 2, 5]})
    server = InProcessServer(tmp_path).start()
    try:
        job = server.run({"sub_posteriors": [entry], "draws": 200})
        for name in ("parquet dictionary", "feather batch", "empty lines", "comments"):
            body = swelling_files.TABLES[name](None)
            response = server.http.post(f"/v1/jobs/{job}/predict", content=body)
            assert response.is_client_error
            assert "unpacks to more than 32 MiB" in response.text
    finally:
        server.stop()


def test_a_label_in_millions_of_rows_is_not_spelt_out(tmp_path):
    label = "a long name " * 15 + "b"
    (tmp_path / "t").write_bytes(swelling_files.parquet(swelling_files.repeated(label, 3_000_000)))
    assert read(tmp_path / "t", "v")["v"].value_counts().to_dict() == {label: 3_000_000}


@pytest.mark.parametrize("encoding", [None, "PLAIN", "DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY"])
@pytest.mark.parametrize("version", ["1.0", "2.0"])
def test_parquet_text_is_the_same_in_every_encoding(tmp_path, encoding, version):
    table = pa.table({"word": ["b", None, "a"], "number": ["1.5", "2", None]})
    options = {"use_dictionary": not encoding, "column_encoding": encoding, "row_group_size": 2}
    pq.write_table(table, tmp_path / "t", data_page_version=version, **options)
    found = read(tmp_path / "t", "word", "number")
    assert found["word"].tolist() == ["b", np.nan, "a"]
    np.testing.assert_array_equal(found["number"], [1.5, 2, np.nan])


def test_zarr_chunks_that_are_stored_cost_nothing_extra(tmp_path, monkeypatch):
    swelling_files.zarr_array(tmp_path / "t", data=np.arange(1.0, 51), chunks=(1,))
    packed = shutil.make_archive(tmp_path / "t", "zip", tmp_path / "t")
    monkeypatch.setattr("mcfusion_workers.io.tables.source.MAX_FILE_BYTES", 50_000)
    assert read(Path(packed), "v")["v"].tolist() == list(range(1, 51))


def test_parquet_that_compresses_too_well_is_to_be_split(tmp_path, monkeypatch):
    pq.write_table(pa.table({"v": np.ones(6000)}), tmp_path / "t")
    monkeypatch.setattr("mcfusion_workers.io.tables.source.MAX_FILE_BYTES", 10_000)
    with pytest.raises(InvalidInput, match=r"unpacks to.*split it"):
        read(tmp_path / "t", "v")


def test_a_spreadsheets_million_empty_rows_are_ignored(tmp_path):
    (tmp_path / "t").write_bytes(gzip.compress(b"v,w,x\n1,2,3\n" + b",,\n" * 2**20))
    assert read(tmp_path / "t", "v")["v"].tolist() == [1]


def test_one_long_stata_text_among_many_rows_is_read(tmp_path, monkeypatch):
    frame = pd.DataFrame({"v": ["a" * 5000] + ["b"] * 999})
    frame.to_stata(tmp_path / "t", version=118, convert_strl=["v"])
    monkeypatch.setattr(Source, "unpacked_limit", lambda _: 2**20)
    assert read(tmp_path / "t", "v")["v"].tolist() == frame.v.tolist()
