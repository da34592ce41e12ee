import json
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mcfusion_core.errors import InvalidInput
from mcfusion_core.job.decoding import decode_job
from mcfusion_core.job.parsing import parse_job, read_job
from mcfusion_core.limits import MAX_JOB_BYTES

DENSITY = {"kind": "density", "log_density": "-x^2"}
REGRESSION = {"kind": "regression", "family": "poisson", "formula": "y ~ x", "data": "a.csv"}
STUDIES = {"kind": "studies", "data": "a.csv"}
YAML = """\
sub_posteriors:
  - &site {kind: density, log_density: -x^2, name: Zürich}
  - {<<: *site, name: no}
T: 1e-3
seed: 010
draws: 1_000
precondition: no
parameters: {x: {lower: -.inf, upper: 2}}
"""
EXPECTED = {
    "sub_posteriors": [DENSITY | {"name": "Zürich"}, DENSITY | {"name": "no"}],
    "T": 0.001,
    "seed": 10,
    "draws": 1000,
    "precondition": False,
    "parameters": {"x": {"upper": 2}},
}


def job(entry=DENSITY, **keys):
    return {"sub_posteriors": [entry]} | keys


@pytest.mark.parametrize("text", [YAML, json.dumps(EXPECTED, ensure_ascii=False, indent=1)])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_any_encoding_gives_the_same_job(tmp_path, text, encoding):
    (tmp_path / "job").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert read_job(tmp_path / "job") == parse_job(EXPECTED)


def test_a_job_survives_being_stored():
    entries = [DENSITY, REGRESSION | {"prior": {"sd": 2}}, REGRESSION | {"prior": "flat"}, STUDIES]
    parsed = parse_job({"sub_posteriors": entries})
    assert parse_job(decode_job(parsed.model_dump_json().encode())) == parsed


def test_numpy_values_and_paths_are_accepted(tmp_path):
    normal = {"kind": "distribution", "family": "norm", "args": {"loc": np.arange(2)}}
    entries = [normal, REGRESSION | {"data": [tmp_path]}]
    parsed = parse_job({"sub_posteriors": entries, "draws": np.int64(5)})
    assert parsed.draws == 5
    assert parsed.sub_posteriors[0].args == {"loc": [0, 1]}
    assert parsed.sub_posteriors[1].data == [str(tmp_path)]


@pytest.mark.parametrize(
    ("document", "field", "words"),
    [
        (job(draw=5), "draw", "did you mean `draws`"),
        ({"subposteriors": []}, "subposteriors", "did you mean `sub_posteriors`"),
        ({}, "sub_posteriors", "required"),
        (job({"kind": "densty"}), "sub_posteriors[0].kind", "did you mean `density`"),
        (job({"log_density": "x"}), "sub_posteriors[0].kind", "`regression`"),
        (job(REGRESSION | {"shard": 2}), "sub_posteriors[0].shard", "`shards`"),
        (job(REGRESSION | {"prior": {"sdd": 2}}), "sub_posteriors[0].prior.sdd", "`sd`"),
        (job(REGRESSION | {"prior": "Flat"}), "sub_posteriors[0].prior", "`flat`"),
        (job(REGRESSION | {"family": "Poison"}), "sub_posteriors[0].family", "`poisson`"),
        (job(REGRESSION | {"data": 3}), "sub_posteriors[0].data", "path"),
        (job(REGRESSION | {"shards": 2, "split_by": "g"}), "sub_posteriors[0].split_by", "shards"),
        (job(STUDIES | {"se": "a", "variance": "b"}), "sub_posteriors[0].variance", "`se`"),
        (job(STUDIES | {"prior": {"mu": {"men": 0}}}), "sub_posteriors[0].prior.mu.men", "`mean`"),
        (job(STUDIES | {"prior": {"tau": {"scale": 1}}}), "sub_posteriors[0].prior", "random"),
        (job(DENSITY | {"power": True}), "sub_posteriors[0].power", "number"),
        (job(DENSITY | {"name": "a\0"}), "sub_posteriors[0].name", "NUL"),
        (job(DENSITY | {"name": "\ud800"}), "sub_posteriors[0].name", "surrogate"),
        (job(draws=True), "draws", "number"),
        (job(draws=1.5), "draws", "integer"),
        (job(T=math.nan), "T", "must be"),
        (job(parameters={"x": {"lower": 1, "upper": 0}}), "parameters.x", "less than"),
        (job(parameters={"x": {"lowr": 1}}), "parameters.x.lowr", "`lower`"),
    ],
)
def test_errors_name_the_field_and_the_cure(document, field, words):
    with pytest.raises(InvalidInput) as caught:
        parse_job(document)
    assert caught.value.field == field
    assert words in caught.value.message


