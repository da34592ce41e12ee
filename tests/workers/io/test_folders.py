"""A folder is one table, whose rows count once whatever its writer left beside them."""

import json

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake

from mcfusion import fuse
from mcfusion_core.errors import InvalidInput
from mcfusion_workers.io.access import Access
from mcfusion_workers.io.stores.disk import Disk
from mcfusion_workers.kinds.shards import tables
from support.parts import ROWS, assert_holds, write
from support.tables import owners, refusal, regression, remarks, survey


@pytest.fixture
def hive(tmp_path):
    return write(tmp_path / "t", partition_cols=["g", "k"])


@pytest.fixture
def delta(tmp_path):
    """Three versions, of which the last holds `ROWS`."""
    write_deltalake(tmp_path / "t", survey(seed=1), partition_by=["g"])
    write_deltalake(tmp_path / "t", ROWS[:200], mode="overwrite")
    write_deltalake(tmp_path / "t", ROWS[200:], mode="append")
    return tmp_path / "t"


@pytest.mark.parametrize("pattern", ["", "**/*.parquet", "*", "g=*/k=*", "*/*/*"])
@pytest.mark.parametrize("formula", ["hit ~ x + g + k", "hit ~ C(k) + I(g == 'b')"])
def test_partition_columns_are_columns(hive, pattern, formula):
    (hive / "_SUCCESS").touch()
    assert_holds(hive / pattern, formula=formula)


@pytest.mark.parametrize("pattern", ["", "**/*.parquet"])
def test_a_dot_takes_the_partition_columns_that_vary(tmp_path, pattern):
    rows = ROWS[["hit", "x", "g"]]
    folder = write(tmp_path / "run=7" / "t", rows, partition_cols=["g"])
    assert_holds(folder / pattern, rows, "hit ~ .")


def test_sites_that_each_name_their_own_partition_have_its_column(hive):
    held = owners(*(regression("hit ~ g", hive / f"g={g}", "bernoulli") for g in "abc"))
    assert held[0].description.parameters == ("Intercept", "g[T.b]", "g[T.c]")


@pytest.mark.parametrize(
    ("keys", "sizes"),
    [
        ({}, ROWS.groupby(["g", "k"]).size()),
        ({"split_by": "k"}, ROWS.groupby("k").size()),
        ({"split_by": "h"}, ROWS.groupby("h").size()),
        ({"shards": 4}, [75] * 4),
        ({"shards": 1}, [300]),
    ],
)
def test_shards_are_of_the_whole_folder(hive, keys, sizes):
    assert [one.description.rows for one in assert_holds(hive, **keys)] == list(sizes)


def test_many_small_files_are_joined_and_a_large_one_is_divided(tmp_path, monkeypatch):
    for k in range(100):
        write(tmp_path / "small" / f"part.{k}.parquet", ROWS[3 * k : 3 * k + 3])
    assert len(assert_holds(tmp_path / "small")) == 50
    monkeypatch.setattr(tables, "SHARD_CELLS", 400)
    large = write(tmp_path / "large" / "all.parquet", row_group_size=70)
    assert len(assert_holds(large)) == len(assert_holds(large.parent)) == 3


def test_partition_values_are_unescaped_and_may_be_missing(tmp_path):
    names = {"a": "New York/JFK", "b": "50% = half", "c": None}
    rows = ROWS.assign(g=ROWS.g.map(names), k=ROWS.k / 2, h=ROWS.h == "u")
    folder = write(tmp_path / "t", rows, partition_cols=["g", "k", "h"])
    held = assert_holds(folder, rows, "hit ~ g + C(k) + h", shards=2)
    assert f"Dropped {rows.g.isna().sum()} rows" in remarks(held)


def test_a_folder_of_text_files_is_a_table_too(tmp_path):
    for g, rows in ROWS.groupby("g"):
        (tmp_path / f"g={g}").mkdir()
        rows.drop(columns="g").to_csv(tmp_path / f"g={g}" / "part-0.csv", index=False)
    assert len(assert_holds(tmp_path)) == len(assert_holds(tmp_path, split_by="g")) == 3


@pytest.mark.parametrize("shards", [None, 1])
def test_an_empty_file_or_column_changes_no_type(tmp_path, shards):
    blank = ROWS[:5].assign(g=None)
    for number, rows in enumerate([ROWS[:0], blank, ROWS]):
        write(tmp_path / f"part-{number}.parquet", rows)
    assert_holds(tmp_path, **({"shards": shards} if shards else {}))


def test_an_error_names_the_file_and_its_row(tmp_path):
    write(tmp_path / "t" / "part-0.parquet")
    write(tmp_path / "t" / "part-1.parquet", ROWS.assign(z=ROWS.z.mask(ROWS.index == 6, -1)))
    message = refusal(regression("y ~ log(z)", tmp_path / "t", shards=1))
    assert "t/part-1.parquet, row 7" in message


