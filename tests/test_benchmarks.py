"""How measured figures reach the docs and the README. Nothing is measured here."""

import shutil
from pathlib import Path

import pytest
from benchmarks.pages import read_block, read_rows, rewrite
from benchmarks.publishing import write_headlines, write_table
from benchmarks.tables import TABLES

ROOT = Path(__file__).parents[1]
BIG = next(table for table in TABLES if table.name == "big")


@pytest.fixture
def project(tmp_path):
    shutil.copytree(ROOT / "docs", tmp_path / "docs")
    shutil.copy(ROOT / "README.md", tmp_path)
    return tmp_path


def headlines(root):
    return read_rows(read_block(root / "README.md", "headlines"))


def test_the_readmes_figures_are_those_of_the_docs(project):
    write_headlines(project, TABLES)
    assert (project / "README.md").read_text() == (ROOT / "README.md").read_text()


def test_measuring_one_table_changes_only_its_headline_and_hardware(project):
    rows = [{"rows": 10_000_000, "seconds": 123.4, "peak MB": 5_120.0}]
    write_table(project, BIG, rows, "Measured on an abacus.")
    write_headlines(project, TABLES)
    pairs = enumerate(zip(headlines(ROOT), headlines(project), strict=True), 1)
    ((position, changed),) = [(n, new) for n, (old, new) in pairs if new != old]
    assert changed["result"] == "1,000 exact draws in 123 s and 5.0 GiB"
    assert f"Row {position}: Measured on an abacus." in (project / "README.md").read_text()
    assert (project / "docs" / "benchmarks.md").read_text().count("abacus") == 1


def test_a_table_that_was_never_measured_has_no_headline(project):
    rewrite(project / "docs" / BIG.page, BIG.name, "")
    write_headlines(project, TABLES)
    assert headlines(project) == [x for x in headlines(ROOT) if "128 Parquet" not in x["work"]]
