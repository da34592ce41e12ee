"""A result's tables as files. Draws are written chunk by chunk, so that memory stays bounded."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from tempfile import TemporaryFile
from typing import IO

import numpy as np
from pydantic_core import to_json

from mcfusion_core.numerics.arrays import Matrix
from mcfusion_core.numerics.chunks import blocks
from mcfusion_core.results.document import Summary, Table
from mcfusion_core.results.summary import PROBABILITIES
from mcfusion_core.text import listed, quoted

# Numbers encoded at a time, as text and in columns, and bytes sent at a time, to bound memory.
_BLOCK_VALUES = 2**15
_COLUMNAR_VALUES = 2**20
_READ_BYTES = 2**20
# Parquet keeps a record of each column of each block, so a wide table needs longer blocks.
_FEWEST_COLUMNAR_ROWS = 2**12
# The apostrophe is here too, so that two different names never come out the same.
_STARTS_A_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|['\t\r\n]")
_NOT_IN_NETCDF = re.compile(r"[/\x00-\x1f\x7f]")
_RESERVED_IN_NETCDF = ("chain", "draw", "sample", "__sample__", ".", "..")
_PERCENTILES = [f"{100 * p:g}%" for p in PROBABILITIES]
GROUP_COLUMNS = ("factor", "level", "term", "size", "mean", "sd", *_PERCENTILES, "mcse")


@dataclass(frozen=True)
class Format:
    media_type: str
    filename: str
    stream: Callable[[Summary, Iterable[Matrix]], Iterator[bytes]]
    """The file's bytes, given chunks of shape (n, d) in the order of `summary.parameters`."""


def as_text(name: str) -> str:
    """A CSV cell that a spreadsheet shows instead of evaluating."""
    return f"'{name}" if _STARTS_A_FORMULA.match(name) else name


def table_csv(columns: Iterable[str], rows: Iterable[Iterable[str | float | None]]) -> bytes:
    text = io.StringIO()
    cells = ([as_text(x) if isinstance(x, str) else x for x in row] for row in [columns, *rows])
    csv.writer(text, lineterminator="\n").writerows(cells)
    return text.getvalue().encode()


def records_csv(rows: Table) -> bytes:
    return table_csv(rows[0] if rows else (), (row.values() for row in rows))


def no_such_table(summary: Summary, name: str) -> str:
    cure = f"it has {listed(summary.tables)}" if summary.tables else "ask for it under `analyses`"
    return f"the result has no table {quoted(name)}; {cure}"


def group_rows(summary: Summary) -> list[tuple[str | float, ...]]:
    """Each group's own effect, in the order of `GROUP_COLUMNS`."""
    return [
        (
            one.factor,
            one.level,
            one.term,
            one.size,
            one.mean,
            one.sd,
            *(one.quantiles[str(p)] for p in PROBABILITIES),
            one.mcse,
        )
        for one in summary.groups
    ]


def groups_csv(summary: Summary) -> bytes:
    return table_csv(GROUP_COLUMNS, group_rows(summary))


def netcdf_names(names: Iterable[str]) -> dict[str, str]:
    """Each parameter's variable: its own name, wherever netCDF and ArviZ allow that."""
    variables = {name: _NOT_IN_NETCDF.sub("_", name) for name in names}
    taken = {*_RESERVED_IN_NETCDF, *variables}
    for name, variable in variables.items():
        if variable != name or name in _RESERVED_IN_NETCDF:
            while variable in taken:
                variable += "_"
            taken.add(variable)
            variables[name] = variable
    return variables


def provenance(summary: Summary) -> dict[str, str]:
    """What a file of draws says of itself, where its format has room."""
    return {
        "inference_library": "mcfusion",
        "method": summary.method,
        "guarantee": summary.guarantee,
        "seed": str(summary.seed),
        "status": "complete" if summary.complete else "incomplete",
    }


