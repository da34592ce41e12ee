"""`mcfusion site connect` against a server on loopback that misbehaves."""

import gzip
import json
import subprocess
import sys
import threading
from contextlib import closing, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pandas as pd
import psutil
import pytest

from mcfusion import FusionError, InvalidInput
from mcfusion.site.agent import Agent
from mcfusion.site.link import Link, TokenRefused
from support.serving import PATIENCE, environment, until
from support.sites import write_policy

EMPTY = {"site": "leeds", "requests": [], "version": "0" * 16}


def inbox(**keys):
    return 200, {}, json.dumps(EMPTY | keys).encode()


@pytest.fixture
def stub():
    """It gives its `answers` in turn, the last for ever, and keeps the `paths` it was asked for."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            status, headers, body = server.answers[min(len(server.paths), len(server.answers) - 1)]
            server.paths.append(self.path)
            self.send_response(status)
            for header in headers.items():
                self.send_header(*header)
            self.end_headers()
            with suppress(ConnectionError):
                self.wfile.write(body)

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.url, server.paths = f"http://127.0.0.1:{server.server_port}", []
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def policy(tmp_path):
    return write_policy(tmp_path, "leeds", pd.DataFrame({"y": [0, 1]}))


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        ((307, {"Location": "/elsewhere"}, b""), "never follows"),
        ((200, {}, b" " * 2**20), "more than the limit"),
        ((200, {"Content-Encoding": "gzip"}, gzip.compress(inbox()[2])), "not answer as mcfusion"),
        (inbox(requests=[{"job": "../../elsewhere", "round": 1}]), "not answer as mcfusion"),
        ((400, {}, b'{"error": {"message": "\\u001b[2J"}}'), r"\\x1b\[2J"),
        ((404, {}, b"[]"), "check the URL"),
    ],
    ids=["redirect", "large", "compressed", "path", "control codes", "not ours"],
)
def test_a_first_answer_that_is_unfit_ends_it(stub, policy, answer, words):
    stub.answers = [answer]
    with closing(Link(stub.url, "token")) as link, pytest.raises(FusionError, match=words):
        Agent(policy, link, print, print).run()
    assert len(stub.paths) == 1


def test_it_backs_off_while_the_server_is_away(stub, policy, monkeypatch):
    stub.answers = [(503, {}, b"")] * 9 + [inbox(), (502, {}, b""), (401, {}, b"")]
    pauses, said = [], []
    monkeypatch.setattr("mcfusion.site.agent.sleep", pauses.append)
    with closing(Link(stub.url, "token")) as link, pytest.raises(TokenRefused):
        Agent(policy, link, said.append, print).run()
    assert pauses[:6] == sorted(pauses[:6])
    assert 15 <= pauses[8] <= 30
    assert pauses[-1] <= 0.5
    assert [line.split()[0] for line in said] == ["Trying", "Connected", "Trying"]


def test_a_request_on_which_the_server_fails_does_not_block_the_next(stub, policy, monkeypatch):
    both = inbox(requests=[{"job": letter * 16, "round": 1} for letter in "ab"])
    stub.answers = [both, (500, {}, b"")] * 3 + [(401, {}, b"")]
    monkeypatch.setattr("mcfusion.site.agent.sleep", lambda _: None)
    with closing(Link(stub.url, "token")) as link, pytest.raises(TokenRefused):
        Agent(policy, link, print, print).run()
    assert [path[-3] for path in stub.paths[1::2]] == ["a", "b", "a"]


def test_it_goes_through_a_proxy(stub):
    stub.answers = [inbox()]
    with closing(Link("http://127.0.0.1:1/fusion", "t", proxy=stub.url, allow_http=True)) as link:
        link.inbox(None, 0)
    assert stub.paths[0].startswith("http://127.0.0.1:1/fusion/v1/site/requests")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["http://fusion.invalid", "token"], "--allow-http"),
        (["fusion.invalid", "token"], "must start with https://"),
        (["https://a:b@fusion.invalid", "token"], "no password"),
        (["https://fusion.invalid", ""], "MCFUSION_SITE_TOKEN"),
        (["https://fusion.invalid", "token", __file__], "--ca"),
    ],
)
def test_a_mistake_in_the_set_up_is_named_before_any_call(arguments, words):
    with pytest.raises(InvalidInput, match=words):
        Link(*arguments)


def test_the_command_listens_on_no_port_and_imports_no_cluster_or_server(stub, policy):
    stub.answers = [inbox()]
    command = [sys.executable, "-X", "importtime", "-m", "mcfusion", "site", "connect"]
    with (policy.parent / "output").open("w") as output:
        process = subprocess.Popen(
            [*command, policy, stub.url], env=environment(MCFUSION_SITE_TOKEN="t"), stderr=output
        )
    try:
        until(lambda: stub.paths or process.poll(), "the first call")
        sockets = psutil.Process(process.pid).net_connections()
    finally:
        process.terminate()
    assert process.wait(PATIENCE) == 0
    assert [one for one in sockets if one.status in ("LISTEN", "NONE")] == []
    lines = (policy.parent / "output").read_text().splitlines()
    imported = {line.rpartition("|")[2].strip().partition(".")[0] for line in lines}
    assert imported & {"httpx", "ray", "fastapi", "starlette", "uvicorn"} == {"httpx"}
