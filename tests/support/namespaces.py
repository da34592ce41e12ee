"""Running a command in Linux namespaces of its own, from which no other host can be reached."""

import shutil
import subprocess

import pytest

_UNSHARE = "unshare --map-root-user --net --mount --pid --fork --mount-proc --kill-child"


def isolated(*command, tools=()):
    """The command line. Loopback is its only network, and all that it starts ends with it."""
    for tool in ("unshare", "ip", *tools):
        if not shutil.which(tool):
            pytest.skip(f"needs `{tool}`")
    prefix = [*_UNSHARE.split(), "sh", "-ec", 'ip link set lo up; "$@"', "isolated"]
    if subprocess.run([*prefix, "true"], capture_output=True).returncode:
        pytest.skip("needs permission to make namespaces")
    return [*prefix, *map(str, command)]