def write_netcdf(summary: Summary, chunks: Iterable[Matrix], file: IO[bytes]) -> None:
    """One chain in the group `posterior`, as ArviZ lays it out. `file` must be readable too."""
    import h5netcdf

    with h5netcdf.File(file, "w") as root:
        group = root.create_group("posterior")
        group.attrs.update(provenance(summary))
        for dimension, size in (("chain", 1), ("draw", summary.draws)):
            group.dimensions[dimension] = size
            coordinate = group.create_variable(dimension, (dimension,), "i8")
            for start in range(0, size, _COLUMNAR_VALUES):
                stop = min(size, start + _COLUMNAR_VALUES)
                coordinate[start:stop] = np.arange(start, stop)
        variables = []
        for name, variable in netcdf_names(summary.parameters).items():
            variables.append(group.create_variable(variable, ("chain", "draw"), "f8"))
            variables[-1].attrs["long_name"] = name
        start = 0
        for block in _columnar_blocks(summary, chunks):
            for stored, column in zip(variables, block.T, strict=True):
                stored[0, start : start + len(block)] = column
            start += len(block)


def _columnar_blocks(summary: Summary, chunks: Iterable[Matrix]) -> Iterator[Matrix]:
    return blocks(chunks, max(_COLUMNAR_VALUES, _FEWEST_COLUMNAR_ROWS * len(summary.parameters)))


def _csv(summary: Summary, chunks: Iterable[Matrix]) -> Iterator[bytes]:
    header = io.StringIO()
    csv.writer(header).writerow(map(as_text, summary.parameters))
    yield header.getvalue().removesuffix("\r\n").encode() + b"\n"
    for block in blocks(chunks, _BLOCK_VALUES):
        # The JSON encoder writes the shortest digits that read back exactly, and does it fast.
        text = np.frombuffer(bytearray(to_json(block.ravel().tolist())[1:-1] + b","), np.uint8)
        commas, width = np.flatnonzero(text == ord(",")), block.shape[1]
        text[commas[width - 1 :: width]] = ord("\n")
        yield text.tobytes()


def _json(summary: Summary, chunks: Iterable[Matrix]) -> Iterator[bytes]:
    yield b"["
    for index, block in enumerate(blocks(chunks, _BLOCK_VALUES)):
        records = (dict(zip(summary.parameters, row, strict=True)) for row in block.tolist())
        yield (b"," if index else b"") + to_json(list(records))[1:-1]
    yield b"]\n"


def _parquet(summary: Summary, chunks: Iterable[Matrix]) -> Iterator[bytes]:
    import pyarrow
    import pyarrow.parquet

    columns = [(name, pyarrow.float64()) for name in summary.parameters]
    schema = pyarrow.schema(columns, metadata=provenance(summary))
    with TemporaryFile() as file:
        with pyarrow.parquet.ParquetWriter(file, schema, use_dictionary=False) as writer:
            for block in _columnar_blocks(summary, chunks):
                # From buffers, since converting NumPy's arrays would load pandas into the server.
                buffers = map(pyarrow.py_buffer, np.ascontiguousarray(block.T, float))
                arrays = [
                    pyarrow.Array.from_buffers(pyarrow.float64(), len(block), [None, buffer])
                    for buffer in buffers
                ]
                writer.write_batch(pyarrow.RecordBatch.from_arrays(arrays, schema=schema))
        yield from _contents(file)


def _netcdf(summary: Summary, chunks: Iterable[Matrix]) -> Iterator[bytes]:
    with TemporaryFile() as file:
        write_netcdf(summary, chunks, file)
        yield from _contents(file)


def _contents(file: IO[bytes]) -> Iterator[bytes]:
    file.seek(0)
    while piece := file.read(_READ_BYTES):
        yield piece


FORMATS = {
    "csv": Format("text/csv; charset=utf-8", "draws.csv", _csv),
    "json": Format("application/json", "draws.json", _json),
    "parquet": Format("application/vnd.apache.parquet", "draws.parquet", _parquet),
    "netcdf": Format("application/x-netcdf", "posterior.nc", _netcdf),
}