@pytest.mark.parametrize("pattern", ["", "**/*.parquet", "**/*", "*"])
@pytest.mark.parametrize(
    "leftover",
    [
        "_temporary/0/task_1/part-1.parquet",
        ".spark-staging-1/part-1.parquet",
        ".part-0.parquet.crc",
        "part-1.parquet._COPYING_",
        "_tmp.part-1.parquet",
    ],
)
def test_what_a_writer_left_behind_is_not_counted(tmp_path, pattern, leftover):
    write(tmp_path / "part-0.parquet")
    write(tmp_path / leftover)
    (tmp_path / "_SUCCESS").touch()
    assert_holds(tmp_path / pattern)


def test_a_glob_still_takes_a_site_whose_name_starts_with_an_underscore(tmp_path):
    ROWS[:100].to_csv(tmp_path / "_north.csv", index=False)
    ROWS[100:].to_csv(tmp_path / "south.csv", index=False)
    assert_holds(tmp_path / "*.csv")


@pytest.mark.parametrize("pattern", ["", "*.parquet"])
def test_databricks_commit_records_are_followed(tmp_path, pattern):
    names = {tid: f"part-0-tid-{tid}-c000.parquet" for tid in (1, 2, 3)}
    for tid, name in names.items():
        write(tmp_path / name, survey(seed=tid - 2 if tid > 1 else 9))
        (tmp_path / f"_started_{tid}").touch()
    (tmp_path / "_committed_2").write_text(json.dumps({"added": [names[2]], "removed": [names[1]]}))
    (tmp_path / "_committed_1").write_text(json.dumps({"added": [names[1]], "removed": []}))
    assert "skipped 2 files" in remarks(assert_holds(tmp_path / pattern))


def test_only_what_a_spark_stream_committed_is_counted(tmp_path):
    write(tmp_path / "part-0-a.parquet")
    write(tmp_path / "part-0-b.parquet")
    (tmp_path / "_spark_metadata").mkdir()
    added = {"path": "file:///elsewhere/part-0-b.parquet", "action": "add"}
    (tmp_path / "_spark_metadata" / "0").write_text(f"v1\n{json.dumps(added)}")
    assert_holds(tmp_path)


def test_a_file_that_the_summary_does_not_list_is_refused(tmp_path):
    footers = []
    table = pa.Table.from_pandas(ROWS)
    pq.write_table(table, tmp_path / "part.0.parquet", metadata_collector=footers)
    footers[0].set_file_path("part.0.parquet")
    pq.write_metadata(table.schema, tmp_path / "_metadata", footers)
    assert_holds(tmp_path)
    write(tmp_path / "part.1.parquet")
    assert "`_metadata` does not list" in refusal(regression("y ~ x", tmp_path))


@pytest.mark.parametrize("pattern", ["", "**/*.parquet"])
@pytest.mark.parametrize(
    ("marker", "name"),
    [
        (".hoodie/x", "Hudi"),
        ("metadata/v1.metadata.json", "Iceberg"),
        ("metadata/00003-9c12d441.gz.metadata.json", "Iceberg"),
        ("base_0000002/x", "Hive"),
        ("k=1/ducklake-019a0c5e-7d11-7abc-8def-0123456789ab.parquet", "DuckLake"),
    ],
)
@pytest.mark.parametrize("file", ["data/0.parquet", "0.parquet"])
def test_formats_whose_logs_are_not_read_are_refused_by_name(tmp_path, pattern, marker, name, file):
    write(tmp_path / file)
    (tmp_path / marker).parent.mkdir()
    (tmp_path / marker).touch()
    assert name in refusal(regression("y ~ x", tmp_path / pattern))


def test_a_studys_own_metadata_is_no_iceberg_table(tmp_path):
    write(tmp_path / "data" / "0.parquet")
    (tmp_path / "metadata").mkdir()
    (tmp_path / "metadata" / "survey.metadata.json").touch()
    assert_holds(tmp_path / "data")


@pytest.mark.parametrize("stray", ["merged.parquet", "g=a/k=1/notes.txt"])
def test_a_stray_file_is_refused(hive, stray):
    write(hive / stray)
    assert "is not one table" in refusal(regression("y ~ x", hive))


@pytest.mark.parametrize("pattern", ["", "*/*.parquet", "**/*", "g=*"])
def test_a_delta_table_is_read_through_its_log(delta, pattern):
    assert "version 2 of its Delta log" in remarks(assert_holds(delta / pattern))


def test_a_partition_or_a_list_of_a_delta_tables_files_follows_its_log(delta):
    assert_holds(delta / "g=b", ROWS[ROWS.g == "b"], "hit ~ x")
    assert "superseded" in refusal(regression("y ~ x", sorted(delta.glob("*/*.parquet"))))


