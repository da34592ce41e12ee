"""The manual's commands and code run, its links lead somewhere, and its examples work."""

import json
import re
import runpy
import sys

import pandas as pd
import pytest
from scipy import stats

import mcfusion
import request_table
from mcfusion.site.policy import Policy
from mcfusion_core import limits
from mcfusion_core.expressions.distributions import LOG_DENSITIES
from mcfusion_core.expressions.vocabulary import FUNCTIONS
from support.harness import SIGMAS
from support.manual import ROOT, follow, run


def result_in(folder):
    return json.loads((folder / "result.json").read_text())


def test_the_readme(tmp_path):
    assert "exact" in follow("README.md", tmp_path)
    p = result_in(tmp_path / "out")["parameters"]["p"]
    # The README's job has no seed, so this allows for any.
    assert abs(p["mean"] - stats.beta(11, 15).mean()) < 1.5 * SIGMAS * p["mcse"]


def test_make_demo(tmp_path):
    """The command line on Ray, with every setting at its default."""
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    demo = ["make", "-f", ROOT / "Makefile", "demo", f"VENV={sys.prefix}", "READY="]
    run(demo, tmp_path)
    result = result_in(tmp_path / "out" / "wells")
    assert (result["method"], result["guarantee"]) == ("bm", "exact")
    assert len(result["sub_posteriors"]) == 4


def test_the_page_on_mixed_models(tmp_path):
    assert "1|district_sigma" in follow("docs/mixed-models.md", tmp_path)


@pytest.mark.slow
def test_the_study_at_three_hospitals(tmp_path):
    assert "exact" in follow("docs/sites.md", tmp_path)
    assert len([*tmp_path.glob("post/hull/*.reply.json")]) == 4


def test_the_officers_page_lists_all_that_leaves_and_every_rule():
    page = request_table.SAFEGUARDS.read_text()
    assert request_table.releases() in page, "run `make schema`"
    assert all(f"`{key}`" in page for key in Policy.model_fields.keys() - {"site"})


def test_the_recipes(tmp_path):
    follow("docs/recipes.md", tmp_path)
    found = {folder.name: result_in(folder)["guarantee"] for folder in (tmp_path / "out").iterdir()}
    exact = dict.fromkeys(["flights", "schools", "survival", "bcg", "latitude", "experts"], "exact")
    assert found == exact | {"sites": "approximate", "breast": "exact"}
    tables = result_in(tmp_path / "out" / "breast")["tables"]
    assert tables["describe"][0]["n"] == len(pd.read_csv(ROOT / "examples/data/breast.csv"))
    (difference,) = (x for x in tables["effects"] if (x["time"], x["quantity"]) == (5, "1 - 0"))
    assert -0.2 < difference["2.5%"] < difference["97.5%"] < 0 and tables["survival"]


@pytest.mark.parametrize("name", ["quartic", "districts", "bcg", "experts", "two-views"])
def test_an_example_job(name):
    result = mcfusion.fuse(ROOT / "examples" / f"{name}.yaml", local=True)
    assert (result.guarantee, result.warnings) == ("exact", [])


def test_the_example_whose_shards_differ():
    result = mcfusion.fuse(ROOT / "examples" / "flights.yaml", local=True)
    (warning,) = result.warnings
    assert result.guarantee == "exact" and "`(1 | month)`" in warning


def test_the_example_of_several_priors(capsys):
    runpy.run_path(str(ROOT / "examples" / "priors.py"), run_name="__main__")
    printed = capsys.readouterr().out
    vague, sceptical, heavy = map(float, re.findall(r"mu = (\S+)", printed))
    assert vague < heavy < sceptical < 0


def test_the_published_schema_is_the_models():
    published = json.loads((ROOT / "docs" / "job.schema.json").read_text())
    assert published == mcfusion.Job.model_json_schema(), "run `make schema`"


def test_the_table_of_requests_is_the_codes():
    assert request_table.table() in request_table.PAGE.read_text(), "run `make schema`"


def test_the_job_reference_has_every_function_family_and_limit():
    page = (ROOT / "docs" / "job.md").read_text()
    assert [name for name in [*FUNCTIONS, *LOG_DENSITIES] if f"`{name}`" not in page] == []
    counts = {name: n for name, n in vars(limits).items() if name.startswith("MAX_")}
    assert [x for x, n in counts.items() if "BYTES" not in x and f"{n:,}" not in page] == []


def test_links_lead_to_files_and_headings():
    broken = []
    for page in [ROOT / "README.md", ROOT / "examples" / "README.md", *ROOT.glob("docs/*.md")]:
        for target, anchor in re.findall(
            r"\]\((?!https?:)([\w./-]*)#?([\w-]*)\)", page.read_text()
        ):
            path = page.parent / target if target else page
            if not path.exists():
                broken.append((page.name, target))
            elif anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
                slugs = [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in headings]
                broken += [(page.name, target, anchor)] * (anchor not in slugs)
    assert broken == []
