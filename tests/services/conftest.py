"""The two servers that the service's tests share. A test makes every job that it relies on."""

import shutil
from pathlib import Path

import pytest

from support.serving import HELD_MODEL, TOKEN, Server


def server_in(folder, **settings):
    (folder / "held_model.py").write_text(HELD_MODEL)
    return Server(folder, env={"PYTHONPATH": folder}, modules="held_model", **settings)


@pytest.fixture(scope="package")
def server(tmp_path_factory):
    """No token. Its state folder lies inside its data root."""
    folder = tmp_path_factory.mktemp("service")
    settings = {"state": folder / "data" / "state", "max_upload_bytes": "1MiB"}
    # A check must finish even on a busy machine, for bad input to be refused at submission.
    with server_in(folder, check_seconds=200, **settings) as started:
        yield started


@pytest.fixture(scope="package")
def strict(tmp_path_factory):
    """A token, a short queue and no checks. It starts on a stored state folder."""
    folder = tmp_path_factory.mktemp("strict")
    shutil.copytree(Path(__file__).with_name("state-format-1"), folder / "state")
    settings = {"max_running": 1, "max_queued": 2, "check_seconds": 0}
    with server_in(folder, token=TOKEN, log_format="json", **settings) as started:
        started.wait_until_idle()
        yield started
