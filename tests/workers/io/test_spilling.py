"""Rows beyond a process's allowance are mapped from disk, and give the same draws."""

import mmap
import tempfile

import numpy as np
import pytest

from mcfusion_core.errors import FusionError
from mcfusion_workers.io import spilling
from mcfusion_workers.kinds.regression.owner import shard
from support.harness import fuse
from support.tables import owners, regression, survey

ROWS = survey().assign(z=lambda rows: rows.z.mask(rows.index % 7 == 0))


def is_mapped(array):
    while isinstance(array, np.ndarray):
        array = array.base
    return isinstance(array, mmap.mmap)


def allow(monkeypatch, size):
    monkeypatch.setattr(spilling, "RESIDENT_BYTES", size)
    monkeypatch.setattr(spilling, "_SMALLEST_BYTES", 1)
    monkeypatch.setattr(spilling, "_resident", type(spilling._resident)())


@pytest.mark.parametrize(
    ("formula", "family"),
    [("hit ~ x + scale(z) + g", "bernoulli"), ("y ~ z + (1 | k)", "gaussian")],
)
def test_the_draws_are_the_same(monkeypatch, formula, family):
    entry = regression(formula, ROWS, family, shards=3)
    in_memory = fuse(entry, draws=100)
    allow(monkeypatch, 0)
    np.testing.assert_equal(fuse(entry, draws=100).draws, in_memory.draws)


def test_neither_the_columns_nor_the_design_stay_in_memory(monkeypatch):
    allow(monkeypatch, 0)
    frames, encode = [], shard.encode

    def noting(model, design, rows):
        frames.append(rows.frame)
        return encode(model, design, rows)

    monkeypatch.setattr(shard, "encode", noting)
    (held,) = owners(regression("hit ~ x + z", ROWS, "bernoulli"))
    assert all(map(is_mapped, [held.rows.design, *held.rows.vectors]))
    columns = [frames[0].index, *(column for _, column in frames[0].items())]
    assert all(is_mapped(column.to_numpy()) for column in columns)


def test_the_allowance_is_shared_and_is_given_back(monkeypatch):
    allow(monkeypatch, 2000)
    held = [spilling.spilled([np.ones(100)])[0] for _ in range(3)]
    assert list(map(is_mapped, held)) == [False, False, True]
    del held[0]
    assert not is_mapped(spilling.spilled([np.ones(100)])[0])


def test_a_disk_that_cannot_be_written_is_explained(monkeypatch, tmp_path):
    allow(monkeypatch, 0)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    with pytest.raises(FusionError, match="TMPDIR"):
        spilling.spilled([np.ones(10)])
