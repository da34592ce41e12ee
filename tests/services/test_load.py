"""Many clients, and requests that nobody thought of."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil

from mcfusion import Client
from support.harness import assert_moments
from support.sample_jobs import normals
from support.serving import environment, until


def test_200_jobs_from_20_clients_leave_nothing_behind(server):
    def work(means):
        with Client(server.url) as client:
            for mean in means:
                result = client.fuse(normals(mean, seed=mean))
                assert_moments(result.draws["x"], mean / 2, 0.5**0.5)

    def rush(first, count):
        with ThreadPoolExecutor(20) as pool:
            list(pool.map(work, [range(first + n, first + count, 20) for n in range(20)]))

    def actors():
        return [process for process in server.descendants() if process.name().startswith("ray::")]

    def memory():
        processes = [psutil.Process(server.process.pid), *actors()]
        return sum(process.memory_info().rss for process in processes)

    rush(0, 40)
    settled, count = memory(), len(actors())
    rush(40, 160)
    until(lambda: len(actors()) <= count, "the extra actors to end")
    assert count > 0
    assert memory() < 1.05 * settled


def test_schemathesis_finds_no_server_error(server, tmp_path):
    checks = "not_a_server_error,status_code_conformance,response_schema_conformance"
    command = [Path(sys.executable).with_name("schemathesis"), "run", f"{server.url}/openapi.json"]
    command += ["--checks", checks, "--seed", "1", "--max-examples", "15"]
    command += ["--phases", "examples,fuzzing", "--suppress-health-check", "all"]
    command += ["--request-timeout", "200"]
    ended = subprocess.run(
        command, cwd=tmp_path, env=environment(NO_PROXY="*"), capture_output=True, text=True
    )
    with Client(server.url) as client:
        for state in client.jobs("queued") + client.jobs("running"):
            client.delete(state.id)
    assert ended.returncode == 0, ended.stdout + ended.stderr
