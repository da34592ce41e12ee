"""Studies over the service: enrolment, a site's token, waiting, and the replies."""

import asyncio
import threading
from contextlib import closing

import httpx
import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from mcfusion import Client, FusionError, InvalidInput
from mcfusion.cli import app
from mcfusion.service.settings import read_settings
from mcfusion.site.agent import Agent
from mcfusion.site.link import Link, TokenRefused
from mcfusion_workers.sites.messages import ReplyMessage, RequestMessage
from support.sample_jobs import normals, studies
from support.serving import TOKEN, fault, until
from support.serving_in_process import InProcessServer
from support.sites import Consortium


def rows(seed, count=150):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=count)
    return pd.DataFrame({"x": x, "y": (rng.logistic(size=count) < x).astype(int)})


class Study:
    """A server, and two enrolled sites whose calls the test makes by hand."""

    def __init__(self, server, consortium):
        self.server, self.consortium = server, consortium
        self.job = consortium.job("y ~ x", draws=500)
        with Client(server.url, server.token) as client:
            self.tokens = {name: client.enrol_site(name) for name in consortium.tables}

    def call(self, site, method, route, **request):
        headers = {"Authorization": f"Bearer {self.tokens[site]}"}
        return self.server.http.request(method, route, headers=headers, **request)

    def start(self, **keys):
        job_id = self.server.submit(self.job | keys)
        until(lambda: self.server.status(job_id)["waiting_for"], "the first round", 60)
        return job_id

    def reply(self, site, job_id, round=1):
        raw = self.call(site, "GET", f"/v1/site/requests/{job_id}/{round}").raise_for_status()
        return self.consortium.sites[site].answer(raw.content, round).content

    def send(self, site, job_id, reply, round=1):
        return self.call(site, "POST", f"/v1/site/replies/{job_id}/{round}", content=reply)

    def answer(self, site):
        for one in self.call(site, "GET", "/v1/site/requests").json()["requests"]:
            reply = self.reply(site, one["job"], one["round"])
            self.send(site, one["job"], reply, one["round"]).raise_for_status()

    def finish(self, job_id):
        def ended():
            for site in self.tokens:
                self.answer(site)
            return self.server.status(job_id)["finished_at"]

        until(ended, "the study to end", 120)
        return self.server.status(job_id)


@pytest.fixture
def study(tmp_path, request):
    settings = {"max_running": 1, "max_queued": 0, "state": tmp_path / "data" / "state"}
    settings |= {"token": TOKEN} | getattr(request, "param", {})
    with InProcessServer(tmp_path, **settings) as server:
        if server.token:
            server.http.headers["Authorization"] = f"Bearer {TOKEN}"
        yield Study(server, Consortium(tmp_path, {"leeds": rows(1), "st james": rows(2)}))


def command(study, *arguments):
    variables = {"MCFUSION_URL": study.server.url, "MCFUSION_TOKEN": TOKEN}
    return CliRunner().invoke(app, arguments, env=variables)


def test_an_operator_enrols_lists_and_revokes_and_no_token_is_kept(study):
    server, token = study.server, command(study, "enrol", "hull").stdout.strip()
    study.tokens["hull"] = token
    assert study.call("hull", "GET", "/v1/site/requests").json()["site"] == "hull"
    listing = server.http.get("/v1/sites")
    assert [bool(site["last_seen_at"]) for site in listing.json()["sites"]] == [False, False, True]
    assert "st james" in command(study, "sites").stdout
    stored = b"".join(path.read_bytes() for path in server.state.rglob("*") if path.is_file())
    assert token[-20:].encode() not in stored + listing.content
    assert fault(server.http.post("/v1/sites", json={"name": "HULL"})) == (409, "conflict", "name")
    for body in ({"name": "../hull"}, {"name": ""}, {"name": 1}, []):
        assert fault(server.http.post("/v1/sites", json=body)) == (422, "invalid_input", "name")
    assert command(study, "revoke", "hull").exit_code == 0
    assert fault(study.call("hull", "GET", "/v1/site/requests"))[0] == 401
    assert fault(server.http.delete("/v1/sites/hull")) == (404, "not_found", "name")


@pytest.mark.parametrize("study", [{}, {"token": None}], indirect=True)
def test_a_sites_token_opens_its_own_messages_and_nothing_else(study):
    http, job_id = study.server.http, study.start()
    for path, verbs in http.get("/openapi.json").json()["paths"].items():
        route = path.format(id=job_id, round=1, name="leeds")
        for verb in verbs:
            for_sites = path.startswith("/v1/site/")
            answer = http.request(verb, route) if for_sites else study.call("leeds", verb, route)
            assert fault(answer) == (401, "unauthorized", "Authorization"), route
    study.tokens["hull"] = http.post("/v1/sites", json={"name": "hull"}).json()["token"]
    reply = study.reply("leeds", job_id)
    assert study.call("hull", "GET", "/v1/site/requests").json()["requests"] == []
    assert fault(study.call("hull", "GET", f"/v1/site/requests/{job_id}/1"))[0] == 404
    assert fault(study.send("hull", job_id, reply))[0] == 404
    assert "is from `leeds`" in study.send("st james", job_id, reply).text
    assert study.server.status(job_id)["waiting_for"]["sites"] == ["leeds", "st james"]


