"""CODA, from JAGS and BUGS: an index of `name first last`, and chains of `iteration value`."""

from __future__ import annotations

import io
import re
from collections.abc import Sequence

import numpy as np

from mcfusion_core.numerics.arrays import Matrix
from mcfusion_core.text import decode, quoted, wide_encoding
from mcfusion_workers.io.reference import StoredFile
from mcfusion_workers.io.tables.source import BYTES_PER_STRING, Source
from mcfusion_workers.kinds.draws.chains import Chain
from mcfusion_workers.kinds.draws.columns import Selection, canonical

_ENTRY = re.compile(r'\s*"?([^\W\d][^\s"]*)"?\s+([0-9]{1,15})\s+([0-9]{1,15})\s*')


def is_index(source: Source) -> bool:
    if not isinstance(source.reference, StoredFile):
        return False
    with source.reading():
        head = source.file.read(1024)
    lines = head.decode(wide_encoding(head) or "utf-8-sig", "replace").strip().splitlines()
    first = _ENTRY.fullmatch(lines[0]) if lines else None
    return first is not None and int(first[2]) == 1


def read(sources: Sequence[Source], selection: Selection) -> list[Chain]:
    index, *others = filter(is_index, sources)
    files = [source for source in sources if source is not index]
    if others or not files:
        raise index.fault("is a CODA index; list one index and its chain files under `data`")
    entries = []
    for number, line in _lines(index):
        if not (match := _ENTRY.fullmatch(line)) or not 0 < int(match[2]) <= int(match[3]):
            raise index.fault("is not `name first last`; fix the line", number)
        entries.append((canonical(match[1]), slice(int(match[2]) - 1, int(match[3]))))
    chosen, spans = selection.choose([name for name, _ in entries], index), dict(entries)
    names = [*chosen.values(), *spans.keys() & {selection.weights}]
    selection.file_per_chain = True
    length, chains = max(span.stop for span in spans.values()), []
    for source in files:
        iterations, values = _pairs(source).T
        if len(values) != length:
            raise source.fault(
                f"has {len(values):,} lines where its index has {length:,}; give the two files "
                "of one run"
            )
        for name in names:
            if not np.array_equal(iterations[spans[name]], iterations[spans[names[0]]]):
                raise source.fault(
                    f"{quoted(name)} and {quoted(names[0])} were kept at different iterations; "
                    "monitor them alike, or leave one out with `columns`"
                )
        columns = {name: values[spans[stored]] for name, stored in chosen.items()}
        chains.append(Chain(source, columns, {x: values[spans[x]] for x in names[len(chosen) :]}))
    return chains


def _lines(source: Source) -> list[tuple[int, str]]:
    with source.reading():
        source.check_lines(raw := source.file.read(), BYTES_PER_STRING)
        lines = io.StringIO(decode(raw)[0], newline=None)
    return [(k + 1, line) for k, line in enumerate(lines) if line.strip(" \t\n\x1a")]


def _pairs(source: Source) -> Matrix:
    lines = _lines(source)
    pairs = np.empty((len(lines), 2))
    for pair, (number, line) in zip(pairs, lines, strict=True):
        try:
            iteration, value = line.split(maxsplit=2)
            pair[:] = float(iteration), np.nan if value == "NA" else float(value)
        except ValueError:
            raise source.fault("is not `iteration value`; fix the line", number) from None
    return pairs
