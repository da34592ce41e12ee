"""Stata, SPSS, SAS, Feather and compressed files, and the names of those that are refused."""

import bz2
import gzip
import io
import lzma
import pickle
import shutil
import sqlite3
import tarfile
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyreadstat
import pytest
import xarray
import zarr

from mcfusion_core.errors import InvalidInput
from mcfusion_workers.io.reference import LocalFile
from mcfusion_workers.io.tables import Source, open_table
from mcfusion_workers.io.tables.categories import codes_of, stored_order
from support.tables import log_likelihood, owners, regression, survey

FRAME = pd.DataFrame({"dose": [0.1, np.nan, 0.0, -2.5], "ward": ["east", "west", None, "east"]})


def zipped(files, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", method) as archive:
        for name, contents in files.items():
            archive.writestr(name, contents)
    return buffer.getvalue()


def stream(frame, path):
    table = pa.table(frame)
    with pa.ipc.new_stream(str(path), table.schema) as writer:
        writer.write_table(table, max_chunksize=3)


PACKERS = {
    "gzip": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zstd": lambda raw: pa.compress(raw, "zstd", asbytes=True),
    "lz4": lambda raw: pa.compress(raw, "lz4", asbytes=True),
    "zip": lambda raw: zipped({"a/t.csv": raw, "__MACOSX/a/._t.csv": "\0", "README.txt": "Hello"}),
}
WRITERS = {
    "stata": pyreadstat.write_dta,
    "stata 10": lambda frame, path: frame.fillna({"ward": ""}).to_stata(path, write_index=False),
    "spss": pyreadstat.write_sav,
    "zsav": lambda frame, path: pyreadstat.write_sav(frame, path, compress=True),
    "por": pyreadstat.write_por,
    "sas7bdat": pyreadstat.write_sas7bdat,
    "xport 5": lambda frame, path: pyreadstat.write_xport(frame, path, file_format_version=5),
    "xport 8": pyreadstat.write_xport,
    "feather": pd.DataFrame.to_feather,
    "arrow stream": stream,
    "csv": lambda frame, path: frame.to_csv(path, index=False),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table"


def read(path, *names, labels=()):
    table = open_table(Source(LocalFile(path), "data", path.name), names)
    return table.read({name: name for name in names}, labels)


def refusal(path, *names):
    with pytest.raises(InvalidInput) as caught:
        read(path, *names)
    return str(caught.value)


def assert_is_the_frame(path):
    frame = read(path, "ward", "dose")
    np.testing.assert_allclose(frame["dose"], FRAME.dose, rtol=1e-14)
    assert frame["ward"].tolist() == ["east", "west", np.nan, "east"]


@pytest.mark.parametrize("writer", WRITERS)
def test_each_format_gives_the_same_table_zipped_or_not(path, writer):
    WRITERS[writer](FRAME, path)
    assert_is_the_frame(path)
    path.write_bytes(PACKERS["zip"](path.read_bytes()))
    assert_is_the_frame(path)


@pytest.mark.parametrize("writer", sorted(set(WRITERS) - {"csv"}))
def test_a_file_that_was_cut_short_is_refused(path, writer):
    WRITERS[writer](pd.concat([FRAME] * 2000, ignore_index=True), path)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4 + 3])
    assert "again" in refusal(path, "dose")


@pytest.mark.parametrize("packer", PACKERS)
def test_each_compression_is_read_whole_and_within_the_limit(path, packer, monkeypatch):
    packed = PACKERS[packer](FRAME.to_csv(index=False).encode())
    path.write_bytes(packed)
    assert_is_the_frame(path)
    path.write_bytes(packed[:-9])
    assert "cannot be read" in refusal(path, "dose")
    monkeypatch.setattr("mcfusion_workers.io.tables.source.MAX_FILE_BYTES", 10_000)
    path.write_bytes(PACKERS[packer](b"dose\n" + b"1\n" * 6000))
    assert "unpacks to more than" in refusal(path, "dose")


@pytest.mark.parametrize("writer", ["zsav", "feather", "arrow stream", "xport 8"])
def test_formats_that_compress_themselves_have_the_limit_too(path, writer, monkeypatch):
    WRITERS[writer](pd.DataFrame({"dose": np.ones(6000)}), path)
    monkeypatch.setattr("mcfusion_workers.io.tables.source.MAX_FILE_BYTES", 10_000)
    assert "unpacks to more than" in refusal(path, "dose")


def test_declared_missing_values_are_missing(path):
    frame = pd.DataFrame({"age": [30, 998, -1, 41], "town": ["Ely", "refused", "Rye", "Rye"]})
    ranges = {"age": [{"lo": 900, "hi": 999}, -1], "town": ["refused"]}
    pyreadstat.write_sav(frame, path, missing_ranges=ranges)
    found = read(path, "age", "town")
    np.testing.assert_array_equal(found["age"], [30, np.nan, np.nan, 41])
    assert found["town"].isna().tolist() == [False, True, False, False]
    tagged = pd.DataFrame({"age": [30.0, "a", "z", 41.0]})
    labels = {"age": {"a": "refused"}}
    pyreadstat.write_dta(
        tagged, path, missing_user_values={"age": ["a", "z"]}, variable_value_labels=labels
    )
    np.testing.assert_array_equal(read(path, "age")["age"], [30, np.nan, np.nan, 41])


