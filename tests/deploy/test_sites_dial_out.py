"""A real server and two sites that accept no connection, over HTTPS. Each side is killed once."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import log_expit, softmax

from support.harness import assert_moments
from support.namespaces import isolated
from support.paths import ROOT
from support.serving import environment

PRIOR_SD = 2.5
ENTRY = {
    "kind": "regression",
    "family": "bernoulli",
    "formula": "event ~ hormon",
    "prior": {"sd": PRIOR_SD},
    "sites": ["rotterdam", "gbsg"],
    "table": "patients",
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dialling")
    job = {"sub_posteriors": [ENTRY], "draws": 4000, "seed": 1}
    (folder / "job.json").write_text(json.dumps(job))
    story = Path(__file__).with_name("dialling_hosts.py")
    done = subprocess.run(
        isolated(sys.executable, story, folder, tools=["nsenter", "hostname", "openssl", "ss"]),
        env=environment(PYTHONPATH=story.parents[1], no_proxy="*"),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return folder


@pytest.fixture(scope="module")
def seen(folder):
    return json.loads((folder / "seen.json").read_text())


def test_the_study_finishes_with_the_answer_of_the_pooled_rows(folder, seen):
    assert seen["after the restart"] == {"round": 2, "sites": ["rotterdam"], "refused": []}
    assert (seen["state"]["status"], seen["result"]["guarantee"]) == ("succeeded", "exact")
    cells = pd.read_csv(ROOT / "examples/data/breast.csv").value_counts(["hormon", "event"])
    intercept, slope = np.meshgrid(*[np.linspace(-1.5, 1.5, 401)] * 2)
    log_density = -(intercept**2 + slope**2) / (2 * PRIOR_SD**2)
    for (hormon, event), count in cells.items():
        log_density += count * log_expit((2 * event - 1) * (intercept + slope * hormon))
    weights, draws = softmax(log_density), pd.read_csv(folder / "draws.csv")
    for name, grid in {"Intercept": intercept, "hormon": slope}.items():
        mean = (weights * grid).sum()
        assert_moments(draws[name], mean, (weights * (grid - mean) ** 2).sum() ** 0.5)


def test_the_sites_accept_no_connection_and_listen_for_none(seen):
    assert (seen["open before"], seen["open after"]) == (True, [False, False])
    assert seen["listening"] == ""


def test_only_a_repeat_of_a_sites_own_reply_is_taken(seen):
    expected = {"repeated": 204, "replayed": 422, "with another's token": 422, "oversized": 413}
    assert seen["replies"] == expected


def test_a_site_stops_at_an_unknown_certificate_or_a_revoked_token(seen):
    assert "cannot be trusted" in seen["without the CA"]
    status, output = seen["revoked"]
    assert (status, "has been revoked" in output) == (1, True)
    assert "Trying again" in output
    assert output.count("mcfusion site approve") == 1


def test_a_client_is_told_how_to_trust_a_private_authority(seen):
    assert "SSL_CERT_FILE" in seen["a client without the CA"]


def test_an_idle_client_does_not_hold_up_the_servers_stop(seen):
    assert "stopping" in seen["server's log"]
    assert "timeout graceful shutdown" not in seen["server's log"]
