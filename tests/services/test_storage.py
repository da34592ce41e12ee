"""The server's disk and memory: uploads, the quota, retention and large results."""

import json
import subprocess
import sys
import tracemalloc
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest

from mcfusion import Client, FusionError
from mcfusion.service.server import sweep
from mcfusion_coordinator.run.journal import Journal
from mcfusion_core.runtime.events import Batch
from support.cluster_jobs import run
from support.namespaces import isolated
from support.sample_jobs import TWO_STUDIES, normals, studies
from support.serving import environment, fault
from support.serving_in_process import InProcessServer


def upload(server, content, name="a.csv"):
    return server.http.post("/v1/files", params={"name": name}, content=content)


def test_uploads_are_listed_and_deleted_whole(tmp_path):
    with InProcessServer(tmp_path) as server, Client(server.url) as client:
        form = [("file", ("a/x.csv", b"1\n")), ("file", ("b/x.csv", b"22\n"))]
        pair, single = server.http.post("/v1/files", files=form).json(), upload(server, b"3").json()
        (server.data_root / "uploads" / "own").mkdir()
        (server.data_root / "uploads" / "own" / "kept.csv").write_text("4")
        first = server.http.get("/v1/files?limit=1").json()
        second = server.http.get(first["next"]).json()
        assert (first["total"], first["size"], second["next"]) == (2, 6, None)
        listed = {one["id"]: one["paths"] for one in first["uploads"] + second["uploads"]}
        assert listed == {one["id"]: one["paths"] for one in (pair, single)}

        client.delete_upload(pair["id"])
        assert [one.id for one in client.uploads()] == [single["id"]]
        for absent in (pair["id"], "own", "%2E%2E"):
            assert fault(server.http.delete(f"/v1/files/{absent}"))[:2] == (404, "not_found")
        with pytest.raises(FusionError, match="no upload"):
            client.delete_upload(pair["id"])
    assert {path.name for path in server.data_root.glob("uploads/*")} == {single["id"], "own"}


@pytest.mark.parametrize(
    "named", ["uploads/{}/a.csv", "./uploads/../uploads/{}/*", "uploads/*/a.csv", "**/a.csv"]
)
def test_an_upload_stays_while_an_unfinished_job_names_it(tmp_path, named):
    with InProcessServer(tmp_path, paused=True) as server:
        upload_id = upload(server, TWO_STUDIES).json()["id"]
        server.submit(studies("elsewhere/*/a.csv"))
        job_id = server.submit(studies(named.format(upload_id)))
        refused = server.http.delete(f"/v1/files/{upload_id}")
        assert fault(refused) == (409, "conflict", "id")
        assert job_id in refused.text
        server.http.post(f"/v1/jobs/{job_id}/cancel")
        assert server.http.delete(f"/v1/files/{upload_id}").status_code == 204


def test_the_quota_counts_each_upload_once(tmp_path):
    with InProcessServer(tmp_path, upload_quota_bytes="1KiB") as server:
        stored = upload(server, b"1" * 600).json()
        assert upload(server, b"1" * 600).json()["id"] == stored["id"]
        assert fault(upload(server, b"2" * 600)) == (507, "quota_exceeded", None)
        assert [path.name for path in server.data_root.glob("uploads/*")] == [stored["id"]]
        server.http.delete(f"/v1/files/{stored['id']}")
        assert upload(server, b"2" * 1024).status_code == 201


@pytest.mark.parametrize("days", [None, 7])
def test_retention_deletes_only_what_is_old_and_not_needed(tmp_path, days):
    with InProcessServer(tmp_path, True, keep_jobs_days=days, keep_uploads_days=days) as server:
        needed, _ = upload(server, TWO_STUDIES).json(), upload(server, b"1")
        waiting, ended = server.submit(studies(needed["path"])), server.submit(normals())
        server.http.post(f"/v1/jobs/{ended}/cancel")

        def left_after(age):
            sweep(server.service, datetime.now(UTC) + timedelta(age))
            jobs, files = (server.http.get(f"/v1/{what}").json() for what in ("jobs", "files"))
            return {one["id"] for one in jobs["jobs"] + files["uploads"]}

        everything = left_after(6.9)
        assert len(everything) == 4
        assert left_after(7.1) == ({waiting, needed["id"]} if days else everything)


ON_A_FULL_DISK = """
import contextlib, json, pathlib, sys
from support.sample_jobs import normals
from support.serving_in_process import InProcessServer

with InProcessServer(sys.argv[1], paused=True) as server:
    def statuses():
        job, file = server.http.post("/v1/jobs", json=normals()), b"1,2"
        return job.status_code, server.http.post("/v1/files", content=file).status_code

    # Its pages are free for the next job, so the database alone would not notice the full disk.
    server.http.delete(f"/v1/jobs/{server.submit(normals())}")
    filler = pathlib.Path(sys.argv[1], "filler")
    with contextlib.suppress(OSError):
        filler.write_bytes(bytes(2**24))
    full = statuses()
    filler.unlink()
    print(json.dumps([full, statuses()]))
"""


def test_a_disk_that_is_really_full_gives_507(tmp_path):
    script = 'mount -t tmpfs -o size=8m tmpfs "$2"; exec "$0" -c "$1" "$2"'
    command = isolated("sh", "-ec", script, sys.executable, ON_A_FULL_DISK, tmp_path)
    variables = environment(PYTHONPATH=Path(__file__).parents[1])
    ended = subprocess.run(command, env=variables, capture_output=True, text=True)
    assert ended.returncode == 0, ended.stderr
    assert json.loads(ended.stdout) == [[507, 507], [202, 201]]


def test_a_large_result_is_summarised_and_served_without_being_loaded(tmp_path):
    """160 MB of draws, in one batch."""
    draws = 20_000_000
    with InProcessServer(tmp_path, paused=True) as server:
        job_id = server.submit(normals())
    folder = server.state / "jobs" / job_id
    run(normals(), folder=folder)
    journal = Journal(folder)
    journal.append(Batch(np.random.default_rng(1).random((draws - 500, 1))), 1)
    journal.record(journal.plan, finished=True)
    tracemalloc.start()
    try:
        with InProcessServer(tmp_path) as server:
            assert server.wait(job_id)["status"] == "succeeded"
            assert server.fetch(job_id, "result").json()["draws"] == draws
            assert "20,000,000" in server.fetch(job_id, "report").text
            for format in ("csv", "json", "netcdf"):
                with server.http.stream("GET", f"/v1/jobs/{job_id}/draws?format={format}") as body:
                    assert next(body.raise_for_status().iter_bytes())
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 0.8 * 8 * draws
