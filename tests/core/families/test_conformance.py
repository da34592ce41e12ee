"""Every check, for every family and link. A new family's file is enough to add it here."""

import pytest

from mcfusion_core.job.family_names import family_names
from support.family_checks import CHECKS, variants

CASES = [
    pytest.param(name, keys, id=f"{name}-{keys['link']}" + "-censored" * ("censored" in keys))
    for name in family_names()
    for keys in variants(name)
]
OPTIONS = [
    pytest.param("cox", {"ties": "breslow"}, id="cox-breslow"),
    pytest.param("student_t", {"df": 7.5}, id="student_t-df"),
]


@pytest.mark.parametrize("check", CHECKS)
@pytest.mark.parametrize(("name", "keys"), CASES + OPTIONS)
def test_conformance(name, keys, check):
    check(name, keys)