@pytest.mark.parametrize("study", [{"check_seconds": 200}], indirect=True)
def test_a_submission_is_checked_and_the_messages_are_not_data(study):
    def refusal(job):
        response = study.server.http.post("/v1/jobs", json=job)
        return fault(response)[2], response.json()["error"]["message"]

    assert refusal(study.consortium.job("y ~ x +* z"))[0] == "sub_posteriors[0].formula"
    field, message = refusal(study.consortium.job("y ~ x", sites=["leeds", "Hull"]))
    assert (field, "not enrolled `Hull`" in message) == ("sub_posteriors[0].sites", True)
    job_id = study.start()
    for path in ("state/sites.json", f"state/jobs/{job_id}/exchange/leeds/*"):
        assert "the service's state" in refusal(studies(path))[1]


def test_a_waiting_job_holds_no_slot_outlives_the_server_and_gives_the_answer_of_files(study):
    server, job_id = study.server, study.start()
    study.answer("leeds")
    assert server.wait(server.submit(normals()))["status"] == "succeeded"
    assert "waiting for `st james`" in command(study, "jobs").stdout
    # As if the server died between storing a reply and noting it.
    reply = study.reply("st james", job_id)
    (folder := server.state / "jobs" / job_id / "exchange" / "st james").mkdir(exist_ok=True)
    (folder / "01.reply.json").write_bytes(reply)
    server.stop()
    server.start().http.headers["Authorization"] = f"Bearer {TOKEN}"
    state = server.status(job_id)
    assert (state["status"], state["queue_position"]) == ("queued", None)
    assert state["waiting_for"] == {"round": 1, "sites": ["st james"], "refused": []}
    assert state["progress"]["detail"] == "Round 1 is waiting for `st james`."
    assert server.service.store.recover() == {job_id: 0}

    state = study.finish(job_id)
    assert (state["status"], state["waiting_for"]) == ("succeeded", None)
    assert server.fetch(job_id, "result").json()["guarantee"] == "exact"
    folder.parent.rename(study.consortium.exchange.folder)
    by_files = study.consortium.step(study.job)
    np.testing.assert_array_equal(server.draws(job_id), by_files.values)


def test_a_reply_is_bound_to_its_request_and_the_first_one_stands(study):
    job_id, other = study.start(), study.start()
    reply = study.reply("leeds", job_id)
    message = ReplyMessage.read(reply)
    short = ReplyMessage(site="leeds", round=1, request=message.request).to_bytes()
    for job, content in [(other, reply), (job_id, reply.replace(b"1,", b"2,"))]:
        assert fault(study.send("leeds", job, content))[:2] == (422, "invalid_input")
    assert "one answer for each" in study.send("leeds", job_id, short).text
    assert fault(study.send("leeds", job_id, reply, round=2))[0] == 404
    padded = reply + b" " * ReplyMessage.max_bytes
    assert fault(study.send("leeds", job_id, iter([padded])))[:2] == (413, "too_large")
    assert [study.send("leeds", job_id, reply).status_code for _ in range(2)] == [204, 204]
    refusal = {"rule": "approve", "reason": "no"}
    second = ReplyMessage(site="leeds", round=1, request=message.request, refusal=refusal)
    assert fault(study.send("leeds", job_id, second.to_bytes()))[:2] == (409, "conflict")
    waiting = study.server.status(job_id)["waiting_for"]
    assert (waiting["sites"], waiting["refused"]) == (["st james"], [])


def test_a_round_that_is_answered_before_its_run_has_ended_is_not_missed(study, monkeypatch):
    runner = study.server.service.runner
    record = runner._record_with_retries

    def record_and_answer(*arguments):
        record(*arguments)
        for site in study.tokens:
            study.answer(site)

    monkeypatch.setattr(runner, "_record_with_retries", record_and_answer)
    assert study.server.wait(study.server.submit(study.job))["status"] == "succeeded"


def test_a_refusal_shows_at_once_and_fails_the_job_after_the_last_reply(study):
    study.consortium.set_rules("leeds", columns=["y"])
    job_id = study.start()
    study.answer("leeds")
    (refusal,) = study.server.status(job_id)["waiting_for"]["refused"]
    assert (refusal["site"], refusal["rule"]) == ("leeds", "columns")
    assert "`leeds` refused by `columns`" in command(study, "jobs").stdout
    assert "`leeds` refused, by the rule `columns`" in study.finish(job_id)["error"]["message"]


