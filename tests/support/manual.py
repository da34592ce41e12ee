"""Doing what a page of the manual says, in this process, so that no command has to start Ray."""

import contextlib
import inspect
import io
import os
import re
import shlex
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
from typer.testing import CliRunner

import mcfusion
from mcfusion.cli import app
from support.paths import ROOT

BLOCK = re.compile(r"(?:`(?P<file>[\w.]+)`:\n\n)?```(?P<language>\w+)\n(?P<body>.*?)```", re.DOTALL)
PATH = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
# These would start Ray. With `--local` they give the same draws.
COMMANDS_ON_RAY = ("run", "compare")


def run(command, folder):
    """What a real process prints."""
    environment = os.environ | {"PATH": PATH}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def follow(page, folder):
    """What the page's blocks print, in a folder that looks like the project's."""
    (folder / "examples").symlink_to(ROOT / "examples")
    printed, variables = "", {"__name__": "__main__"}
    with contextlib.chdir(folder):
        for block in BLOCK.finditer((ROOT / page).read_text()):
            if block["file"]:
                Path(block["file"]).write_text(block["body"])
            elif block["language"] == "sh":
                printed += _shell(block["body"])
            elif block["language"] == "python":
                printed += _python(block["body"], variables)
    return printed


def _shell(script):
    """A block with anything but plain `mcfusion` commands gets a real shell."""
    lines = script.splitlines()
    if not all(re.fullmatch(r"mcfusion [\w ./=-]+(#.*)?", line) for line in lines):
        return run(["bash", "-ec", script], Path())
    printed = ""
    for line in lines:
        _, *words = shlex.split(line, comments=True)
        done = CliRunner().invoke(app, words + ["--local"] * (words[0] in COMMANDS_ON_RAY))
        status = re.search(r"# exits with (\d)", line)
        assert done.exit_code == (int(status[1]) if status else 0), f"{line}\n{done.output}"
        printed += done.stdout
    return printed


def _answering_here(real_run, command, **options):
    """A site answers in every round, and a process for each would take seconds."""
    if command[:3] != ["mcfusion", "site", "answer"]:
        return real_run(command, **options)
    _shell(shlex.join(command))
    return subprocess.CompletedProcess(command, 0)


def _python(code, variables):
    with pytest.MonkeyPatch.context() as patch, contextlib.redirect_stdout(io.StringIO()) as out:
        for name, function in inspect.getmembers(mcfusion, inspect.isfunction):
            if "local" in inspect.signature(function).parameters:
                patch.setattr(mcfusion, name, partial(function, local=True))
        patch.setenv("PATH", PATH)
        patch.setattr(subprocess, "run", partial(_answering_here, subprocess.run))
        exec(code, variables)
    return out.getvalue()
