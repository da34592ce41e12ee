"""A study by files, as an analyst and a site's operator would type it."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from typer.testing import CliRunner

from mcfusion.cli import app
from mcfusion.site.policy import Policy, read_policy
from support.sites import patients

SITES = ("leeds", "york")
JOB = """
sub_posteriors:
  - kind: regression
    family: bernoulli
    formula: died ~ treated + age
    sites: [leeds, york]
    table: patients
draws: 500
"""
RUN = "run job.yaml --out out --exchange post"


def typed(command, status=0):
    done = CliRunner().invoke(app, command.split())
    assert done.exit_code == status, done.output
    return done.output


@pytest.fixture(autouse=True)
def begun(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("job.yaml").write_text(JOB)
    for site in SITES:
        patients(site).to_csv(f"{site}.csv", index=False)
        typed(f"site init {site}/policy.yaml --name {site} --table patients={site}.csv")
    assert "round 1 is waiting for `leeds`, `york`" in typed(RUN, 3)


def test_a_study_is_approved_once_and_then_runs_to_its_result():
    shown = typed("site answer leeds/policy.yaml post/leeds", 3)
    for words in ("died ~ treated + age", "Columns:     died, treated, age", "york", "- Coins"):
        assert words in shown
    assert [path.name for path in Path("post/leeds").iterdir()] == ["01.request.json"]
    typed("site answer leeds/policy.yaml post/leeds --approve")
    assert "waiting for `york`." in typed(RUN, 3)
    typed("site answer york/policy.yaml post --approve")
    while CliRunner().invoke(app, RUN.split()).exit_code == 3:
        for site in SITES:
            typed(f"site answer {site}/policy.yaml post/{site}")
    result = json.loads(Path("out/result.json").read_text())
    rounds = result["diagnostics"]["rounds"]
    assert (result["guarantee"], len([*Path("post/york").glob("*.reply.html")])) == (
        "exact",
        rounds,
    )
    events = [line.split()[-2:] for line in typed("site log york/policy.yaml").splitlines()]
    assert events.count(["reply", "Coins"]) == 1 == events.count(["request", "`TakeCensus`"])
    assert "Every request has its reply" in typed("site answer york/policy.yaml post/york")
    assert "leeds" in Path("out/report.html").read_text()


def test_a_refusal_is_a_reply_that_both_sides_are_told_of():
    policy = Path("leeds/policy.yaml")
    policy.write_text(policy.read_text().replace("min_rows: 20", "min_rows: 200"))
    assert "`min_rows`" in typed("site answer leeds/policy.yaml post/leeds --approve", 2)
    assert json.loads(Path("post/leeds/01.reply.json").read_text())["refusal"]["rule"] == "min_rows"
    assert "waiting for `york`; `leeds` refused, by the rule `min_rows`" in typed(RUN, 3)

    typed("site answer york/policy.yaml post/york", 3)
    study = typed("site studies york/policy.yaml").partition("(")[2][:8]
    typed(f"site decline york/policy.yaml {study}")
    typed("site answer york/policy.yaml post/york", 2)
    assert "`york` refused, by the rule `approve`" in typed(RUN, 2)

    policy.write_text(policy.read_text().replace("min_rows: 200", "min_rows: 20"))
    typed(f"site approve york/policy.yaml {study}")
    for site in SITES:
        typed(f"site answer {site}/policy.yaml post/{site}")
    assert "round 2 is waiting" in typed(RUN, 3)


def test_a_new_request_saved_over_an_old_one_is_not_taken_as_answered():
    typed("site answer leeds/policy.yaml post/leeds --approve")
    Path("job.yaml").write_text(JOB.replace(" + age", ""))
    typed(RUN.replace("post", "second"), 3)
    Path("second/leeds/01.request.json").replace("post/leeds/01.request.json")
    assert "died ~ treated\n" in typed("site answer leeds/policy.yaml post/leeds", 3)


def test_another_sites_folder_is_left_alone():
    assert "is for `york`" in typed("site answer leeds/policy.yaml post/york --approve", 2)
    assert not [*Path("post/york").glob("*.reply.*")]


def test_the_written_policy_has_the_defaults_and_is_never_overwritten():
    text = Path("leeds/policy.yaml").read_text()
    assert yaml.safe_load(text).keys() == Policy.model_fields.keys()
    expected = Policy(site="leeds", tables={"patients": "../leeds.csv"})
    assert read_policy(Path("leeds/policy.yaml")) == expected
    assert Path("leeds/leeds.key").stat().st_mode & 0o077 == 0
    assert "exists" in typed("site init leeds/policy.yaml --name x --table p=york.csv", 2)
    Path("leeds/policy.yaml").write_text(text.replace("min_cell:", "min_cel:"))
    assert "did you mean `min_cell`" in typed("site answer leeds/policy.yaml post/leeds", 2)
    Path("leeds/policy.yaml").write_text(text.replace("values: false", "values: no"))
    assert "`values` must be `true` or `false`" in typed("site log leeds/policy.yaml", 2)
    Path("leeds/policy.yaml").write_text(f"```\n{text}```")
    assert "the text is not valid YAML at line 1" in typed("site log leeds/policy.yaml", 2)


def without_line(number):
    return lambda text: "".join(x for k, x in enumerate(text.splitlines(True)) if k != number)


@pytest.mark.parametrize(
    ("file", "change"),
    [
        ("leeds.log", lambda text: text.replace("TakeCensus", "ReadHeader")),
        ("leeds.log", without_line(1)),
        ("leeds.log", without_line(3)),
        ("leeds.log", lambda text: ""),
        ("leeds.studies/*/01.reply.json", lambda text: text.replace("120", "121")),
        ("leeds.studies/*/study.json", lambda text: text.replace("age", "ward")),
    ],
)
def test_the_log_shows_tampering(file, change):
    typed("site answer leeds/policy.yaml post/leeds --approve")
    assert "intact" in typed("site log leeds/policy.yaml")
    (path,) = Path("leeds").glob(file)
    path.write_text(change(path.read_text()))
    assert "changed or damaged" in typed("site log leeds/policy.yaml", 1)


WATCHED = """
import sys
import traceback
from mcfusion.cli import app

def watch(event, arguments):
    assert event not in ("socket.bind", "socket.connect")
    if event.startswith("pickle."):
        # Numba keeps its own compiled kernels so.
        assert "/numba/" in traceback.extract_stack()[-2].filename

sys.addaudithook(watch)
app(sys.argv[1:], standalone_mode=False)
assert not {"ray", "fastapi", "uvicorn"} & sys.modules.keys()
"""


@pytest.mark.slow
def test_a_site_imports_no_cluster_or_server_opens_no_socket_and_unpickles_nothing():
    for site in SITES:
        typed(f"site answer {site}/policy.yaml post/{site} --approve")
    typed(RUN, 3)
    command = ["site", "answer", "leeds/policy.yaml", "post/leeds"]
    subprocess.run([sys.executable, "-c", WATCHED, *command], check=True)
    assert json.loads(Path("post/leeds/02.reply.json").read_text())["items"]