@pytest.mark.parametrize(("kind", "limit"), [(RequestMessage, 500), (ReplyMessage, 800)])
def test_a_message_too_large_to_carry_ends_the_job(study, monkeypatch, kind, limit):
    monkeypatch.setattr(kind, "max_bytes", limit)
    state = study.finish(study.server.submit(study.job))
    assert "fit a smaller model" in state["error"]["message"]


def test_a_waiting_job_can_be_cancelled_and_deleted(study):
    server, job_id = study.server, study.start()
    reply = study.reply("leeds", job_id)
    state = server.http.post(f"/v1/jobs/{job_id}/cancel").json()
    assert (state["status"], state["waiting_for"]) == ("cancelled", None)
    assert study.call("leeds", "GET", "/v1/site/requests").json()["requests"] == []
    server.http.delete(f"/v1/jobs/{job_id}")
    assert fault(study.send("leeds", job_id, reply))[0] == 404
    assert not (server.state / "jobs" / job_id).exists()


def test_a_hundred_waiting_calls_take_no_thread_each_and_end_with_news(study):
    seen = study.call("leeds", "GET", "/v1/site/requests").json()["version"]
    headers = {"Authorization": f"Bearer {study.tokens['leeds']}"}

    async def wait_together():
        async with httpx.AsyncClient(headers=headers, timeout=90, trust_env=False) as http:
            url = f"{study.server.url}/v1/site/requests?wait=60&seen={seen}"
            before = threading.active_count()
            calls = [asyncio.create_task(http.get(url)) for _ in range(100)]
            while study.server.service.site_limits._minutes["leeds"][1] <= 100:
                await asyncio.sleep(0.05)
            assert threading.active_count() < before + 10
            assert not any(call.done() for call in calls)
            job_id = study.start()
            return job_id, await asyncio.gather(*calls)

    job_id, answers = asyncio.run(wait_together())
    assert all(one.json()["requests"] == [{"job": job_id, "round": 1}] for one in answers)


@pytest.mark.parametrize("study", [{"site_calls_per_minute": 2}], indirect=True)
def test_each_site_has_its_own_limit_on_calls(study):
    sites = ["leeds"] * 3 + ["st james"]
    answers = [study.call(site, "GET", "/v1/site/requests") for site in sites]
    assert [answer.status_code for answer in answers] == [200, 200, 429, 200]
    assert 0 < int(answers[2].headers["Retry-After"]) <= 60


def test_an_agent_goes_past_a_study_that_waits_or_breaks_and_stops_once_revoked(study, monkeypatch):
    study.consortium.set_rules("leeds", approve="ask")
    broken, unapproved, approved = (study.start(name=name) for name in "abc")
    policy, said, fetched = study.consortium.folder / "sites/leeds/policy.yaml", [], []
    monkeypatch.setattr("mcfusion.site.agent._SHORT_WAIT_SECONDS", 0)

    class Watched(Link):
        def fetch(self, request):
            fetched.append(request.job)
            if request.job == broken:
                raise FusionError("it is damaged")
            return super().fetch(request)

    with closing(Watched(study.server.url, study.tokens["leeds"])) as link:
        agent = Agent(policy, link, said.append, lambda *_: None)
        agent.step()
        agent.step()
        assert fetched == [broken, unapproved, approved]
        commands = [line.split() for line in "\n".join(said).splitlines() if "site approve" in line]
        assert len(commands) == 2
        assert command(study, *commands[1][1:]).exit_code == 0
        agent.step()
        assert fetched[3:] == [approved]
        assert study.server.status(approved)["waiting_for"]["sites"] == ["st james"]
        assert len(list(policy.parent.glob(f"leeds.pages/{approved}/01.*.html"))) == 1
        study.server.http.delete("/v1/sites/leeds")
        with pytest.raises(TokenRefused, match="revoked"):
            agent.run()


def test_an_agent_refuses_another_sites_token(study):
    policy = study.consortium.folder / "sites/leeds/policy.yaml"
    arguments = ["site", "connect", str(policy), study.server.url]
    ended = CliRunner().invoke(
        app, arguments, env={"MCFUSION_SITE_TOKEN": study.tokens["st james"]}
    )
    assert (ended.exit_code, "is the token of `st james`" in ended.output) == (2, True)


@pytest.mark.parametrize("setting", ["tls_cert", "tls_key"])
def test_a_bad_certificate_is_reported_before_the_server_starts(tmp_path, setting):
    (tmp_path / "bad.pem").write_text("rubbish")
    with pytest.raises(InvalidInput, match="--tls-cert"):
        read_settings(**{setting: tmp_path / "bad.pem"})
