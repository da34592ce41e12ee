"""The services of docker-compose.yml as hosts on a private bridge, without a container engine.

Run as a script in `namespaces.isolated`, it plays a story of jobs and failures and writes down what
it saw. Each host has its own network, processes, name and folders, as a container has.
"""

import json
import os
import re
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import httpx
import psutil
import yaml

from support.paths import ROOT
from support.serving import until

SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
IMAGE = dict(re.findall(r"\b([A-Z_]+)=(\S+)", (ROOT / "deploy" / "Dockerfile").read_text()))
DOT_ENV = {"RAY_AUTH_TOKEN": "cluster-secret", "MCFUSION_TOKEN": "api-secret"}
ADDRESSES = {
    name: f"10.99.0.{number}"
    for number, name in enumerate(["outside", "ray-head", "api", "site-a", "site-b"], 1)
}
# Where each host sees its own folder, in place of the image's `/`.
MOUNT = "/run/host"
# Only to shorten the test: one worker a team, and a dead node is noticed in 2 s instead of 15.
HASTE = {
    "MCFUSION_WORKERS": "1",
    "MCFUSION_MAX_RUNNING": "1",
    "MCFUSION_CHECK_SECONDS": "0",
    "RAY_health_check_period_ms": "400",
}


def shell(script):
    subprocess.run(["sh", "-ec", script], check=True)


def interpolated(text):
    """As Compose reads `$$`, `${NAME:-default}` and `${NAME:?message}`."""

    def value(match):
        name, sign, default = match.groups()
        return "$" if not name else DOT_ENV[name] if sign == "?" else DOT_ENV.get(name, default)

    return re.sub(r"\$\$|\$\{(\w+):([-?])([^}]*)\}", value, text)


def lay_network():
    shell(f"mount -t tmpfs tmpfs /run; mkdir {MOUNT}")
    names = "".join(f"{address} {name}\n" for name, address in ADDRESSES.items())
    files = {"hosts": f"127.0.0.1 localhost\n{names}", "nsswitch.conf": "hosts: files\n"}
    for name, text in files.items():
        Path("/run", name).write_text(text)
        shell(f"mount --bind /run/{name} /etc/{name}")
    shell(
        f"ip link add name hub type bridge; ip addr add {ADDRESSES['outside']}/24 dev hub;"
        "ip link set dev hub up"
    )
    for name, address in list(ADDRESSES.items())[1:]:
        shell(
            f"ip netns add {name}; ip link add name {name} type veth peer name eth0 netns {name};"
            f"ip link set dev {name} master hub up; nsenter --net=/run/netns/{name} sh -ec "
            f"'ip link set lo up; ip addr add {address}/24 dev eth0; ip link set eth0 up'"
        )


class Host:
    def __init__(self, folder, name, service, **overrides):
        self.folder, self.name, self.service = folder / name, name, SERVICES[service]
        home = self.folder / IMAGE["HOME"].lstrip("/")
        for path in (home, self.folder / "data", self.folder / "tmp"):
            path.mkdir(parents=True, exist_ok=True)
        (home / "ray_bootstrap_config.yaml").write_text("{}")
        given = IMAGE | {k: interpolated(v) for k, v in self.service["environment"].items()}
        # The kernels are compiled in the image, as they are in this checkout's own cache.
        given["NUMBA_CACHE_DIR"] = ""
        self.environment = {k: MOUNT + v if v.startswith("/") else v for k, v in given.items()}
        # Draws agree to the last digit only if every host picks the same BLAS kernels.
        self.environment |= {k: v for k, v in os.environ.items() if k.startswith("OPENBLAS_")}
        self.environment |= HASTE | overrides
        self.environment |= {
            "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
            "RAY_TMPDIR": f"{MOUNT}/tmp",
        }
        self.start()

    def start(self):
        enter = f"nsenter --net=/run/netns/{self.name} unshare --uts --mount --pid --fork"
        setup = f'hostname {self.name}; mount --bind "$0" {MOUNT}; cd "$HOME"; exec "$@"'
        command = map(interpolated, self.service["command"])
        with (self.folder / "log").open("a") as log:
            self.process = subprocess.Popen(
                [
                    *enter.split(),
                    "--mount-proc",
                    "--kill-child",
                    "sh",
                    "-ec",
                    setup,
                    self.folder,
                    *command,
                ],
                env=self.environment,
                stdout=log,
                stderr=log,
            )

    def kill(self):
        """SIGKILL for every process of the host at once."""
        self.process.kill()
        self.process.wait()

    def has_started(self):
        log = (self.folder / "log").read_text()
        assert self.process.poll() is None, log
        return "Ray runtime started" in log

    def is_healthy(self):
        _, *command = self.service["healthcheck"]["test"]
        enter = ["nsenter", f"--net=/run/netns/{self.name}", "unshare", "--uts"]
        enter += ["sh", "-ec", 'hostname "$0"; exec "$@"', self.name]
        environment = self.environment | {"HOME": os.environ["HOME"]}
        return subprocess.run([*enter, *command], env=environment).returncode == 0

    def workers(self):
        count = 0
        for process in psutil.Process(self.process.pid).children(recursive=True):
            with suppress(psutil.Error):
                count += process.name().startswith("ray::Worker")
        return count


