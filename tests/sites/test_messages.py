"""Messages that are stale, swapped, edited or made up, on both sides."""

import json
import shutil

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import mcfusion
from mcfusion import FusionError, InvalidInput, WaitingForSites
from mcfusion.site.desk import Site
from mcfusion_workers.sites.messages import BadMessage, Item, ReplyMessage, RequestMessage
from support.sites import Consortium, hospitals, patients, rewritten

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")
FUZZ = settings(
    deadline=None, derandomize=True, database=None, suppress_health_check=[*HealthCheck]
)
VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats(allow_nan=False, allow_infinity=False)
    | st.text(max_size=5)
    | st.sampled_from(["NaN", "-Infinity"]),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=2)
    ),
    max_leaves=5,
)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    study = Consortium(tmp_path_factory.mktemp("study"), {"leeds": patients("leeds")})
    job = study.job("died ~ center(age) + ward", draws=20)
    return study, job, study.run(job).document.diagnostics["rounds"]


def mutated(data, content):
    """With one part, at any depth, replaced or removed."""
    if not (isinstance(content, dict | list) and content and data.draw(st.integers(0, 9))):
        return data.draw(VALUES)
    changed = content.copy()
    key = data.draw(
        st.sampled_from([*content] if isinstance(content, dict) else range(len(content)))
    )
    if data.draw(st.integers(0, 9)):
        changed[key] = mutated(data, content[key])
    else:
        del changed[key]
    return changed


def with_mutated_item(data, message):
    items, k = [*message.items], data.draw(st.integers(0, len(message.items) - 1))
    items[k] = Item(request=items[k].request, version=1, content=mutated(data, items[k].content))
    return rewritten(message, items=items).to_bytes()


@settings(FUZZ, max_examples=150)
@given(data=st.data())
def test_anything_but_the_message_that_was_written_is_rejected(finished, data):
    study, _, _ = finished
    original = data.draw(st.sampled_from([study.request("leeds", 1), study.reply("leeds", 1)]))
    edited = json.dumps(mutated(data, json.loads(original.to_bytes()))).encode()
    try:
        assert type(original).read(data.draw(st.just(edited) | st.binary())) == original
    except BadMessage as fault:
        assert str(fault).isprintable()


@settings(FUZZ, max_examples=60)
@given(data=st.data())
def test_a_site_answers_or_refuses_whatever_a_request_holds(finished, tmp_path, data):
    study, _, rounds = finished
    shutil.rmtree(tmp_path)
    Consortium(tmp_path, study.tables)
    site, round = Site(tmp_path / "sites/leeds/policy.yaml"), data.draw(st.integers(1, rounds))
    for earlier in range(1, round):
        site.answer(study.exchange.mailbox("leeds").read(earlier, "request.json"), earlier)
    reply = site.answer(with_mutated_item(data, study.request("leeds", round)), round)
    assert bool(ReplyMessage.read(reply.content).items) != bool(reply.refusal)
    assert b"private-rows" not in reply.content and b"Traceback" not in reply.content


@settings(FUZZ, max_examples=60)
@given(data=st.data())
def test_a_job_goes_on_or_says_what_is_wrong_whatever_a_reply_holds(finished, tmp_path, data):
    study, job, rounds = finished
    shutil.copytree(study.exchange.folder, tmp_path, dirs_exist_ok=True)
    round = data.draw(st.integers(1, rounds))
    reply = with_mutated_item(data, study.reply("leeds", round))
    (tmp_path / "leeds" / f"{round:02}.reply.json").write_bytes(reply)
    try:
        assert len(mcfusion.fuse(job, progress=False, exchange=tmp_path).values) == 20
    except FusionError as error:
        assert str(error).isprintable()


def test_a_message_survives_being_laid_out_anew_by_a_mail_program(finished):
    request = finished[0].request("leeds", 2)
    text = json.dumps(json.loads(request.to_bytes()), indent=4).replace("\n", "\r\n")
    assert RequestMessage.read(text.encode("utf-8-sig")).digest == request.digest


@pytest.mark.parametrize(
    ("source", "edit", "words"),
    [
        (("york", 1), bytes, "answers another request"),
        (("hull", 2), bytes, "is from `hull`"),
        (("york", 2), lambda raw: raw.replace(b'"count":120', b'"count":121'), "was changed"),
        (("york", 2), lambda raw: raw[: len(raw) // 2], "is not a message"),
    ],
)
def test_a_stale_swapped_edited_or_cut_reply_names_its_site(tmp_path, source, edit, words):
    study = hospitals(tmp_path)
    study.run_rounds(job := study.job("died ~ age"), 2)
    content = edit(study.exchange.mailbox(source[0]).read(source[1], "reply.json"))
    study.exchange.mailbox("york").write(2, "reply.json", content)
    with pytest.raises(InvalidInput, match=f"the reply of `york` in round 2 {words}"):
        study.step(job)


def test_a_reply_from_another_run_of_the_same_job_is_stale(tmp_path):
    study = hospitals(tmp_path)
    study.run_rounds(job := study.job("died ~ age"), 1)
    with pytest.raises(WaitingForSites):
        mcfusion.fuse(job, exchange=tmp_path / "again")
    shutil.copy(study.exchange.mailbox("hull").path(1, "reply.json"), tmp_path / "again" / "hull")
    with pytest.raises(InvalidInput, match="`hull` in round 1 answers another request"):
        mcfusion.fuse(job, exchange=tmp_path / "again")


def test_a_lost_reply_is_asked_for_again_and_a_job_without_a_seed_keeps_its_draws(tmp_path):
    study = hospitals(tmp_path)
    job = study.job("died ~ age", draws=200) | {"seed": None}
    first = study.run(job)
    study.exchange.mailbox("hull").path(2, "reply.json").unlink()
    with pytest.raises(WaitingForSites, match="round 2 is waiting for `hull`") as waiting:
        mcfusion.fuse(job, exchange=study.exchange.folder)
    assert (waiting.value.sites, waiting.value.round) == (["hull"], 2)
    assert (study.run(job | {"max_seconds": 99}).values == first.values).all()
    with pytest.raises(InvalidInput, match="holds a study of another job"):
        study.step(job | {"draws": 300})


@pytest.mark.parametrize(
    ("entry", "settings", "words"),
    [
        ({"table": None}, {}, r"\.table: is required with `sites`"),
        ({"data": "a.csv"}, {}, r"\.data: cannot be used with `sites`"),
        ({"sheet": "Staff"}, {}, r"\.sheet: cannot be used with `sites`"),
        ({"sites": ["leeds", "../york"]}, {}, r"sites\[1\]: must be at most 64 letters"),
        ({"sites": ["leeds", "Leeds"]}, {}, "names the site `leeds` twice"),
        ({"group_effects": "draws"}, {}, "sites give no `draws`"),
        ({"formula": "died ~"}, {}, r"\.formula: needs one `~`"),
        ({}, {"method": "bm"}, "method: a job with `sites` needs"),
    ],
)
def test_a_job_that_sites_could_not_take_is_refused_before_any_request(
    tmp_path, entry, settings, words
):
    keys = {"kind": "regression", "family": "bernoulli", "formula": "died ~ age"}
    keys |= {"sites": ["leeds"], "table": "patients"} | entry
    with pytest.raises(InvalidInput, match=words):
        mcfusion.fuse({"sub_posteriors": [keys]} | settings, local=True, exchange=tmp_path)
    assert not [*tmp_path.glob("*/*")]
