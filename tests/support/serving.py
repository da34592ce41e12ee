"""A real `mcfusion serve` process, for tests."""

import io
import os
import re
import signal
import ssl
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx
import pandas as pd
import psutil

MCFUSION = str(Path(sys.executable).with_name("mcfusion"))
PATIENCE = 300
TOKEN = "a-long-and-private-token"
HELD_MODEL = """
import pathlib, time

def build():
    here = pathlib.Path(__file__).parent
    (here / "building").touch()
    while (here / "hold").exists():
        time.sleep(0.05)
    raise ValueError("released")
"""


def until(condition, what="the condition", patience=PATIENCE):
    """Poll until `condition()` is truthy, and return that. The limit only stops a hang."""
    deadline = time.monotonic() + patience
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return value


def environment(**variables):
    """This process's environment, with no setting of the developer's own in it."""
    inherited = {key: value for key, value in os.environ.items() if not key.startswith("MCFUSION_")}
    return inherited | {key: str(value) for key, value in variables.items()}


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def fault(response):
    """The status, code and field of an error, which must have the one shape."""
    assert response.is_error, response.text
    (error,) = response.json().values()
    assert set(error) == {"code", "message", "field"}
    return response.status_code, error["code"], error["field"]


class Server:
    """`with Server(folder, token="secret", max_running=1) as server: server.http.get(...)`.

    Keywords become MCFUSION_* variables, `options` go on the command line and `env` into the
    environment. The state, the data root and the log are in `folder`. It can be started again.
    """

    def __init__(self, folder, *options, env=None, **settings):
        self.folder, self.options, self.env = Path(folder), options, env or {}
        self.settings = {"state": self.folder / "state", "data_root": self.folder / "data"}
        # Each actor takes seconds to start. Tests of the cluster itself use several.
        self.settings |= {"workers": 1, "cluster_grace_seconds": PATIENCE} | settings
        self.state, self.data_root = Path(self.settings["state"]), Path(self.settings["data_root"])
        self.data_root.mkdir(parents=True, exist_ok=True)
        self.token = settings.get("token")
        self.process = None

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()

    def start(self):
        """Returns once it is ready. `url` and `http` are new after each start."""
        variables = {f"MCFUSION_{key.upper()}": value for key, value in self.settings.items()}
        with (self.folder / "server.log").open("w") as log:
            self.process = subprocess.Popen(
                [MCFUSION, "serve", *map(str, self.options)],
                env=environment(**{"MCFUSION_PORT": 0} | variables | self.env),
                cwd=self.folder,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        try:
            self.url = until(self._announced_url, "the server to listen")
            headers = {"Authorization": f"Bearer {self.token}"} if self.token else {}
            cert = self.settings.get("tls_cert")
            verify = ssl.create_default_context(cafile=cert) if cert else True
            self.http = httpx.Client(
                base_url=self.url, headers=headers, timeout=PATIENCE, trust_env=False, verify=verify
            )
            until(lambda: self.http.get("/readyz").is_success, "the server to be ready")
        except BaseException:
            self.stop()
            raise
        return self

    def _announced_url(self):
        assert self.process.poll() is None, self.log
        found = re.search(r"listening on (https?://\S+:[0-9]+)", self.log)
        return found and found[1]

    @property
    def log(self):
        return (self.folder / "server.log").read_text()

    def descendants(self):
        return psutil.Process(self.process.pid).children(recursive=True)

    def stop(self, how=signal.SIGTERM):
        """Send the signal to the server's process alone, and return its exit status."""
        self.process.send_signal(how)
        try:
            return self.process.wait(PATIENCE)
        finally:
            self.process.kill()

    def assert_incomplete(self, job_id):
        result = self.fetch(job_id, "result").json()
        assert not result["complete"]
        assert len(self.draws(job_id)) == result["draws"] > 0
        assert self.fetch(job_id, "draws").headers["Mcfusion-Complete"] == "false"

    def submit(self, job, **request):
        response = self.http.post("/v1/jobs", json=job, **request)
        assert response.status_code == 202, response.text
        return response.json()["id"]

    def status(self, job_id):
        return self.http.get(f"/v1/jobs/{job_id}").raise_for_status().json()

    def wait(self, job_id):
        """The job's state once it has ended."""
        until(lambda: self.status(job_id)["finished_at"], f"job {job_id} to end")
        return self.status(job_id)

    def count(self, status):
        return self.http.get("/v1/jobs", params={"status": status}).json()["total"]

    def wait_until_idle(self):
        until(lambda: not (self.count("queued") or self.count("running")), "all jobs to end")

    @contextmanager
    def held_job(self):
        """A job whose model, once it is building, waits for the block to end and then fails."""
        (self.folder / "building").unlink(missing_ok=True)
        (self.folder / "hold").touch()
        try:
            yield {"sub_posteriors": [{"kind": "python", "factory": "held_model:build"}]}
        finally:
            (self.folder / "hold").unlink()

    def is_building(self):
        return (self.folder / "building").exists()

    def wait_for_draws(self, job_id, draws=1):
        """Until the running job has committed this many."""

        def reached():
            state = self.status(job_id)
            assert not state["finished_at"], state
            return state["progress"] and state["progress"]["draws"] >= draws

        until(reached, f"job {job_id} to have draws")

    def run(self, job):
        """The id of the job, which has succeeded."""
        state = self.wait(self.submit(job))
        assert state["status"] == "succeeded", state
        return state["id"]

    def fetch(self, job_id, what, **query):
        return self.http.get(f"/v1/jobs/{job_id}/{what}", params=query).raise_for_status()

    def draws(self, job_id):
        return pd.read_parquet(io.BytesIO(self.fetch(job_id, "draws", format="parquet").content))
