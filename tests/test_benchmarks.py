"""How measured figures reach the docs and the README. Nothing is measured here."""

import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from benchmarks import regressions
from benchmarks.nuts import NutsRun
from benchmarks.pages import read_block, read_rows, rewrite
from benchmarks.publishing import Table, publish, write_headlines, write_table
from benchmarks.tables import TABLES

from support.paths import ROOT

ROWS = next(table for table in TABLES if table.name == "rows")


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
    rows = [{"rows": 10_000_000, "seconds": 123.4, "private MB": 5_120.0}]
    write_table(project, ROWS, rows, "Measured on an abacus.")
    write_headlines(project, TABLES)
    pairs = enumerate(zip(headlines(ROOT), headlines(project), strict=True), 1)
    ((position, changed),) = [(n, new) for n, (old, new) in pairs if new != old]
    assert changed["result"] == "1,000 exact draws in 123 s and 5.0 GiB of private memory"
    assert f"Row {position}: Measured on an abacus." in (project / "README.md").read_text()
    assert (project / "docs" / ROWS.page).read_text().count("abacus") == 1


def test_a_table_that_was_never_measured_has_no_headline(project):
    rewrite(project / "docs" / ROWS.page, ROWS.name, "")
    write_headlines(project, TABLES)
    assert headlines(project) == [x for x in headlines(ROOT) if "Parquet folder" not in x["work"]]


def test_a_wide_table_is_published_as_two_and_read_back_as_one(project):
    rows = [{"case": "a", "x": 1, "y": 2}, {"case": "b", "x": 3, "y": 4}]
    assert publish(project, Table("speed", lambda: rows, split_at="y"), "An abacus.")
    block = read_block(project / "docs" / "benchmarks.md", "speed")
    assert "| case | x |\n" in block and "| case | y |\n" in block
    assert read_rows(block) == [
        {"case": "a", "x": "1", "y": "2"},
        {"case": "b", "x": "3", "y": "4"},
    ]


def test_a_table_that_fails_prints_its_rows_and_leaves_its_page(project, capsys):
    def measure():
        yield {"draws": 1_234}
        raise RuntimeError("no more")

    assert not publish(project, Table("speed", measure), "An abacus.")
    printed, page = capsys.readouterr(), Path("docs", "benchmarks.md")
    assert "1,234" in printed.out and "no more" in printed.err
    assert (project / page).read_text() == (ROOT / page).read_text()


def test_the_headline_of_the_regressions_owns_up_to_failures():
    gains = {"flights": "12", "a": "0.5", "b": "3"}
    rows = [{"case": x, "method": "smc", "times the faster": gain} for x, gain in gains.items()]
    result = regressions.headline([*rows, {"case": "c", "method": "failed"}]).result
    assert result.startswith("0.5 to 12 times") and "median of 3." in result
    assert result.endswith("12 times. 1 failed")


def test_disagreement_counts_the_errors_of_both_samplers():
    moments, spreads, sizes = np.array([[[0, 1]], [[1, 0.5]], [[200, 200]]])
    peer = NutsRun("peer", "", ["x"], moments, spreads, sizes, 400, 0, 2_000, 1.0)
    for mean, sd, errors in ((0.3, 1, 3), (0.1, 1.2, 4)):
        ours = SimpleNamespace(parameters={"x": SimpleNamespace(mean=mean, sd=sd, ess=200)})
        assert peer.disagreement(ours) == pytest.approx(errors)
