import csv
import io
import json

import numpy as np
import pandas as pd
import pyarrow.parquet
import pytest
import xarray

from mcfusion.results import exports
from support.results import HOSTILE, result_of

NAMES = ["theta[1]", "origin[T.JFK]", "a/b", "a_b", "chain", "draw", 'é, "x"', *HOSTILE]


def exported(format, result, chunks=None):
    chunks = [result.values] if chunks is None else chunks
    return io.BytesIO(b"".join(exports.FORMATS[format].stream(result.document, iter(chunks))))


def read_netcdf(file):
    posterior = xarray.load_dataset(file, group="posterior", engine="h5netcdf")
    return pd.DataFrame({one.long_name: one.values[0] for one in posterior.values()})


READERS = {
    "csv": lambda file: pd.read_csv(file, dtype=str).map(float),
    "json": lambda file: pd.DataFrame(json.load(file)),
    "parquet": pd.read_parquet,
    "netcdf": read_netcdf,
}


@pytest.mark.parametrize("format", exports.FORMATS)
def test_every_digit_and_name_comes_back_however_the_draws_are_chunked(format, monkeypatch):
    monkeypatch.setattr(exports, "_BLOCK_VALUES", 40)
    rng = np.random.default_rng(1)
    values = rng.normal(size=(200, len(NAMES))) * 10.0 ** rng.integers(-300, 300, len(NAMES))
    result = result_of(dict(zip(NAMES, values.T, strict=True)))
    table = READERS[format](exported(format, result, np.split(values, [0, 1, 1, 150])))
    assert list(table) == NAMES
    assert np.array_equal(table, values)


@pytest.mark.parametrize("format", exports.FORMATS)
def test_no_draws_make_an_empty_table(format):
    assert len(READERS[format](exported(format, result_of({"x": []}, complete=False)))) == 0


def test_a_spreadsheet_evaluates_no_name():
    names = ["=1+1", "+a", "-a", "@a", " =a", "\ta", "'=1+1"]
    file = exported("csv", result_of({name: [-1.5] for name in [*names, "a-b"]}))
    header, row = csv.reader(io.TextIOWrapper(file, "utf-8"))
    assert header == [f"'{name}" for name in names] + ["a-b"]
    assert set(row) == {"-1.5"}


def test_netcdf_is_laid_out_as_arviz_expects():
    names = ["a/b", "a_b", "chain", "chain_", "draw", "sample", ".", "theta[1]"]
    file = exported("netcdf", result_of({name: [1, 2, 3] for name in names}))
    posterior = xarray.load_dataset(file, group="posterior", engine="h5netcdf")
    assert list(posterior) == [
        "a_b_",
        "a_b",
        "chain__",
        "chain_",
        "draw_",
        "sample_",
        "._",
        names[-1],
    ]
    assert {variable.dims for variable in posterior.values()} == {("chain", "draw")}
    assert (posterior.chain.values.tolist(), posterior.draw.values.tolist()) == ([0], [0, 1, 2])


def test_files_with_room_for_it_say_that_they_are_incomplete():
    result = result_of({"x": [1]}, complete=False)
    netcdf = xarray.load_dataset(exported("netcdf", result), group="posterior", engine="h5netcdf")
    assert netcdf.status == "incomplete"
    schema = pyarrow.parquet.read_schema(exported("parquet", result))
    assert schema.metadata[b"status"] == b"incomplete"
