"""No test, and no process that a test starts, can start Ray with its defaults.

With them a Ray head listens on every interface, and asks the cloud metadata addresses where it is.
mcfusion guards against that by itself; this covers tests that call Ray directly.
"""

import atexit
import os
import shutil
import sys
import tempfile
from pathlib import Path

import pytest

BOOTSTRAP = "ray_bootstrap_config.yaml"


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
for name in [name for name in os.environ if name.startswith(("MCFUSION_", "RAY_"))]:
    del os.environ[name]
os.environ.update(
    HOME=_private_home(),
    RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0",
    RAY_USAGE_STATS_ENABLED="0",
    RAY_USAGE_STATS_REPORT_URL="nowhere",
    RAY_ENABLE_AUTO_CONNECT="0",
)
# For speed alone: the tests start many processes, and already use every core.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)


@pytest.fixture(scope="session", autouse=True)
def compiled():
    """One process fills Numba's cache while the others wait."""
    from mcfusion_workers.runtime.startup import prepare

    prepare([], lambda: None)


@pytest.fixture(scope="module")
def cluster():
    """An embedded Ray cluster, whose actors stay warm from test to test."""
    from mcfusion_coordinator.cluster import connect

    with connect() as started:
        yield started


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """In parallel, a file stays in one process, as do all files that use the shared server."""
    served = {item.path for item in items if "server" in item.fixturenames}
    for item in items:
        group = "server" if item.path in served else f"{item.path.parent.name}-{item.path.stem}"
        item.add_marker(pytest.mark.xdist_group(group))
    # The quick files go last, to fill the gaps.
    items.sort(key=lambda x: (x.path not in served, x.path.parent.name in ("core", "workers")))
