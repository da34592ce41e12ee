"""The server's own memory while it makes, summarises and serves a large result."""

import os
import re
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import httpx
import numpy as np

from benchmarks.pages import Row
from mcfusion import Client

_PARAMETERS, _DRAWS = 10, 10_000_000
_JOB = {
    "sub_posteriors": [
        {
            "kind": "distribution",
            "family": "multivariate_normal",
            "parameters": [f"x{n}" for n in range(_PARAMETERS)],
            "args": {"mean": [mean] * _PARAMETERS, "cov": np.eye(_PARAMETERS).tolist()},
        }
        for mean in (0, 1)
    ],
    "draws": _DRAWS,
    "seed": 1,
    "max_seconds": 3600,
}
_DOWNLOADS = {
    "the report": "report",
    "Parquet": "draws?format=parquet",
    "netCDF": "draws?format=netcdf",
    "CSV": "draws?format=csv",
    "JSON": "draws?format=json",
}


def table() -> Iterator[Row]:
    with _server() as (url, pid), Client(url) as client:

        def row(step: str, size: float) -> Row:
            return {
                "after": step,
                "MB of data": round(size / 1e6),
                "peak MB so far": _megabytes(pid, "VmHWM"),
                "of which Ray's object store": _megabytes(pid, "RssShmem"),
            }

        yield row("starting", 0)
        state = client.wait(client.submit(_JOB))
        if state.status != "succeeded":
            raise RuntimeError(f"the job did not succeed: {state.error}")
        yield row("sampling and summarising", 8 * _PARAMETERS * _DRAWS)
        for name, route in _DOWNLOADS.items():
            link = f"{url}/v1/jobs/{state.id}/{route}"
            with httpx.stream("GET", link, timeout=None, trust_env=False) as response:
                size = sum(map(len, response.raise_for_status().iter_raw()))
            yield row(f"serving {name}", size)


@contextmanager
def _server() -> Iterator[tuple[str, int]]:
    """With the default settings. Gives its URL and its process id."""
    variables = {key: value for key, value in os.environ.items() if not key.startswith("MCFUSION_")}
    with TemporaryDirectory() as folder, (log := Path(folder, "log")).open("w") as output:
        command = [sys.executable, "-m", "mcfusion", "serve", "--port", "0"]
        command += ["--state", f"{folder}/state"]
        with subprocess.Popen(command, env=variables, stdout=output, stderr=output) as process:
            try:
                while not (found := re.search(r"listening on (http\S+)", log.read_text())):
                    if process.poll() is not None:
                        raise RuntimeError(f"the server did not start: {log.read_text()}")
                    time.sleep(0.1)
                yield found[1], process.pid
            finally:
                process.terminate()


def _megabytes(pid: int, figure: str) -> int:
    """From Linux's own records, whose highest resident size misses no short peak."""
    (kibibytes,) = re.findall(rf"{figure}:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())
    return round(int(kibibytes) * 1024 / 1e6)
