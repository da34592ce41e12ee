"""A result's tables from Python and over REST, and its labels in the report."""

import io

import pandas as pd
import pytest

import mcfusion
from mcfusion_core.errors import InvalidInput
from mcfusion_core.results.labels import labelled
from support.serving_in_process import InProcessServer
from support.sites import patients

LABELS = {"age": "Age <years>", "ward": "Ward"}
ENTRY = {
    "kind": "regression",
    "family": "gaussian",
    "formula": "marker ~ age + ward",
    "data": patients("leeds").replace({"ward": {"east": "=east"}}),
    "labels": LABELS,
}
JOB = {"sub_posteriors": [ENTRY], "analyses": {"describe": {"by": "treated"}}, "draws": 100}


def test_a_table_is_the_same_by_every_road(tmp_path):
    server = InProcessServer(tmp_path).start()
    try:
        with mcfusion.Client(server.url) as client:
            result = client.result(job_id := client.submit(JOB))
            pd.testing.assert_frame_equal(
                client.table(job_id, "describe"), result.tables["describe"]
            )
            with pytest.raises(InvalidInput, match="no table `effects`; it has `describe`"):
                client.table(job_id, "effects")
        served = server.http.get(f"/v1/jobs/{job_id}/tables/describe")
        assert server.http.get(f"/v1/jobs/{job_id}/tables/effects").status_code == 404
    finally:
        server.stop()
    assert served.content == (result.save(tmp_path / "out") / "describe.csv").read_bytes()
    table = pd.read_csv(io.BytesIO(served.content))
    assert table.n.tolist() == result.tables["describe"].n.tolist() and "'=east" in set(table.level)
    report = (tmp_path / "out" / "report.html").read_text()
    assert '<span class="name">Ward: west</span>' in report
    assert '<th scope="row">Age &lt;years&gt;</th>' in report and "<years>" not in report
    assert "age" in result.parameters


@pytest.mark.parametrize(
    ("name", "label"),
    [
        ("C(ward, Treatment('a'))[T.b:c]:age", "Ward: b:c × Age <years>"),
        ("log(age)", "log(Age <years>)"),
        ("age[death]", "Age <years> [death]"),
        ("stage[T.age]", "stage[T.age]"),
    ],
)
def test_a_label_names_each_coefficient_of_its_column(name, label):
    assert labelled(name, LABELS) == label


def test_a_label_of_nothing_is_warned_of():
    with pytest.warns(UserWarning, match="`labels` names `agee`.*`age`"):
        mcfusion.check({"sub_posteriors": [ENTRY | {"labels": {"agee": "Age"}}]})