def test_delta_checkpoints_deletes_and_new_columns(delta):
    table = DeltaTable(delta)
    table.delete("x > 1")
    table.create_checkpoint()
    for version in range(3):
        (delta / "_delta_log" / f"{version:020}.json").unlink()
    later = survey(seed=2).assign(w=lambda rows: rows.z**2)
    write_deltalake(delta, later, mode="append", schema_mode="merge")
    rows = pd.concat([ROWS[ROWS.x <= 1], later])
    assert_holds(delta, rows)
    assert_holds(delta, rows, "hit ~ w + g", shards=2)


def commit(folder, version, *actions):
    (folder / "_delta_log").mkdir(exist_ok=True)
    (folder / "_delta_log" / f"{version:020}.json").write_text("\n".join(map(json.dumps, actions)))


@pytest.fixture
def scattered(tmp_path):
    """Partitioned by `g`, with files where and as several writers would put them."""
    folder = tmp_path / "lake" / "t"
    write_deltalake(folder, ROWS[::2], partition_by=["g"])
    added = []
    for g, rows in ROWS[1::2].groupby("g"):
        path = {"a": "Qz/part-7.zstd.parquet", "b": "g=b/20270101_x", "c": "g=a/_moved.parquet"}[g]
        write(folder / path, rows.drop(columns="g"))
        added.append({"add": {"path": path, "partitionValues": {"g": g}}})
    write(folder / "g=b" / "20260101_x", ROWS.drop(columns="g"))
    commit(folder, 1, *added)
    return folder


@pytest.mark.parametrize(
    "pattern", ["", "*", "g=*", "**/*.parquet", "*/*.snappy.parquet", "..", "../*", "../*/*/*"]
)
def test_a_delta_tables_files_are_those_of_its_log_whatever_their_names(scattered, pattern):
    assert_holds(scattered / pattern)


@pytest.mark.parametrize("pattern", ["g=a", "g=b", "g=b/*.parquet", "g=[ac]/*"])
def test_a_delta_partition_is_that_of_the_log(scattered, pattern):
    rows = ROWS[ROWS.g.str.fullmatch(pattern[2:].partition("/")[0])]
    assert_holds(scattered / pattern, rows, "hit ~ x")


def test_a_link_to_a_delta_partition_follows_the_log(scattered, tmp_path):
    (tmp_path / "sites").mkdir()
    (tmp_path / "sites" / "north").symlink_to(scattered / "g=a")
    for pattern in ("", "north", "*", "north/*.parquet"):
        assert_holds(tmp_path / "sites" / pattern, ROWS[ROWS.g == "a"], "hit ~ x")


@pytest.mark.parametrize("pattern", ["Qz", "Q*/*.parquet", "*/2027*"])
def test_an_arbitrary_share_of_a_delta_table_is_refused(scattered, pattern):
    assert "only some files" in refusal(regression("y ~ x", scattered / pattern))


@pytest.mark.parametrize("pattern", ["", "*", "*/*.parquet", ".."])
@pytest.mark.parametrize("step", ["matches", "files_below"])
def test_a_delta_commit_that_lands_during_the_listing(tmp_path, monkeypatch, pattern, step):
    """The commit rewrites the same rows into other partitions, so either version is right."""
    folder, listing = tmp_path / "t", getattr(Disk, step)
    write_deltalake(folder, ROWS.assign(batch=1), partition_by=["batch"])

    def list_then_commit(*arguments):
        found = listing(*arguments)
        monkeypatch.undo()
        write_deltalake(folder, ROWS.assign(batch=ROWS.index % 2 + 1), mode="overwrite")
        return found

    monkeypatch.setattr(Disk, step, list_then_commit)
    assert_holds(folder / pattern)
    assert DeltaTable(folder).version() == 1


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("is_delta", [False, True])
def test_partitions_that_spell_one_number_stay_apart(tmp_path, is_delta):
    labels = ["2.1", "2.10", "04", "4", "1e2", "100"]
    rows = ROWS.assign(g=labels * 50)
    if is_delta:
        write_deltalake(tmp_path, rows, partition_by=["g"])
    else:
        write(tmp_path, rows, partition_cols=["g"])
    apart = [[tmp_path / f"g={g}" for g in labels]] if is_delta else []
    for sites in ([tmp_path], *apart):
        entries = [regression("y ~ x + (1 | g)", str(site)) for site in sites]
        result = fuse({"sub_posteriors": entries, "draws": 100, "seed": 1}, local=True)
        assert sorted(result.groups.reset_index().level) == sorted(labels)


