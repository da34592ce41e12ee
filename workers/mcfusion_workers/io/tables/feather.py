"""Feather, and Arrow's IPC files and streams."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import pyarrow as pa
import pyarrow.dataset
import pyarrow.feather

from mcfusion_workers.io.tables.columnar import ArrowTable


class Feather(ArrowTable):
    def _open(self, expected: set[str]) -> None:
        with self.source.reading():
            self.contents = pa.py_buffer(self.source.file.read())
            self.kind = self.contents[:4].to_pybytes()
            if self.kind == b"FEA1":
                schema = pyarrow.feather.read_table(pa.BufferReader(self.contents)).schema
            else:
                start = pa.ipc.open_file if self.kind == b"ARRO" else pa.ipc.open_stream
                schema = start(self.contents).schema
            self._describe(schema)

    def _cells(
        self, positions: Sequence[int], groups: Sequence[int] | None
    ) -> tuple[list[pa.ChunkedArray], range]:
        batches, size = [], 0
        try:
            for batch in self._batches(list(positions)):
                size += batch.nbytes
                self.source.check_unpacked(size)
                # Arrow trusts a file's offsets, and would read past its end.
                batch.validate(full=True)
                batches.append(batch)
        except pa.ArrowMemoryError:
            raise self.source.fault(
                "is damaged, or too large for the memory; save it again, as Parquet"
            ) from None
        schema = pa.schema([self.schema.field(position) for position in positions])
        table = pa.Table.from_batches(batches, schema)
        self._check_size(len(positions), len(table))
        return self._columns(table, schema.names), range(1, len(table) + 1)

    def _batches(self, positions: list[int]) -> Iterator[pa.RecordBatch]:
        options = pa.ipc.IpcReadOptions(included_fields=positions, use_threads=False)
        if self.kind == b"FEA1":
            table = pyarrow.feather.read_table(pa.BufferReader(self.contents))
            yield from table.select(positions).to_batches()
        elif self.kind == b"ARRO":
            rows = pyarrow.dataset.IpcFileFormat().make_fragment(self.contents).count_rows()
            self._check_size(len(positions), rows)
            file = pa.ipc.open_file(self.contents, options=options)
            yield from map(file.get_batch, range(file.num_record_batches))
        else:
            yield from pa.ipc.open_stream(self.contents, options=options)
