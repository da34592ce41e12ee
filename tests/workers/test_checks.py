"""Findings have codes, a job can silence them, and the project's own examples raise none."""

import json
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import yaml

from mcfusion_core import engine
from mcfusion_core.checks import Check
from mcfusion_core.job.parsing import parse_job
from mcfusion_core.results.document import Plan
from mcfusion_core.runtime.executor import LocalExecutor
from mcfusion_workers.kinds.loading import load
from support.manual import ROOT
from support.tables import owners, refusal

TRIALS = pd.DataFrame({"study": ["A", "B", "C", "Overall"], "estimate": [1, 2, 4, 2], "se": 1.0})
STUDIES = {"kind": "studies", "data": TRIALS, "effect": "random"}
PRINT_EXAMPLES = """
const jobs = EXAMPLES.map(async ({ job, table }) => [job, await table?.().text()]);
console.log(JSON.stringify(await Promise.all(jobs)));
"""


def plan_of(*entries, **settings):
    job, executor = parse_job({"sub_posteriors": entries, "seed": 1} | settings), LocalExecutor()
    return engine.check(job, executor, load)


def test_a_finding_names_its_code_and_the_document_lists_it():
    plan = plan_of(STUDIES)
    total, few_studies = plan.warnings
    assert total.endswith(" [total-row]") and "fewer than five" in few_studies
    document = plan.model_dump_json()
    assert json.loads(document)["findings"] == [{"code": "total-row", "message": total}]
    assert Plan.model_validate_json(document) == plan


def test_silence_leaves_a_note_and_every_other_warning():
    assert plan_of(STUDIES, silence=["warm-up"]).warnings == plan_of(STUDIES).warnings
    plan = plan_of(STUDIES, silence=list(Check))
    assert len(plan.warnings) == 1 and plan.findings == []
    assert [x for x in plan.notes if "silences" in x] == [
        "The job silences what the check `total-row` found."
    ]


def test_silencing_stacked_sites_does_not_hide_chains_that_disagree():
    site = np.repeat([0, 1], 300)
    table = pd.DataFrame({"a": np.random.default_rng(0).normal(2 * site), "site": site})
    entry = {"kind": "draws", "data": table, "columns": ["a"]}
    assert [x.code for x in plan_of(entry).findings] == ["stacked-sites"]
    assert "R-hat" in " ".join(plan_of(entry, silence=list(Check)).warnings)


def test_an_unknown_code_is_refused():
    said = refusal(STUDIES, silence=["total_rows"])
    assert said.startswith("silence[0]") and "did you mean `total-row`" in said


def test_the_manual_lists_every_code():
    page = (ROOT / "docs" / "slips.md").read_text()
    assert sorted(re.findall(r"^\| `([a-z-]+)` \|", page, re.MULTILINE)) == sorted(Check)


@pytest.mark.skipif(not shutil.which("node"), reason="there is no `node` on PATH")
def test_the_web_pages_examples_raise_no_finding(tmp_path):
    script = (ROOT / "services" / "mcfusion" / "web" / "examples.js").read_text() + PRINT_EXAMPLES
    command = ["node", "--input-type=module"]
    printed = subprocess.run(command, input=script, text=True, capture_output=True, check=True)
    tables = [pair for pair in json.loads(printed.stdout) if pair[1]]
    assert tables
    for text, table in tables:
        (tmp_path / "table.csv").write_text(table)
        (entry,) = yaml.safe_load(text)["sub_posteriors"]
        held = owners(entry | {"data": tmp_path / "table.csv"})
        assert [line for one in held for line in one.description.warnings] == []
