"""Columns that are more than plain numbers or text: ordered, labelled, timed or an index."""

import json
from datetime import timedelta
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from mcfusion.client.serialize import serialize
from mcfusion_core.errors import InvalidInput
from mcfusion_workers.io.reference import InMemory, LocalFile
from mcfusion_workers.io.tables import Source, open_table
from mcfusion_workers.io.tables.categories import StoredOrder, merged_order, stored_order

GRADES = ("none", "mild", "bad")


@pytest.fixture(params=["in memory", "sent"])
def opened(request, tmp_path):
    def open_it(data):
        reference = InMemory(data)
        if request.param == "sent":
            (tmp_path / "t").write_bytes(serialize(reference, "data", None).getvalue())
            reference = LocalFile(tmp_path / "t")
        return open_table(Source(reference, "data", "t"))

    return open_it


def from_parquet(tmp_path, table, **options):
    pq.write_table(table, tmp_path / "t", **options)
    return open_table(Source(LocalFile(tmp_path / "t"), "data", "t"))


def column(table, as_labels=False):
    return table.read({"v": "v"}, ["v"] if as_labels else [])["v"].array


@pytest.mark.parametrize("ranked", [True, False])
@pytest.mark.parametrize("levels", [GRADES, (30, 4, 100)])
def test_a_categorical_keeps_its_order_and_unused_levels(opened, levels, ranked):
    values = pd.Categorical([levels[2], None, levels[0]], levels, ordered=ranked)
    read = column(opened(pd.DataFrame({"v": values})))
    assert stored_order(read) == StoredOrder(tuple(map(str, levels)), ranked)
    assert list(read.codes) == [2, -1, 0]


def test_the_order_of_first_appearance_is_no_stored_order(opened):
    assert (
        stored_order(column(opened(pa.table({"v": pa.array(GRADES).dictionary_encode()})))) is None
    )


def test_an_order_survives_row_groups_and_a_polars_enum(tmp_path):
    frame = pd.DataFrame({"v": pd.Categorical(GRADES[::-1], GRADES, ordered=True)})
    table = from_parquet(tmp_path, pa.table(frame), row_group_size=1)
    assert stored_order(column(table)).labels == GRADES
    field = pa.field("v", pa.string(), metadata={"_PL_ENUM_VALUES2": "4;none4;mild3;bad"})
    table = from_parquet(tmp_path, pa.table([["bad", "none"]], schema=pa.schema([field])))
    assert stored_order(column(table)) == StoredOrder(GRADES, True)


def test_orders_merge_only_where_one_order_fits():
    assert merged_order(["ba", "ac"]) == list("bac")
    assert merged_order(["ba", "bc"]) is None
    assert merged_order(["ab", "ba"]) is None


@pytest.mark.parametrize("cut", [lambda x: pd.cut(x, [0, 5, 10, 50]), lambda x: pd.qcut(x, 2)])
def test_bands_of_a_number_are_a_factor(opened, cut):
    bands = cut(pd.Series([20.0, 7.0, np.nan, 1.0]))
    read = column(opened(pd.DataFrame({"v": bands})))
    assert list(read.categories) == [str(band) for band in bands.cat.categories]
    assert list(read.codes) == list(bands.cat.codes)


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
def test_durations_are_days_whatever_their_ticks(opened, unit):
    stays = pd.to_timedelta(["36h", None, "2D"]).as_unit(unit)
    frame = opened(pd.DataFrame({"v": stays})).read({"v": "v"})
    np.testing.assert_array_equal(frame["v"], [1.5, np.nan, 2.0])
    assert "column `v`: holds durations, which were read in days" in frame.attrs["warnings"][0]


def test_a_workbooks_durations_are_days(tmp_path):
    book = openpyxl.Workbook()
    for cell in ("v", timedelta(hours=6), timedelta(days=2)):
        book.active.append([cell])
    book.save(tmp_path / "t")
    assert list(column(open_table(Source(LocalFile(tmp_path / "t"), "data", "t"), ["v"]))) == [
        0.25,
        2,
    ]


def test_an_interval_that_spark_stores_as_an_integer_is_a_duration(tmp_path):
    fields = {"fields": [{"name": "v", "type": "interval day to second"}]}
    metadata = {"org.apache.spark.sql.parquet.row.metadata": json.dumps(fields)}
    table = from_parquet(tmp_path, pa.table({"v": [43_200_000_000]}, metadata=metadata))
    assert list(column(table)) == [0.5]


DAYS = pd.date_range("2021-03-01", periods=2)


@pytest.mark.parametrize(
    ("values", "holds"),
    [
        (DAYS, "dates or times"),
        (DAYS.tz_localize("UTC"), "dates or times"),
        (DAYS.date, "dates or times"),
        ((DAYS + pd.to_timedelta([1, 2], "h")).time, "dates or times"),
        (DAYS.to_period("D"), "pandas.period"),
        (pd.interval_range(0, 2), "pandas.interval"),
        ([b"\0\0\1", b"\xff\0\2"], "raw bytes"),
    ],
)
def test_other_types_are_refused_as_numbers_but_may_be_labels(opened, values, holds):
    table = opened(pd.DataFrame({"v": values}))
    with pytest.raises(InvalidInput, match=f"column `v`: holds .*{holds}.*C\\(name\\)"):
        column(table)
    assert len(set(column(table, as_labels=True))) == 2


def test_objects_are_refused_only_where_they_are_used(opened):
    table = opened(pd.DataFrame({"v": [1j, 2j], "w": [Decimal("1.5"), 2], "b": [b"x", b"y"]}))
    assert table.read({"w": "w", "b": "b"}).to_dict("list") == {"w": [1.5, 2], "b": ["x", "y"]}
    with pytest.raises(InvalidInput, match="other objects"):
        column(table)


def test_an_index_is_no_variable_but_can_be_named(opened):
    frame = pd.DataFrame({"v": [1.0], "Unnamed: 0": [0]}, index=pd.Index([7], name="case"))
    table = opened(frame)
    assert table.variables == ["v"]
    assert table.read({"case": "case"})["case"].tolist() == [7]