def test_a_padded_partition_value_is_still_a_number(tmp_path):
    padded = ROWS.assign(k=ROWS.k.map("{:02}".format))
    assert_holds(write(tmp_path, padded, partition_cols=["k"]), formula="hit ~ k + x")


def test_a_padded_folder_is_the_same_level_as_another_tables_number(tmp_path):
    rows = ROWS.assign(g=ROWS.g.map({"a": 1, "b": 2, "c": 3}))
    write(tmp_path, rows[:150].assign(g=rows.g.map("{:02}".format)), partition_cols=["g"])
    first, *_ = owners(*(regression("y ~ C(g)", data) for data in (tmp_path, rows[150:])))
    assert first.description.parameters == ("Intercept", "C(g)[T.2]", "C(g)[T.3]", "sigma")


def test_a_delta_partition_of_strings_is_read_as_a_column_of_text_is(tmp_path):
    rows = ROWS.assign(g=ROWS.g.map({"a": "01", "b": "02", "c": "10"}), dose=ROWS.k * 50.0)
    write_deltalake(tmp_path, rows, partition_by=["g", "dose"])
    for data in (tmp_path, rows):
        (first, *_) = owners(regression("hit ~ C(g) + dose", data, "bernoulli"))
        assert first.description.parameters == ("Intercept", "C(g)[T.2]", "C(g)[T.10]", "dose")
    assert_holds(tmp_path, rows.assign(g=rows.g.astype(int)), "hit ~ g + I((g - 2) ** 2)")
    assert_holds(tmp_path, rows, "hit ~ C(dose)")


def test_a_glob_matches_a_delta_partition_as_its_writer_spelt_it(tmp_path):
    write_deltalake(tmp_path, ROWS[ROWS.k == 10], partition_by=["k"])
    added = []
    for k in (1, 2):
        write(tmp_path / f"k=0{k}" / "0.parquet", ROWS[ROWS.k == k].drop(columns="k"))
        added.append({"add": {"path": f"k=0{k}/0.parquet", "partitionValues": {"k": f"0{k}"}}})
    commit(tmp_path, 1, *added)
    assert_holds(tmp_path / "k=[01]?")


def test_delta_column_mapping(tmp_path):
    stored = {"hit": "col-1", "x": "col-2", "g": "col-3"}
    fields = [
        {"name": name, "metadata": {"delta.columnMapping.physicalName": own}}
        for name, own in stored.items()
    ]
    metadata = {
        "schemaString": json.dumps({"fields": fields}),
        "partitionColumns": ["g"],
        "configuration": {"delta.columnMapping.mode": "name"},
    }
    added = []
    for g, rows in ROWS.groupby("g"):
        write(tmp_path / f"{g} z" / "0.parquet", rows[["hit", "x", "z"]].rename(columns=stored))
        added.append({"add": {"path": f"{g}%20z/0.parquet", "partitionValues": {"col-3": g}}})
    commit(tmp_path, 0, {"protocol": {"minReaderVersion": 2}}, {"metaData": metadata}, *added)
    assert_holds(tmp_path, ROWS[list(stored)], "hit ~ .")


@pytest.mark.parametrize(
    ("version", "action", "words"),
    [
        (3, {"add": {"path": "a", "deletionVector": {"pathOrInlineDv": "x"}}}, "deletion vectors"),
        (3, {"protocol": {"minReaderVersion": 3, "readerFeatures": ["new"]}}, "uses `new`"),
        (3, {"add": {"path": "s3://b/a.parquet", "partitionValues": {}}}, "another folder"),
        (3, {"add": {"path": "gone.parquet", "partitionValues": {"g": "a"}}}, "lacks its file"),
        (3, {"add": {"size": 1}}, "damaged"),
        (4, {"commitInfo": {}}, "lacks version 3"),
    ],
)
def test_a_delta_table_that_cannot_be_read_rightly_is_refused(delta, version, action, words):
    commit(delta, version, action)
    assert words in refusal(regression("y ~ x", delta))


def test_a_folder_cannot_lead_outside_the_root(hive, tmp_path):
    (hive / "g=d").symlink_to(write(tmp_path / "outside" / "k=1" / "0.parquet").parents[1])
    assert len(Access(hive).resolve(["."], "data")) == 10
    with pytest.raises(InvalidInput, match="outside the data root"):
        Access(hive, confined=True).resolve(["."], "data")


def test_a_file_outside_the_partitions_of_a_glob_is_refused(hive):
    write(hive / "all.parquet", ROWS.drop(columns=["g", "k"]))
    assert "all.parquet: is in no folder `g=…`" in refusal(
        regression("y ~ .", hive / "**/*.parquet")
    )


def test_a_folder_and_one_of_its_files_would_count_twice(hive):
    assert "count twice" in refusal(regression("y ~ x", [hive, hive / "g=a"]))