class Api(httpx.Client):
    def __init__(self):
        headers = {"Authorization": f"Bearer {DOT_ENV['MCFUSION_TOKEN']}"}
        super().__init__(base_url="http://api:8000", headers=headers, timeout=300, trust_env=False)

    def is_ready(self):
        with suppress(httpx.TransportError):
            return self.get("/readyz").is_success

    def submit(self, job):
        return self.post("/v1/jobs", json=job).raise_for_status().headers["Location"]

    def state_when(self, job, condition):
        """The job's state once its progress meets the condition, or it has ended."""

        def reached():
            state = self.get(job).raise_for_status().json()
            met = state["progress"] and condition(state["progress"])
            return state if met or state["finished_at"] else None

        return until(reached, f"the job at {job}")

    def last_state(self, job):
        return self.state_when(job, lambda _: False)


def play(folder):
    jobs, seen = json.loads((folder / "jobs.json").read_text()), {}
    lay_network()
    head = Host(folder, "ray-head", "ray-head")
    until(head.has_started, "the head")
    sites = [
        Host(folder, name, "ray-worker", NODE_RESOURCES=json.dumps({name: 1}))
        for name in ("site-a", "site-b")
    ]
    server, api = Host(folder, "api", "api", MCFUSION_PLACEMENT_SECONDS="300"), Api()
    until(lambda: server.has_started() and api.is_ready(), "the API")
    until(lambda: all(site.has_started() for site in sites), "the sites")
    seen["healthy"] = [host.is_healthy() for host in (head, server, *sites)]

    job = api.submit(jobs["pinned"])
    api.state_when(job, lambda progress: progress["draws"] > 0)
    seen["workers"] = [site.workers() for site in sites]
    sites[1].kill()
    seen["while away"] = api.state_when(job, lambda progress: progress["stage"] == "waiting")
    seen["healthy while one is away"] = [site.is_healthy() for site in sites]
    sites[1].start()
    seen["restarted"] = api.last_state(job)
    (folder / "draws.parquet").write_bytes(api.get(f"{job}/draws?format=parquet").content)

    job = api.submit(jobs["unpinned"])
    api.last_state(job)
    seen["unpinned"] = api.get(f"{job}/result").json()

    job = api.submit(jobs["pinned"] | {"draws": 100_000_000})
    api.state_when(job, lambda progress: progress["draws"] > 0)
    sites[1].kill()
    server.kill()
    server.environment["MCFUSION_PLACEMENT_SECONDS"] = "1"
    server.start()
    until(lambda: server.has_started() and api.is_ready(), "the API")
    seen["stayed away"] = api.last_state(job)
    (folder / "seen.json").write_text(json.dumps(seen))


if __name__ == "__main__":
    play(Path(sys.argv[1]))
