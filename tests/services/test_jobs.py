"""A job's life over REST."""

import io
import json
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray
import yaml
from prometheus_client.parser import text_string_to_metric_families

from support.harness import assert_moments, density, distribution, fuse
from support.paths import DATA
from support.sample_jobs import endless, normals, quartic, studies
from support.serving import fault, until

WELLS = DATA / "wells.csv"


@pytest.fixture(scope="module")
def finished(server):
    return server.run(normals(seed=5))


def test_a_submission_says_where_to_look_and_fixes_the_seed(server):
    response = server.http.post("/v1/jobs", json=normals())
    accepted = response.json()
    assert response.status_code == 202
    assert server.http.get(response.headers["Location"]).json()["id"] == accepted["id"]
    assert server.wait(accepted["id"])["progress"]["draws"] == 500
    assert server.fetch(accepted["id"], "result").json()["seed"] == accepted["seed"]
    assert f"job={accepted['id']} succeeded" in server.log


def test_the_quartic(server):
    job_id = server.run(quartic(draws=100_000))
    assert server.fetch(job_id, "result").json()["guarantee"] == "exact"
    assert_moments(server.draws(job_id)["x"], 0, 0.691367)


def test_the_beta(server):
    job = {"sub_posteriors": [distribution("beta", a=1.8, b=1.2, copies=5)], "method": "bm"}
    job_id = server.run(job | {"T": 3, "precondition": False, "draws": 20_000, "seed": 1})
    assert_moments(server.draws(job_id)["x"], 5 / 7, np.sqrt(10 / (49 * 8)))


def test_the_wells(server):
    shutil.copy(WELLS, server.data_root)
    entry = {"kind": "regression", "family": "bernoulli", "data": "wells.csv", "shards": 4}
    entry |= {"formula": "switched ~ arsenic + distance", "prior": {"sd": 2.5}}
    job = {"sub_posteriors": [entry], "method": "bm", "draws": 300, "seed": 1}
    draws = server.draws(server.run(job))
    # From importance sampling on the pooled rows.
    assert_moments(draws["Intercept"], 0.00252231, 0.0794794)
    assert_moments(draws["arsenic"], 0.461834, 0.0413825)
    assert_moments(draws["distance"], -0.00898857, 0.00104412)


def test_every_format_holds_the_draws_of_a_run_in_process(server, finished):
    def body(format):
        return io.BytesIO(server.fetch(finished, "draws", format=format).content)

    expected = fuse(*normals()["sub_posteriors"], draws=500, seed=5).draws["x"].tolist()
    assert np.loadtxt(body("csv"), skiprows=1).tolist() == expected
    assert [row["x"] for row in json.load(body("json"))] == expected
    assert pd.read_parquet(body("parquet"))["x"].tolist() == expected
    with xarray.open_dataset(body("netcdf"), group="posterior", engine="h5netcdf") as posterior:
        assert posterior["x"].values.tolist() == [expected]


def test_the_report_is_a_page_that_runs_no_script(server, finished):
    response = server.fetch(finished, "report")
    assert response.headers["Content-Type"].startswith("text/html")
    assert "script-src 'none'" in response.headers["Content-Security-Policy"]
    assert "exact" in response.text


def test_yaml_is_the_same_job_as_json(server):
    job, key = normals(seed=5), {"Idempotency-Key": "either-language"}
    response = server.http.post("/v1/jobs", content=yaml.safe_dump(job), headers=key)
    assert response.json()["id"] == server.submit(job, headers=key)


def test_an_idempotency_key_makes_one_job_and_belongs_to_it(server):
    key = {"Idempotency-Key": "once"}
    with ThreadPoolExecutor(4) as pool:
        (job_id,) = set(pool.map(lambda _: server.submit(normals(), headers=key), range(4)))
    other = server.http.post("/v1/jobs", json=normals(draws=7), headers=key)
    assert fault(other) == (409, "conflict", "Idempotency-Key")
    server.http.delete(f"/v1/jobs/{job_id}")
    assert server.submit(normals(draws=7), headers=key) != job_id


@pytest.mark.parametrize(
    ("job", "field", "words"),
    [
        (normals(draw=5), "draw", "did you mean `draws`"),
        (normals(draws=0), "draws", "1"),
        ([density("-foo(x)")], "sub_posteriors[0].log_density", "foo"),
        ([density("__import__('os')")], "sub_posteriors[0].log_density", ""),
        ([density("x")], "sub_posteriors", "normalis"),
        (quartic(sub_posteriors=[density("-abs(x)^1.5", copies=2)]), "", "bound"),
        ([distribution("beta", a=2, b=2), distribution("gamma", a=2, loc=5)], "", "overlap"),
        (normals(40, method="bm", precondition=False, T=1), "", ""),
        (studies("absent.csv"), "sub_posteriors[0].data", "absent.csv"),
        (studies("no-errors.csv"), "sub_posteriors[0]", "`s`"),
    ],
)
def test_bad_input_is_refused_at_submission(server, job, field, words):
    (server.data_root / "no-errors.csv").write_text("y,n\n1,2\n")
    before = server.http.get("/v1/jobs").json()["total"]
    document = {"sub_posteriors": job} if isinstance(job, list) else job
    response = server.http.post("/v1/jobs", json=document)
    status, code, blamed = fault(response)
    assert (status, code) == (422, "invalid_input")
    assert blamed.startswith(field)
    assert words in response.json()["error"]["message"]
    assert str(server.folder) not in response.text
    assert server.http.get("/v1/jobs").json()["total"] == before