BOMB = "a0: &a0 [x]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n},' * 9}]\n" for n in range(12))
FAULTS = {
    "twice": b'{"seed": 1, "seed": 2}',
    "given twice": b"seed: 1\nseed: 2",
    "JSON at line 2": b'{"a": 1\n "b": 2}',
    "YAML at line 2": b"a: 1\n  b: 2",
    "tag": b"a: !!python/object/apply:os.getcwd []",
    "aliases": BOMB.encode(),
    "nested": b"[" * 100_000,
    "too deeply": b"a: &a [*a]",
    "too deeply;": b"a:\n" + b"- " * 100_000,
    "limit for YAML": b"a: [" + b"1," * 1_900_000 + b"]",
    "YAML at line 9001": b"- item 123\n" * 9_000 + b"a: 1",
    "digits": b"9" * 5000,
    "limit": b" " * (MAX_JOB_BYTES + 1),
    "mapping": b"",
}


@pytest.mark.parametrize("words", FAULTS)
def test_faulty_documents_are_refused(words):
    with pytest.raises(InvalidInput, match=words):
        parse_job(decode_job(FAULTS[words]))


def test_only_aliases_count_against_the_limit_on_their_expansion(monkeypatch):
    monkeypatch.setattr("mcfusion_core.job.decoding.MAX_JOB_BYTES", 1_000)
    assert decode_job(b"a: [" + b"1," * 400 + b"]") == {"a": [1] * 400}


def test_yaml_has_room_for_the_most_entries_that_a_job_may_have():
    entry = b"- {kind: distribution, family: norm, name: s%d, args: {loc: 0.5, scale: 2}}\n"
    text = b"sub_posteriors:\n" + b"".join(entry % n for n in range(10_000))
    assert decode_job(text)["sub_posteriors"][-1]["args"] == {"loc": 0.5, "scale": 2}


def test_yaml_that_only_pyyaml_reads_is_still_taken():
    assert decode_job(b"a: {seed:, T:}") == {"a": {"seed": None, "T": None}}


def is_job_or_clear_error(make):
    try:
        return len(make().sub_posteriors) > 0
    except InvalidInput as error:
        return str(error).isprintable()


@settings(derandomize=True, deadline=None, max_examples=200)
@given(st.integers(0, len(YAML)), st.integers(0, 9), st.binary(max_size=4))
def test_damaged_text_gives_only_our_errors(start, length, junk):
    raw = YAML.encode()
    assert is_job_or_clear_error(
        lambda: parse_job(decode_job(raw[:start] + junk + raw[start + length :]))
    )


KEYS = st.sampled_from(["kind", "prior", "data", "args", "sd", "mu", "T", "parameters", "level"])
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=4),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(KEYS, inner, max_size=2),
    max_leaves=4,
)


@settings(derandomize=True, deadline=None, max_examples=200)
@given(st.sampled_from([DENSITY, REGRESSION, STUDIES, None]), KEYS, VALUES)
def test_odd_values_give_only_our_errors(entry, key, value):
    document = job(entry | {key: value}) if entry else job(**{key: value})
    assert is_job_or_clear_error(lambda: parse_job(document))
