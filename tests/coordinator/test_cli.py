import json
import os
import pty
import re
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import pytest
from typer.testing import CliRunner

from mcfusion import Result
from mcfusion.cli import app
from support.cluster_jobs import regression, run, survey
from support.harness import density
from support.namespaces import isolated
from support.sample_jobs import endless, normals
from support.serving import MCFUSION, environment, is_alive, until


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(job):
    Path("job.json").write_text(json.dumps(job))
    return "job.json"


def command(*words):
    return CliRunner().invoke(app, words)


def test_help_imports_nothing_heavy():
    words = [sys.executable, "-X", "importtime", "-m", "mcfusion", "--help"]
    done = subprocess.run(words, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"numpy", "pydantic", "ray", "httpx", "fastapi"}


def test_run_writes_the_results_and_shows_the_summary(tmp_path):
    done = command("run", saved(normals(seed=1)), "--out", "a/b", "--local")
    assert done.exit_code == 0, done.output
    files = {path.name for path in (tmp_path / "a" / "b").iterdir()}
    assert files == {"draws.csv", "result.json", "posterior.nc", "report.html", "job.json"}
    result = Result.load("a/b")
    np.testing.assert_array_equal(result.draws["x"], run(normals(seed=1)).draws["x"])
    assert f"{result.draws['x'].mean():.3f}" in done.stdout
    assert "exact" in done.stdout and result.document.reason in done.stdout
    assert "Wrote" in done.stderr


def test_check_shows_what_was_read_and_keeps_names_as_text():
    rows = survey()
    rows.loc[:2, "x"] = np.nan
    rows.to_csv("rows.csv", index=False)
    job = regression("rows.csv")
    job["sub_posteriors"][0]["name"] = "[bold]site\x1b[2J"
    done = command("check", saved(job))
    assert done.exit_code == 0, done.output
    for words in ("Intercept", "597 rows", "envelope", "prior", "[bold]site"):
        assert words in done.stdout
    assert "\x1b" not in done.output
    assert "missing" in done.stderr


def test_check_does_not_open_a_pinned_entrys_path_here():
    job = regression("rows.csv")
    job["sub_posteriors"][0]["resources"] = {"site": 1}
    done = command("check", saved(job))
    assert done.exit_code == 2
    assert "--address" in done.stderr


@pytest.mark.parametrize(
    ("job", "options", "words"),
    [
        (normals(draw=5), ["--local"], "did you mean `draws`"),
        ({"sub_posteriors": [density("x^2")]}, ["--local"], "sub_posteriors"),
        (regression("gone.csv"), ["--local"], "gone.csv"),
        (normals(), ["--local", "--address", "auto"], "--address"),
        (endless(), ["--local", "--out", "job.json"], "--out"),
        (endless(), ["--local", "--out", "job.json/below"], "--out"),
    ],
)
def test_bad_input_gets_status_2_and_one_line_and_leaves_nothing(tmp_path, job, options, words):
    done = command("run", saved(job), "--out", "new/out", *options)
    assert (done.exit_code, done.stdout) == (2, "")
    (line,) = done.stderr.splitlines()
    assert words in line
    assert [path.name for path in tmp_path.iterdir()] == ["job.json"]


@pytest.mark.parametrize(
    ("scheme", "status", "words"),
    [("", 1, "no Ray head answers at {}"), ("ray://", 2, "HOST:PORT")],
)
def test_an_address_that_is_no_ray_head(tmp_path, scheme, status, words):
    """In a process of its own, since this one may be connected to the shared cluster."""
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"{scheme}127.0.0.1:{silent.getsockname()[1]}"
        line = [MCFUSION, "run", saved(normals()), "--out", "out", "--address", address]
        done = subprocess.run(line, env=environment(COLUMNS=1000), capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (status, "")
    (message,) = done.stderr.splitlines()
    assert words.format(address) in message
    assert not (tmp_path / "out").exists()


def test_a_full_disk_gives_a_clear_error_and_no_result(tmp_path):
    (tmp_path / "out").mkdir()
    script = 'mount -t tmpfs -o size=64k tmpfs out; "$@"; echo $?; ls -A out'
    words = [MCFUSION, "run", saved(endless()), "--out", "out", "--local"]
    done = subprocess.run(
        isolated("sh", "-c", script, "sh", *words), capture_output=True, text=True
    )
    assert done.stdout == "1\n"
    (line,) = done.stderr.splitlines()
    assert "no space left" in line


def test_a_run_that_is_killed_leaves_no_journal(tmp_path):
    words = [MCFUSION, "run", saved(endless()), "--out", "out", "--local"]
    with psutil.Popen(words, env=environment(TMPDIR=tmp_path)) as process:
        try:
            until(lambda: process.io_counters().write_chars > 100_000, "the first draws")
        finally:
            process.kill()
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["job.json", "out"]


def test_streams_in_a_narrow_encoding_spell_out_what_it_lacks():
    rows = survey().assign(x=lambda rows: np.where(rows.x < 0, "≥ 東", "none"))
    rows.to_csv("rows.csv", index=False)
    words = [MCFUSION, "run", saved(regression("rows.csv", draws=200)), "--out", "≤", "--local"]
    done = subprocess.run(words, env=environment(PYTHONIOENCODING="cp1252"), capture_output=True)
    assert done.returncode == 0, done.stderr
    assert re.search(rb"x\[T\.>= \\u6771\][ |]+-1\.", done.stdout)
    assert done.stderr.endswith(b"to <=\n")


def interrupted(how, when):
    """`run` on Ray in a terminal, whose whole process group gets the signal, as from Ctrl-C."""
    terminal, far_end = pty.openpty()
    os.set_blocking(terminal, False)
    process = psutil.Popen(
        [MCFUSION, "run", saved(endless()), "--out", "out"],
        env=environment(MCFUSION_WORKERS=1, TERM="xterm", COLUMNS=120),
        stdout=far_end,
        stderr=far_end,
        start_new_session=True,
    )
    screen, family = bytearray(), set()

    def watch():
        with suppress(BlockingIOError):
            screen.extend(os.read(terminal, 2**16))
        with suppress(psutil.NoSuchProcess):
            family.update(process.children(recursive=True))
        return process.poll() is not None

    try:
        until(lambda: watch() or when(screen, family))
        os.killpg(process.pid, how)
        until(watch)
        watch()
    finally:
        if process.poll() is None:
            process.kill()
        os.close(terminal)
        os.close(far_end)
    assert process.returncode == 1, screen.decode()
    assert family
    assert not any(map(is_alive, family))
    assert b"Traceback" not in screen
    return screen.decode()


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM], ids=lambda how: how.name)
def test_a_signal_while_sampling_keeps_the_draws_and_leaves_no_process(how):
    screen = interrupted(how, lambda screen, _: b"left" in screen)
    result = Result.load("out")
    assert not result.complete
    assert len(result.draws) > 0
    assert "accepted" in screen and "Incomplete" in screen


def test_ctrl_c_while_ray_starts_leaves_no_process(tmp_path):
    assert "cancelled" in interrupted(signal.SIGINT, lambda _, family: family)
    assert not (tmp_path / "out").exists()
