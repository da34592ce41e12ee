"""A skip is listed with its reason, and under CI it is a failure."""

import subprocess
import sys

import pytest

from support.paths import ROOT
from support.serving import environment

SKIPS = {
    "test_mark.py": "@pytest.mark.skip(reason='by a mark')\ndef test(): pass",
    "test_call.py": "def test(): pytest.skip('by a call')",
    "test_file.py": "pytest.importorskip('not_installed', reason='by an import')",
}


@pytest.mark.parametrize(("ci", "status"), [("", 0), ("true", 1)])
def test_no_skip_is_silent(tmp_path, ci, status):
    for name, text in SKIPS.items():
        (tmp_path / name).write_text(f"import pytest\n{text}\n")
    # Nothing here samples, so the kernels need not be loaded.
    unloaded = "\n@pytest.fixture\ndef compiled(): pass\n"
    (tmp_path / "conftest.py").write_text((ROOT / "tests" / "conftest.py").read_text() + unloaded)
    command = [sys.executable, "-m", "pytest", "-c", ROOT / "pyproject.toml", tmp_path]
    command += ["--rootdir", tmp_path, "--continue-on-collection-errors"]
    done = subprocess.run(command, env=environment(CI=ci), capture_output=True, text=True)
    assert done.returncode == status, done.stdout + done.stderr
    assert ("skipped" in done.stdout.splitlines()[-1]) == (not ci)
    for reason in ("by a mark", "by a call", "by an import"):
        assert reason in done.stdout
