"""Nobody gets in where they do not belong. The token is tried in test_operation.py."""

import re

import pytest

from mcfusion.service.settings import read_settings
from mcfusion_core.errors import InvalidInput
from mcfusion_core.limits import MAX_JOB_BYTES
from support.harness import assert_moments
from support.sample_jobs import TWO_STUDIES, normals, studies
from support.serving import fault


@pytest.mark.parametrize(
    "host", ["site.example", "localhost.example", "127.0.0.1.example:80", "a@localhost", "0.0.0.0"]
)
def test_a_foreign_host_header_is_refused(server, host):
    for path in ("/v1/jobs", "/", "/metrics"):
        assert fault(server.http.get(path, headers={"Host": host})) == (403, "forbidden", "Host")


@pytest.mark.parametrize("host", ["localhost", "LOCALHOST:9", "127.0.0.1:8000", "[::1]:8000"])
def test_loopback_host_headers_are_served(server, host):
    headers = {"Host": host, "Origin": f"http://{host}"}
    assert server.http.get("/v1/jobs", headers=headers).status_code == 200


@pytest.mark.parametrize("origin", ["https://site.example", "null", "http://127.0.0.1:1"])
def test_another_origin_is_refused(server, origin):
    response = server.http.post("/v1/jobs", json=normals(), headers={"Origin": origin})
    assert fault(response) == (403, "forbidden", "Origin")


@pytest.mark.parametrize(
    "path", ["../secret.csv", "{folder}/secret.csv", "link.csv", "lin*.csv", "../*.csv", "up/*.csv"]
)
def test_no_path_leaves_the_data_root(server, path):
    secret = server.folder / "secret.csv"
    if not secret.exists():
        secret.write_bytes(TWO_STUDIES)
        (server.data_root / "link.csv").symlink_to(secret)
        (server.data_root / "up").symlink_to(server.folder)
    response = server.http.post("/v1/jobs", json=studies(path.format(folder=server.folder)))
    assert fault(response) == (422, "invalid_input", "sub_posteriors[0].data")
    assert "outside the data root" in response.text


@pytest.mark.parametrize("path", ["state/jobs.sqlite", "state/*.sqlite", "state/jobs/*/*"])
def test_the_state_is_not_data_even_inside_the_root(server, path):
    server.run(normals())
    assert "the service's state" in server.http.post("/v1/jobs", json=studies(path)).text


def test_only_listed_modules_are_loaded(server):
    (server.folder / "unlisted.py").write_text("open(__file__ + '.ran', 'w')")
    job = {"sub_posteriors": [{"kind": "python", "factory": "unlisted:build"}]}
    response = server.http.post("/v1/jobs", json=job)
    assert fault(response) == (422, "invalid_input", "sub_posteriors[0].factory")
    assert not (server.folder / "unlisted.py.ran").exists()


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize(("path", "limit"), [("/v1/jobs", MAX_JOB_BYTES), ("/v1/files", 2**20)])
def test_bodies_are_limited(server, path, limit, chunked):
    body = b" " * (limit + 1)
    response = server.http.post(path, content=iter([body[:9], body[9:]]) if chunked else body)
    assert fault(response) == (413, "too_large", None)


def test_a_form_is_limited(server):
    response = server.http.post("/v1/files", files={"file": ("big.csv", b"1" * 2**20)})
    assert fault(response) == (413, "too_large", None)


def test_an_upload_is_usable_and_its_path_follows_its_contents(server):
    def raw(content):
        return server.http.post("/v1/files?name=two.csv", content=content).json()["path"]

    response = server.http.post("/v1/files", files={"file": ("two.csv", TWO_STUDIES)})
    path = response.json()["path"]
    assert (response.status_code, response.json()["size"]) == (201, len(TWO_STUDIES))
    assert raw(TWO_STUDIES) == path != raw(b"y,s\n9,1\n")
    assert_moments(server.draws(server.run(studies(path)))["mu"], 2, 0.5**0.5)


@pytest.mark.parametrize(
    "name",
    ["../../../out.csv", "/out.csv", "..\\..\\out.csv", "..", "", "a\0\r\nb.csv", "é[*].csv"],
)
def test_an_upload_stays_in_its_folder_whatever_its_name(server, name):
    path = server.http.post("/v1/files", params={"name": name}, content=b"1\n").json()["path"]
    assert re.fullmatch(r"uploads/[0-9a-f]{32}/[^/]+\.csv", path)
    assert path.isprintable()
    assert (server.data_root / path).read_bytes() == b"1\n"


@pytest.mark.parametrize(
    "request_",
    [
        {"content": b""},
        {"content": b"1", "params": {"name": "x" * 300}},
        {"content": b"rubbish", "headers": {"Content-Type": "multipart/form-data; boundary=b"}},
        {"content": b"rubbish", "headers": {"Content-Type": "multipart/form-data"}},
        {"files": [("file", ("a.csv", b"1")), ("file", ("a.csv", b"2"))]},
        {"files": [("file", ("a", b"1")), ("file", ("a/b", b"2"))]},
    ],
)
def test_a_bad_upload_is_refused_and_leaves_nothing(server, request_):
    assert fault(server.http.post("/v1/files", **request_))[:2] == (422, "invalid_input")
    assert not list(server.data_root.glob("uploads/.*"))


def test_a_request_cannot_forge_a_log_line(server):
    server.http.get("/v1/jobs/x%0Aforged%1B[31m")
    assert "/v1/jobs/x\\nforged\\x1b[31m 404" in server.log


def test_an_unexpected_error_shows_no_traceback_or_path(server):
    job_id = server.run(normals())
    for file in (server.state / "jobs" / job_id).iterdir():
        file.unlink()
        file.mkdir()
    response = server.http.get(f"/v1/jobs/{job_id}/draws")
    server.http.delete(f"/v1/jobs/{job_id}")
    assert fault(response)[0] == 500
    assert "Traceback" not in response.text
    assert str(server.folder) not in response.text


@pytest.mark.parametrize("path", ["/", "/docs"])
def test_pages_load_only_from_this_server(server, path):
    page = server.http.get(path)
    assert "default-src 'self'" in page.headers["Content-Security-Policy"]
    assert page.headers["X-Content-Type-Options"] == "nosniff"
    assets = re.findall(r'<(?:script|link)[^>]* (?:src|href)="(?!data:)([^"]+)"', page.text)
    assert assets
    for asset in assets:
        assert "//" not in asset
        assert server.http.get(asset).status_code == 200


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "", "192.0.2.1", "localhost.example"])
def test_no_listening_beyond_loopback_without_a_token(monkeypatch, host):
    monkeypatch.setenv("MCFUSION_TOKEN", "")
    with pytest.raises(InvalidInput, match="MCFUSION_TOKEN"):
        read_settings(host=host)
    monkeypatch.setenv("MCFUSION_TOKEN", "secret\n")
    assert read_settings(host=host).token.get_secret_value() == "secret"


def test_settings_come_from_options_then_the_environment(monkeypatch):
    assert read_settings().modules == frozenset()
    monkeypatch.setenv("MCFUSION_MODULES", "one, two.three")
    monkeypatch.setenv("MCFUSION_PORT", "9")
    assert read_settings(port=None).modules == {"one", "two.three"}
    assert (read_settings(port=None).port, read_settings(port=7).port) == (9, 7)
    monkeypatch.setenv("MCFUSION_MAX_RUNNING", "0")
    with pytest.raises(InvalidInput, match="MCFUSION_MAX_RUNNING: must be greater"):
        read_settings()
