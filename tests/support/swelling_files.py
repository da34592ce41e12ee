"""Small files that decode to far more, and a program that reads them under a cap on memory.

`python -m support.swelling_files FOLDER` prints each file's refusal and its CPU time, as JSON.
"""

import gc
import gzip
import io
import json
import resource
import struct
import sys
import zipfile
from pathlib import Path

import h5netcdf
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import xarray  # noqa: F401 (The readers import it late, which would count against the cap.)
import zarr

from mcfusion_core.errors import InvalidInput
from mcfusion_core.job.parsing import parse_job
from mcfusion_workers.io.tables import Source
from mcfusion_workers.kinds.loading import load, loader_of
from support.executors import EncodingExecutor

# A sixteenth of the real limit keeps the files quick to make.
LIMIT = 2**24
HEADROOM = 200 * 2**20
LONG = "a" * 100_000
MEGABYTE = bytes(2**20)


def repeated(label, rows):
    return pa.DictionaryArray.from_arrays(np.zeros(rows, np.int8), pa.array([label]))


def parquet(column, **options):
    table = pa.table({"v": column})
    pq.write_table(table, file := io.BytesIO(), compression="zstd", store_schema=False, **options)
    return file.getvalue()


def arrow(column, start=pa.ipc.new_file):
    table, options = pa.table({"v": column}), pa.ipc.IpcWriteOptions(compression="zstd")
    with start(file := io.BytesIO(), table.schema, options=options) as writer:
        writer.write_table(table)
    return file.getvalue()


def views(rows):
    _, view, text = pa.array([LONG], pa.string_view()).buffers()
    buffers = [None, pa.py_buffer(view[:16].to_pybytes() * rows), text]
    return pa.Array.from_buffers(pa.string_view(), rows, buffers)


def zeros(megabytes):
    """Untouched pages take no memory."""
    return pa.array(np.zeros(megabytes * 2**17))


def understated_footer():
    contents = parquet(zeros(20), use_dictionary=False, row_group_size=2**22)
    size = pq.read_metadata(io.BytesIO(contents)).row_group(0).column(0).total_uncompressed_size

    def varint(value):
        return bytes([(2 * value >> 7 * k) & 127 | 128 * (k < 3) for k in range(4)])

    assert varint(size) in contents
    return contents.replace(varint(size), varint(1000))


