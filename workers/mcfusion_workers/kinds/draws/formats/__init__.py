"""The formats of draws. Each module has `recognises(source)` and `read(source, request)`."""

from __future__ import annotations

from collections.abc import Sequence

from mcfusion_workers.io.tables.source import Source
from mcfusion_workers.io.tables.unpacking import unpacked
from mcfusion_workers.kinds.draws.chains import Chain, Request
from mcfusion_workers.kinds.draws.formats import arrays, coda, labelled, plain, zarr
from mcfusion_workers.kinds.draws.layout import in_drawn_order

# The first to recognise a source reads it. They go by contents, since an extension may lie.
FORMATS = (zarr, labelled, arrays, plain)


def read_chains(sources: Sequence[Source], request: Request) -> list[Chain]:
    sources = [unpacked(source) for source in sources]
    # CODA alone spreads one set of draws over files of two sorts.
    if any(map(coda.is_index, sources)):
        return coda.read(sources, request)
    chains: list[Chain] = []
    for source in sources:
        with source.reading():
            reader = next(module for module in FORMATS if module.recognises(source))
            chains += in_drawn_order(reader.read(source, request), request)
    return chains
