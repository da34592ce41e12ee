"""Summaries from passes over the draws, against NumPy on all of them at once."""

import tracemalloc

import numpy as np
import pytest

from mcfusion_core.numerics.chunks import blocks, evenly_spaced, order_statistics
from mcfusion_core.results.summary import PROBABILITIES, summarise_columns


def awkward(rows):
    generator = np.random.default_rng(1)
    normal = generator.normal(size=rows)
    columns = [
        normal,
        np.sort(normal),
        np.sort(normal)[::-1],
        generator.standard_cauchy(rows),
        generator.integers(3, size=rows),
        np.maximum(normal, 0),
        np.zeros(rows),
        1e9 + normal,
    ]
    return np.column_stack(columns)


@pytest.mark.parametrize("held", [200, 3_000, 10**6])
def test_order_statistics_are_exact_with_ties_trends_and_heavy_tails(held):
    rows, ranks = awkward(5_001), [0, 1, 125, 2_500, 2_500, 2_501, 4_999, 5_000]
    found = order_statistics(lambda: np.array_split(rows, 7), rows.shape, ranks, held)
    np.testing.assert_array_equal(found, np.sort(rows, axis=0)[ranks])


@pytest.mark.parametrize(
    ("rows", "unit"), [(2, 1), (1_000, 2.0**900), (1_000, 2.0**-900), (300_000, 1)]
)
def test_figures_match_numpys_at_any_scale(rows, unit):
    draws = awkward(rows)
    total, found = summarise_columns(lambda: np.array_split(draws * unit, 3), "abcdefgh", {})
    assert total == rows
    for column, one in zip(draws.T, found.values(), strict=True):
        assert one.mean / unit == pytest.approx(column.mean(), rel=1e-12, abs=1e-14)
        assert one.sd / unit == pytest.approx(column.std(ddof=1), rel=1e-9)
        assert list(one.quantiles.values()) == np.quantile(column * unit, PROBABILITIES).tolist()


def test_memory_does_not_grow_with_the_draws():
    """160 MB of evenly spread values."""
    total, each = 20_000_000, 100_000

    def chunks():
        for start in range(total // each):
            yield (np.arange(each) * (total // each) + start)[:, None].astype(float)

    tracemalloc.start()
    try:
        _, found = summarise_columns(chunks, ["x"], {})
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 60e6
    assert found["x"].quantiles["0.25"] == 0.25 * (total - 1)
    assert found["x"].sd == pytest.approx((total * (total + 1) / 12) ** 0.5, rel=1e-12)


def test_blocks_and_samples_do_not_depend_on_how_the_rows_arrive():
    rows = np.arange(200.0).reshape(100, 2)
    for chunks in ([rows], np.array_split(rows, 130), np.array_split(rows, 3)):
        assert [len(block) for block in blocks(chunks, 60)] == [30, 30, 30, 10]
        np.testing.assert_array_equal(np.concatenate(list(blocks(chunks, 60))), rows)
        np.testing.assert_array_equal(evenly_spaced(chunks, rows.shape, 20), rows[::5])
        np.testing.assert_array_equal(evenly_spaced(chunks, rows.shape, 500), rows)