def zipped(parts, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(file := io.BytesIO(), "w", method) as archive:
        for name, contents in parts.items():
            archive.writestr(name, contents)
    return file.getvalue()


def understated_zip(name, method):
    contents = zipped({name: 20 * MEGABYTE}, method)
    return contents.replace(struct.pack("<I", 20 * 2**20), struct.pack("<I", 100))


def workbook(rows="", **parts):
    openpyxl.Workbook().save(file := io.BytesIO())
    with zipfile.ZipFile(file) as archive:
        found = {name: archive.read(name).decode() for name in archive.namelist()}
    space = 'xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"'
    kind = "application/vnd.openxmlformats-officedocument.spreadsheetml.sharedStrings+xml"
    found["[Content_Types].xml"] = found["[Content_Types].xml"].replace(
        "</Types>", f'<Override PartName="/xl/sharedStrings.xml" ContentType="{kind}"/></Types>'
    )
    found["xl/sharedStrings.xml"] = f"<sst {space}><si><t>v</t></si><si><t>{LONG}</t></si></sst>"
    cells = f'<sheetData><row><c t="s"><v>0</v></c></row>{rows}</sheetData>'
    found["xl/worksheets/sheet1.xml"] = f"<worksheet {space}>{cells}</worksheet>"
    return zipped(found | {f"xl/{name}.xml": text for name, text in parts.items()})


def shared_stata_text(path):
    frame = pd.DataFrame({"v": [LONG] * 1000})
    frame.to_stata(path, version=118, convert_strl=["v"], write_index=False)


def zarr_array(path, **options):
    zarr.open_group(path, mode="w").create_array("v", **options)


def overfull_zarr_chunk(path):
    zarr_array(path, data=np.ones(4))
    (path / "v/c/0").write_bytes(pa.compress(MEGABYTE, "zstd", asbytes=True) * 500)


def netcdf(path, chains, draws, elements, coordinate=False):
    with h5netcdf.File(path, "w") as file:
        file.dimensions = {"chain": chains, "draw": draws, "k": elements}
        file.create_variable("v", ("chain", "draw", "k"), float, chunks=(1, 1, 1))
        if coordinate:
            file.create_variable("draw", ("draw",), int, chunks=(1000,))


def narrow_npz(path):
    with path.open("wb") as file:
        np.savez_compressed(file, v=np.zeros((300_000, 50), bool))


DELTA = {"use_dictionary": False, "column_encoding": "DELTA_BYTE_ARRAY"}
TABLES = {
    "parquet dictionary": lambda _: parquet(repeated(LONG, 10_000)),
    "parquet fixed width": lambda _: parquet(
        pa.DictionaryArray.from_arrays([0] * 1000, pa.array([LONG], pa.binary(len(LONG))))
    ),
    "parquet prefixes": lambda _: parquet(pa.chunked_array([[LONG] * 10] * 100), **DELTA),
    "parquet runs": lambda _: parquet(pa.nulls(30_000_000, pa.float64())),
    "parquet footer": lambda _: understated_footer(),
    "feather batch": lambda _: arrow(zeros(400)),
    "feather dictionary": lambda _: arrow(repeated(LONG, 10_000)),
    "feather large dictionary": lambda _: arrow(pa.DictionaryArray.from_arrays([0], zeros(400))),
    "feather views": lambda _: arrow(views(10_000)),
    "arrow stream": lambda _: arrow(zeros(400), pa.ipc.new_stream),
    "arrow nulls": lambda _: arrow(pa.nulls(100_000_000), pa.ipc.new_stream),
    "gzip": lambda _: gzip.compress(MEGABYTE) * 500,
    "empty lines": lambda _: gzip.compress(b"v,w\n1,2\n" + b"\n" * 15_000_000),
    "wide empty lines": lambda _: b"v" + b",w" * 5000 + b"\n1" + b",2" * 5000 + b"\n" * 100_000,
    "comments": lambda _: b"v,w\n1,2\n" + b"# a note\n" * 1_000_000,
    "separators": lambda _: gzip.compress(b"v,w\n" + b"," * 15_000_000),
    "zip of bzip2": lambda _: understated_zip("t.csv", zipfile.ZIP_BZIP2),
    "xlsx shared text": lambda _: workbook('<row><c t="s"><v>1</v></c></row>' * 10_000),
    "xlsx gap": lambda _: workbook('<row r="19000000"><c><v>1</v></c></row>'),
    "xlsx long row": lambda _: workbook(f"<row>{'<c/>' * 3_000_000}</row>"),
    "xlsx styles": lambda _: workbook(styles=f"<styleSheet>{'<xf/>' * 900_000}</styleSheet>"),
    "stata shared text": shared_stata_text,
    "spss": lambda x: pyreadstat.write_sav(
        pd.DataFrame({"v": ["a" * 250] + [""] * 70_000}), x, compress=True
    ),
    "zarr wide cells": lambda x: zarr_array(x, shape=1000, dtype="U100000"),
    "zarr absent chunks": lambda x: zarr_array(x, shape=1_000_000, chunks=(1,), dtype=float),
    "zarr chunk": overfull_zarr_chunk,
}
DRAWS = {
    "stan": lambda _: gzip.compress(b"# method = sample\nlp__,v\n" + b"#\n" * 7_000_000),
    "npz narrow": narrow_npz,
    "npz understated": lambda _: understated_zip("v.npy", zipfile.ZIP_DEFLATED),
    "netcdf": lambda x: netcdf(x, 1, 1_000_000, 16),
    "netcdf chains": lambda x: netcdf(x, 4_000_000, 1, 1),
    "netcdf coordinate": lambda x: netcdf(x, 1, 100_000_000, 1, coordinate=True),
    "netcdf labels": lambda x: netcdf(x, 1, 1, 100_000_000),
    "coda": lambda _: gzip.compress(b"v 1 2\n" + b"#\n" * 7_000_000),
}


def write(name, path):
    if contents := (TABLES | DRAWS)[name](path):
        path.write_bytes(contents)


def refusal(name, path):
    entry = {"kind": "regression", "family": "gaussian", "formula": "v ~ 1", "data": str(path)}
    if name in DRAWS:
        entry = {"kind": "draws", "data": [str(path)]}
    if name == "coda":
        path.with_name("chain").write_text("1 0.5\n2 0.7\n")
        entry["data"].append(str(path.with_name("chain")))
    gc.collect()
    try:
        load(parse_job({"sub_posteriors": [entry]}), EncodingExecutor())
    except (InvalidInput, MemoryError) as error:
        return repr(error)
    return "was read"


def main(folder):
    Source.unpacked_limit = lambda _: LIMIT
    # The cap is for decoding, and not for the libraries that a loader imports.
    for kind in ("regression", "draws"):
        loader_of(kind).preload()
    gc.freeze()  # Or the collection before each file would walk all that was imported.
    data = next(x for x in Path("/proc/self/status").read_text().splitlines() if "VmData" in x)
    cap = 1024 * int(data.split()[1]) + HEADROOM
    resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))
    print(json.dumps({name: refusal(name, folder / name) for name in TABLES | DRAWS}))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