def test_the_special_missing_values_of_sas_are_missing(path):
    pyreadstat.write_xport(pd.DataFrame({"age": [30, np.nan, np.nan, 41]}), path)
    dot = b"." + bytes(7)
    path.write_bytes(path.read_bytes().replace(dot * 2, b"A" + bytes(7) + b"_" + bytes(7)))
    assert dot not in path.read_bytes()
    np.testing.assert_array_equal(read(path, "age")["age"], [30, np.nan, np.nan, 41])


@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav])
def test_value_labels(path, write):
    frame = pd.DataFrame(
        {
            "pain": [3, 1, 2, 1, 1, 1],
            "age": [31, 99, 45, 38, 52, 40],
            "mood": [1, 2, 3, 4, 5, 3],
            "region": [1, 2, 3, 4, 1, 2],
        }
    )
    labels = {
        "pain": {1: "nulle", 2: "légère", 3: "forte"},
        "age": {99: "refus"},
        "mood": {1: "bas", 5: "haut"},
        "region": {1: "nord", 2: "sud", 3: "est"},
    }
    write(frame, path, variable_value_labels=labels)
    found = read(path, *frame)
    assert stored_order(found["pain"].array).labels == ("nulle", "légère", "forte")
    assert codes_of(found["pain"].array) == {"nulle": 1, "légère": 2, "forte": 3}
    np.testing.assert_array_equal(found[["age", "mood", "region"]], frame.iloc[:, 1:])
    sentinel, unlabelled = found.attrs["warnings"]
    assert "`age`: was read as numbers, though 99 means `refus`" in sentinel
    assert "`region`: was read as numbers, since 4 has no value label" in unlabelled
    assert read(path, "region", labels=["region"])["region"].tolist()[2:4] == ["est", "4"]


def test_statas_short_floats_are_as_they_were_typed_and_its_dates_are_no_numbers(path):
    frame = pd.DataFrame({"dose": np.float32([0.1]), "seen": pd.to_datetime(["2020-05-01"])})
    frame.to_stata(path, convert_dates={"seen": "td"})
    assert read(path, "dose")["dose"].tolist() == [0.1]
    assert "dates or times" in refusal(path, "seen")


def test_two_data_sets_in_one_transport_file_are_refused(path):
    pyreadstat.write_xport(FRAME, path)
    path.write_bytes(path.read_bytes() + path.read_bytes()[240:])
    assert "several SAS data sets" in refusal(path, "dose")


@pytest.mark.filterwarnings("ignore")
def test_a_zarr_group_of_columns_is_a_table(tmp_path):
    rows = survey(40)[["g", "x", "y"]]
    rows.to_xarray().to_zarr(tmp_path / "a.zarr")
    zarr.save_group(tmp_path / "b.zarr", **{name: np.array(rows[name].tolist()) for name in rows})
    packed = shutil.make_archive(tmp_path / "c", "zip", tmp_path / "a.zarr")
    points = [[0, 0, 0, 0, 1], [0.1, 0.2, 0.3, 0.4, 2]]
    expected = log_likelihood(owners(regression("y ~ g + x", rows)), points)
    for data in (tmp_path / "a.zarr", tmp_path / "b.zarr", packed):
        held = owners(regression("y ~ .", data, shards=2))
        np.testing.assert_allclose(log_likelihood(held, points), expected)
    xarray.DataTree.from_dict({"posterior": rows.to_xarray()}).to_zarr(tmp_path / "d.zarr")
    zarr.save_group(tmp_path / "e.zarr", y=np.ones((3, 2)))
    for name, fault in (("d.zarr", "kind: draws"), ("e.zarr", "not a table")):
        with pytest.raises(InvalidInput, match=fault):
            owners(regression("y ~ 1", tmp_path / name))


def test_a_refused_format_is_named(path):
    with sqlite3.connect(path) as database:
        FRAME.to_sql("t", database)
    database.close()
    with tarfile.open(fileobj=(tar := io.BytesIO()), mode="w:gz") as archive:
        archive.add(path, "t")
    files = {
        "SQLite": path.read_bytes(),
        "tar archive": tar.getvalue(),
        "pickle": pickle.dumps(FRAME),
        ".rds": gzip.compress(b"X\n\0\0\0\3\0\4"),
        "JSON": FRAME.to_json(orient="records").encode(),
        "HTML": FRAME.to_html().encode(),
        ".ods": zipped({"mimetype": "", "content.xml": ""}),
        "holds `a.csv`, `b.csv`": zipped({"a.csv": "dose\n1", "b.csv": "dose\n2"}),
        "compressed twice": gzip.compress(bz2.compress(b"dose\n1")),
    }
    for name, contents in files.items():
        path.write_bytes(contents)
        assert name in refusal(path, "dose")


@pytest.mark.parametrize("name", ["BZh9", "ORCID", "ARROW1", "PAR1S", "$FL2", "CDF"])
def test_a_header_is_not_taken_for_a_signature(path, name):
    path.write_text(f"{name},dose\n1,2\n")
    assert read(path, "dose")["dose"].tolist() == [2]
