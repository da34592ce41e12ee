"""The embedded cluster keeps to this machine and leaves its caller as it found it."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from support.namespaces import isolated
from support.sample_jobs import normals

CALLER = """
import json, os, resource, signal, sys, threading
import psutil, ray
import mcfusion

def family():
    return psutil.Process().children(recursive=True)

def on_term(*_):
    seen["own handler ran"] = True

job, seen, before = json.loads(sys.argv[1]), {}, dict(os.environ)
signal.signal(signal.SIGTERM, on_term)
resource.setrlimit(resource.RLIMIT_NOFILE, (512, 1024))
# From a thread that ends, and would take Ray's processes with it.
thread = threading.Thread(target=mcfusion.fuse, args=[job])
thread.start()
thread.join()
first = {process.pid for process in family() if process.name() in ("raylet", "ray::Worker")}
seen["draws"] = len(mcfusion.fuse(job).draws)
seen["kept warm"] = len(first) == 2 and first <= {process.pid for process in family()}
seen["scripts"] = [os.path.basename(word) for one in family() for word in one.cmdline()[:3]]

@ray.remote(num_cpus=0)
class Probe:
    def state(self):
        import numpy, sys
        return {
            "imported": "mcfusion_core.engine" in sys.modules,
            "random": numpy.random.random(),
            "parent": os.getppid(),
            "open files": resource.getrlimit(resource.RLIMIT_NOFILE)[0],
            "oom score": open("/proc/self/oom_score_adj").read(),
        }

def probe(**options):
    actor = Probe.options(**options).remote()
    return ray.get(actor.state.remote())

seen["forked"] = [probe(), probe()]
seen["with a runtime_env"] = probe(runtime_env={"env_vars": {"OMP_NUM_THREADS": "2"}})
os.kill(seen["forked"][0]["parent"], signal.SIGKILL)
seen["without the server"] = probe()
seen["changed"] = [name for name in before if os.environ.get(name) != before[name]]
seen["changed"] += [name for name in os.environ if name.startswith("RAY_AUTH")]
seen["listening"] = [one.laddr.ip for one in psutil.net_connections() if one.status == "LISTEN"]
folder = ray._private.worker._global_node.get_temp_dir_path()
seen["mode"] = os.stat(os.path.dirname(folder)).st_mode & 0o777
seen["folder"] = folder
os.kill(os.getpid(), signal.SIGTERM)
print(json.dumps(seen))
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("caller")


@pytest.fixture(scope="module")
def seen(folder):
    """The caller imports Ray first and has none of the tests' settings, so the guard is ours."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("RAY")}
    (folder / "home").mkdir()
    trace = ["strace", "-f", "--seccomp-bpf", "-e", "trace=connect,sendto", "-o", folder / "trace"]
    done = subprocess.run(
        isolated(*trace, sys.executable, "-c", CALLER, json.dumps(normals()), tools=["strace"]),
        env=environment | {"HOME": str(folder / "home"), "MCFUSION_WORKERS": "1"},
        capture_output=True,
        text=True,
    )
    # strace ends only when every process that it follows has, so none was left behind.
    assert (done.returncode, re.sub("Compiling.*\n", "", done.stderr)) == (0, "")
    return json.loads(done.stdout)


def test_it_contacts_loopback_only_and_no_name_server(seen, folder):
    calls = re.findall(
        r"sin6?_port=htons\((\d+)\)[^\"]*\"([^\"]+)\"", (folder / "trace").read_text()
    )
    assert {host.removeprefix("::ffff:") for _, host in calls} == {"127.0.0.1"}
    assert "53" not in {port for port, _ in calls}


def test_it_listens_on_loopback_only(seen):
    assert {host.removeprefix("::ffff:") for host in seen["listening"]} == {"127.0.0.1"}


def test_its_files_are_private_and_are_removed_at_exit(seen):
    assert seen["mode"] == 0o700
    assert not Path(seen["folder"]).parent.exists()


def test_a_second_call_finds_it_warm(seen):
    assert seen["kept warm"]
    assert seen["draws"] == 500


def test_it_runs_no_dashboard_autoscaler_or_log_monitor(seen):
    assert "raylet" in seen["scripts"]
    assert not {"dashboard.py", "monitor.py", "log_monitor.py"} & set(seen["scripts"])


def test_workers_are_forked_with_their_imports_made_and_generators_of_their_own(seen):
    first, second = seen["forked"]
    assert first["imported"] and second["imported"]
    assert first["random"] != second["random"]


@pytest.mark.parametrize("limit", ["open files", "oom score"])
def test_a_forked_worker_has_the_limits_that_ray_gives_its_own(seen, limit):
    assert seen["forked"][0][limit] == seen["without the server"][limit]


@pytest.mark.parametrize("case", ["with a runtime_env", "without the server"])
def test_a_worker_that_cannot_be_forked_starts_afresh(seen, case):
    assert not seen[case]["imported"]


def test_the_callers_home_environment_and_signal_handler_are_untouched(seen, folder):
    assert not list((folder / "home").glob("*ray*"))
    assert not seen["changed"]
    assert seen["own handler ran"]
