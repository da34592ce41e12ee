"""The groups' effects, wherever a result goes."""

import numpy as np
import pandas as pd
import pytest

import mcfusion
from support.results import report_of, text_of
from support.tables import regression

LABELS = ["=1+1", 'a"><x-tag b="c', "007", "Zürich, Süd", "NA ward"]


def job(labels=LABELS, terms="(1 | ward)"):
    rng, g = np.random.default_rng(0), np.arange(8 * len(labels)) % len(labels)
    y = rng.normal(np.linspace(-3, 3, len(labels))[g], 0.1)
    table = pd.DataFrame({"ward": np.array(labels)[g], "y": y})
    return {"sub_posteriors": [regression(f"y ~ {terms}", table)], "draws": 1_000, "seed": 1}


@pytest.fixture(scope="module")
def result():
    return mcfusion.fuse(job(), local=True)


def test_the_table_is_saved_with_its_labels_as_text(result, tmp_path):
    assert list(result.groups.sort_values("mean").level) == LABELS
    saved = pd.read_csv(result.save(tmp_path) / "groups.csv", dtype={"level": str})
    assert list(saved.sort_values("mean").level) == ["'=1+1", *LABELS[1:]]
    np.testing.assert_allclose(saved.iloc[:, 3:], result.groups.iloc[:, 3:])
    pd.testing.assert_frame_equal(mcfusion.Result.load(tmp_path).groups, result.groups)


def test_saving_spares_the_user_s_file_and_removes_our_stale_one(result, tmp_path):
    (tmp_path / "groups.csv").write_text("ward,beds\n")
    assert (result.save(tmp_path) / "groups.effects.csv").exists()
    plain = mcfusion.fuse(job(terms="1"), local=True)
    assert plain.groups.empty and not (plain.save(tmp_path) / "groups.effects.csv").exists()
    assert (tmp_path / "groups.csv").read_text() == "ward,beds\n"


def test_the_report_names_a_few_groups_in_rising_order(result):
    page = report_of(result)
    places = [text_of(page, "groups").index(label) for label in LABELS]
    assert places == sorted(places) and "<x-tag" not in page


def test_the_report_of_many_groups_stays_small():
    page = report_of(mcfusion.fuse(job([f"w{j}" for j in range(2_000)]), local=True))
    assert "2,000 groups" in text_of(page, "groups") and len(page) < 500_000


def test_the_server_gives_the_same_table(server, result, tmp_path):
    with mcfusion.Client(server.url) as client:
        job_id = client.submit(job())
        pd.testing.assert_frame_equal(client.result(client.wait(job_id).id).groups, result.groups)
    served = server.fetch(job_id, "groups")
    assert served.content == (result.save(tmp_path) / "groups.csv").read_bytes()
