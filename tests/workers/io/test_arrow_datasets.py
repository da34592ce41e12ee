import pyarrow as pa
import pyarrow.dataset as ds
import pytest

from mcfusion_core.job.parsing import parse_job
from mcfusion_workers.io import datasets
from support.parts import ROWS, assert_holds, write
from support.tables import regression


def in_blocks(data):
    job = parse_job({"sub_posteriors": [regression("y ~ x", data)]})
    return datasets.with_blocks(job).sub_posteriors[0].data


@pytest.fixture
def dataset(tmp_path):
    return ds.dataset(write(tmp_path / "t", partition_cols=["g", "k"]), partitioning="hive")


@pytest.mark.parametrize(("keys", "shards"), [({}, 9), ({"split_by": "k"}, 3), ({"shards": 2}, 2)])
def test_fragments_are_read_with_their_partition_columns(dataset, keys, shards):
    assert len(assert_holds(in_blocks(dataset), **keys)) == shards


def test_a_filter_is_kept(dataset):
    assert_holds(in_blocks(dataset.filter(ds.field("x") > 0)), ROWS[ROWS.x > 0])


def test_a_dataset_in_memory():
    assert_holds(in_blocks(ds.dataset(pa.table(ROWS))))


def test_a_large_file_is_taken_a_row_group_at_a_time(tmp_path, monkeypatch):
    monkeypatch.setattr(datasets, "_LARGE_FRAGMENT", 200)
    dataset = ds.dataset(write(tmp_path / "t.parquet", row_group_size=100))
    assert len(assert_holds(in_blocks(dataset))) == 3