@pytest.mark.parametrize("body", [b"", b"{", b"[]", b"\xff\x00\x81", b"[" * 10**5, b"a: &a [*a]"])
def test_a_body_that_is_no_job(server, body):
    assert fault(server.http.post("/v1/jobs", content=body))[:2] == (422, "invalid_input")


def test_every_error_has_one_shape(server, finished):
    get = server.http.get
    assert fault(get("/v1/jobs/unknown")) == (404, "not_found", "id")
    assert fault(get("/v1/nothing")) == (404, "not_found", None)
    assert fault(get("/static/nothing.js")) == (404, "not_found", None)
    assert fault(server.http.put("/v1/jobs")) == (405, "method_not_allowed", None)
    assert fault(get("/v1/jobs?limit=0")) == (422, "invalid_input", "limit")
    assert fault(get(f"/v1/jobs/{finished}/draws?format=xls")) == (422, "invalid_input", "format")


def test_pages_hold_every_job_once_newest_first(server):
    for _ in range(3):
        server.run(normals())
    server.wait_until_idle()
    whole = server.http.get("/v1/jobs?status=succeeded&limit=1000").json()
    link, paged = "/v1/jobs?status=succeeded&limit=2", []
    while link:
        page = server.http.get(link).json()
        link, paged = page["next"], paged + page["jobs"]
    assert paged[-whole["total"] :] == whole["jobs"]
    assert {job["status"] for job in paged} == {"succeeded"}
    times = [pd.Timestamp(job["created_at"]) for job in paged]
    assert len(times) > 2
    assert times == sorted(times, reverse=True)


def test_events_follow_a_job_until_it_is_cancelled_with_its_draws(server):
    job_id, names = server.submit(endless()), []
    assert fault(server.http.get(f"/v1/jobs/{job_id}/result")) == (409, "no_result", None)
    with server.http.stream("GET", f"/v1/jobs/{job_id}/events") as stream:
        assert stream.headers["Content-Type"].startswith("text/event-stream")
        for name, _, value in (line.partition(": ") for line in stream.iter_lines()):
            if name == "event":
                names.append(value)
            elif name == "data" and ((state := json.loads(value))["progress"] or {}).get("draws"):
                server.http.post(f"/v1/jobs/{job_id}/cancel").raise_for_status()
    assert names == ["progress"] * (len(names) - 1) + ["done"]
    assert state["status"] == "cancelled"
    server.assert_incomplete(job_id)


def test_cancelling_a_finished_job_changes_nothing(server, finished):
    before = server.status(finished)
    assert server.http.post(f"/v1/jobs/{finished}/cancel").json() == before


def test_deleting_a_running_job_removes_its_draws(server):
    job_id = server.submit(endless())
    server.wait_for_draws(job_id)
    folder = server.state / "jobs" / job_id
    assert folder.exists()
    assert server.http.delete(f"/v1/jobs/{job_id}").status_code == 204
    assert server.http.get(f"/v1/jobs/{job_id}").status_code == 404
    until(lambda: not folder.exists())


def test_a_job_that_is_slow_to_check_stalls_no_request(server, finished):
    with ThreadPoolExecutor(1) as pool, server.held_job() as slow:
        pending = pool.submit(server.http.post, "/v1/jobs", json=slow)
        until(lambda: server.is_building() or pending.done())
        assert len(server.draws(finished)) == 500
        assert server.http.post("/v1/jobs", json=normals(draws=0)).status_code == 422
        server.run(normals())
        assert not pending.done()
    assert "released" in pending.result().text


def test_metrics_count_jobs_and_name_none(server, finished):
    server.status(finished)
    server.wait_until_idle()
    text = server.http.get("/metrics").text
    samples = {
        (sample.name, *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
    }
    assert samples["mcfusion_jobs", "succeeded"] == server.count("succeeded") > 0
    assert samples["mcfusion_jobs_finished_total", "succeeded"] > 0
    assert samples["mcfusion_http_requests_total", "GET", "/v1/jobs/{id}", "200"] > 0
    assert samples["mcfusion_cluster_up",] == 1
    assert finished not in text
