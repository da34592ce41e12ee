"""What all tests share: safe settings, one cluster, and the rule that CI skips nothing.

By default a Ray head listens on every interface and asks the cloud metadata addresses where it is.
mcfusion guards against that by itself; this covers tests that call Ray directly.
The clients of object stores would ask those addresses too, so they get made-up keys and an endpoint
on loopback.
"""

import atexit
import gc
import os
import shutil
import sys
import tempfile
from importlib import import_module
from pathlib import Path

import pytest

BOOTSTRAP = "ray_bootstrap_config.yaml"
# Fixtures that start Ray, longest-running first. All users of one run in the same process.
SHARED = ("server", "strict", "cluster")
STARTING_PROCESSES = ("coordinator", "deploy", "services")
CLEARED = ("MCFUSION_", "RAY_", "AWS_", "AZURE_", "GOOGLE_", "GCE_", "CLOUDSDK_")
# Nothing listens there. A test that starts a store gives its own port.
NOWHERE = "127.0.0.1:9"


def _private_home():
    """The developer's home by way of links, with the file that a Ray head looks for."""
    real, home = Path.home(), Path(tempfile.mkdtemp(prefix="mcfusion-home-"))
    atexit.register(shutil.rmtree, home, ignore_errors=True)
    for entry in real.glob(".*"):
        if entry.name != ".ray":
            (home / entry.name).symlink_to(entry)
    (home / BOOTSTRAP).write_text("{}")
    return str(home)


assert "ray" not in sys.modules, "Ray reads these settings as it is imported"
for name in [name for name in os.environ if name.startswith(CLEARED)]:
    del os.environ[name]
os.environ.update(
    HOME=_private_home(),
    RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0",
    RAY_USAGE_STATS_ENABLED="0",
    RAY_USAGE_STATS_REPORT_URL="nowhere",
    RAY_ENABLE_AUTO_CONNECT="0",
    AWS_EC2_METADATA_DISABLED="true",
    AWS_REGION="us-east-1",
    AWS_MAX_ATTEMPTS="2",
    AWS_ACCESS_KEY_ID="made-up-id",
    AWS_SECRET_ACCESS_KEY="made-up-secret",
    AWS_ENDPOINT_URL=f"http://{NOWHERE}",
    AWS_CONFIG_FILE=os.devnull,
    AWS_SHARED_CREDENTIALS_FILE=os.devnull,
    STORAGE_EMULATOR_HOST=f"http://{NOWHERE}",
    GCE_METADATA_HOST=NOWHERE,
    GCE_METADATA_ROOT=NOWHERE,
    NO_GCE_CHECK="true",
    AZURE_STORAGE_ACCOUNT="madeup",
    AZURE_STORAGE_KEY="bWFkZS11cC1rZXk=",
    AZURE_STORAGE_ENDPOINT=f"http://{NOWHERE}",
)
# For speed alone: the tests start many processes, and already use every core.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)


@pytest.fixture(scope="session", autouse=True)
def compiled():
    """Two processes fill Numba's cache from opposite ends, and meet in the middle."""
    from mcfusion_core.numerics import compiling
    from mcfusion_workers.kinds.loading import loader_of
    from mcfusion_workers.runtime.startup import prepare

    if os.environ.get("PYTEST_XDIST_WORKER") == "gw1":
        import_module("mcfusion_core.engine")
        loader_of("regression").preload()
        compiling._kernels.reverse()
        # Unlike `prepare`, this does not queue behind the other process.
        compiling.load_kernels(deferred=True)
    prepare()
    # Otherwise every full collection walks all the modules and all the tests.
    gc.freeze()


@pytest.fixture(scope="session")
def embedded():
    from mcfusion_coordinator.cluster import connect

    with connect() as started:
        yield started


@pytest.fixture
def cluster(embedded):
    """The one embedded Ray cluster, with warm actors. A job has one worker unless you set more."""
    from mcfusion_coordinator.ray_cluster.placement import Policy

    embedded.policy = Policy(workers=1)
    return embedded


@pytest.fixture
def s3(monkeypatch):
    """An S3 server with one empty bucket, which this process's environment points to."""
    from support.s3_server import S3, serving

    with serving(store := S3()) as url:
        monkeypatch.setenv("AWS_ENDPOINT_URL", url)
        yield store


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """In parallel, tests that share Ray stay in one process. So does the rest of each file."""

    def shared(item):
        return next((name for name in SHARED if name in item.fixturenames), None)

    def rank(item):
        if name := shared(item):
            # The cluster lasts until its process ends and is never quite idle, so it comes late.
            return (2 if name == "cluster" else 0), SHARED.index(name)
        # The quick files go last, to fill the gaps.
        return (3 if {"core", "workers"} & set(item.path.parts[-3:]) else 1), 0

    for item in items:
        group = shared(item) or f"{item.path.parent.name}-{item.path.stem}"
        item.add_marker(pytest.mark.xdist_group(group))
        if shared(item) or item.path.parent.name in STARTING_PROCESSES:
            item.add_marker(pytest.mark.slow)
    items.sort(key=rank)


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport():
    """Under CI a skip is a failure, whether of one test or of a whole file."""
    report = yield
    if report.skipped and os.environ.get("CI") and not hasattr(report, "wasxfail"):
        report.outcome = "failed"
        report.longrepr = f"No test may skip under CI. {report.longrepr[-1]}"
    return report


pytest_make_collect_report = pytest_runtest_makereport
