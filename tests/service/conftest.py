import shutil
from pathlib import Path

import pytest

from serving import Server

SLOW_MODEL = """
import pathlib, time

def build():
    here = pathlib.Path(__file__).parent
    (here / "building").touch()
    while not (here / "release").exists():
        time.sleep(0.05)
    raise ValueError("released")
"""


@pytest.fixture(scope="package")
def server(tmp_path_factory):
    """No token. It starts on a stored state folder, which lies inside its data root."""
    folder = tmp_path_factory.mktemp("service")
    state = shutil.copytree(Path(__file__).with_name("state-format-1"), folder / "data" / "state")
    (folder / "slow_model.py").write_text(SLOW_MODEL)
    settings = {"state": state, "modules": "slow_model", "max_upload_bytes": "1MiB"}
    # A check must finish even on a busy machine, for bad input to be refused at submission.
    with Server(folder, env={"PYTHONPATH": folder}, check_seconds=200, **settings) as started:
        yield started
