"""What the first release offered and stored still works. It wrote the files in first-release/."""

import json
from pathlib import Path

import numpy as np
import pytest

from mcfusion import Result
from mcfusion.report import charts, studies
from mcfusion_core.results.migration import read_summary
from support.results import report_of
from support.surface import surface

STORED = Path(__file__).parent / "first-release"


def stored(name):
    return (STORED / f"{name}.json").read_text()


def opened(name, folder):
    """The stored result.json, beside made-up draws of the right shape."""
    document = json.loads(stored(name))
    (folder / "result.json").write_text(stored(name))
    draws = np.random.default_rng(1).random((document["draws"], len(document["parameters"])))
    header = ",".join(document["parameters"])
    np.savetxt(folder / "draws.csv", draws, delimiter=",", header=header, comments="")
    return Result.load(folder)


def test_its_public_surface_is_part_of_todays():
    today = surface()
    for name, facts in json.loads(stored("surface")).items():
        assert [fact for fact in facts if fact not in today[name]] == []


def test_its_regressions_keep_their_coefficients(tmp_path):
    forests = charts.coefficient_forests(opened("regression", tmp_path).document)
    assert [row.name for forest in forests for row in forest.rows] == ["Intercept", "x"]


def test_its_results_have_no_evidence(tmp_path):
    assert opened("regression", tmp_path).evidence is None


def test_its_studies_keep_their_forest_plot(tmp_path):
    result = opened("studies", tmp_path)
    assert result.document.sub_posteriors[0].roles == {"mu": "effect", "tau": "scale"}
    forest = studies.study_forest(result.document)
    assert (len(forest.rows), forest.pooled.name) == (3, "Fused")
    assert "says of <code>mu</code>" in report_of(result)


@pytest.mark.parametrize(
    ("keys", "roles"),
    [
        ({"parameters": ["sigma", "dispersion"]}, {"sigma": "coefficient", "dispersion": "scale"}),
        ({"kind": "density"}, {}),
        ({"roles": {"sigma": "coefficient"}}, {"sigma": "coefficient"}),
    ],
)
def test_roles_are_added_only_where_they_belong(keys, roles):
    document = json.loads(stored("regression"))
    document["sub_posteriors"][0] |= keys
    assert read_summary(json.dumps(document)).sub_posteriors[0].roles == roles


@pytest.mark.parametrize(
    ("code", "words"),
    [("cancelled", "was cancelled after 0"), ("timed_out", "1 s allowed ran out")],
)
def test_its_incomplete_results_say_why_they_stopped(code, words, tmp_path):
    result = opened(code, tmp_path)
    assert result.document.stop_reason.code == code
    assert words in result.document.stop_reason.message
    assert result.warnings == json.loads(stored(code))["warnings"]
    assert report_of(result).count(words) == 1
