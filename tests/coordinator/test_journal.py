import json
import subprocess
import sys

import numpy as np
import pytest

from mcfusion_coordinator.run.journal import Journal
from mcfusion_core.errors import FusionError
from mcfusion_core.results.document import Plan
from mcfusion_core.runtime.events import Batch

OUTLINE = Plan(
    method="bm",
    guarantee="exact",
    seed=1,
    reason="Asked for.",
    names=["a", "b"],
    predicted_seconds=1,
    fingerprint="f",
)
ROWS = [3, 0, 2, 4]


def batch(number, checkpoint=False):
    draws = np.random.default_rng(number).normal(size=(ROWS[number], 2))
    state = {"file": np.arange(3) + number, "level": np.float64(number)} if checkpoint else {}
    return Batch(draws, {"proposals": np.int64(10), "accepted": len(draws)}, state)


def first(count):
    return np.concatenate([np.empty((0, 2)), *(batch(number).draws for number in range(count))])


def written(folder, count, checkpoint=False):
    journal = Journal(folder)
    journal.record(OUTLINE)
    for number in range(journal.position.batches, count):
        journal.append(batch(number, checkpoint), seconds=number)
    return journal


def test_a_folder_that_does_not_exist_is_an_empty_journal(tmp_path):
    journal = Journal(tmp_path / "new")
    assert (journal.plan, journal.position.batches, list(journal.chunks())) == (None, 0, [])
    assert not journal.folder.exists()


def test_another_reader_finds_what_was_committed(tmp_path):
    written(tmp_path, 4, checkpoint=True)
    journal = Journal(tmp_path)
    position = journal.position
    assert (position.batches, position.draws, journal.seconds) == (4, 9, 3)
    assert position.counts == {"proposals": 40, "accepted": 9}
    assert position.checkpoint["file"].tolist() == [3, 4, 5]
    assert [path.name for path in tmp_path.glob("checkpoint*")] == ["checkpoint-4.npz"]
    assert (journal.plan, journal.finished) == (OUTLINE, False)
    np.testing.assert_array_equal(journal.draws(), first(4))


@pytest.mark.parametrize("filler", [b"", b"\0", b"\xff"], ids=["cut", "zeros", "garbage"])
def test_a_write_torn_at_any_byte_leaves_whole_batches_to_resume_from(tmp_path, filler):
    ends = [0]
    for count in range(1, 5):
        written(tmp_path / str(count), count)
        ends.append((tmp_path / str(count) / "batches.bin").stat().st_size)
    whole, head = ((tmp_path / "4" / name).read_bytes() for name in ("batches.bin", "journal.json"))
    for length in range(len(whole)):
        torn = whole[:length] + filler * (len(whole) - length)
        (tmp_path / "journal.json").write_bytes(head)
        (tmp_path / "batches.bin").write_bytes(torn)
        journal, count = Journal(tmp_path), sum(torn[:end] == whole[:end] for end in ends) - 1
        np.testing.assert_array_equal(journal.draws(), first(count))
        for number in range(count, 4):
            journal.append(batch(number), seconds=number)
        assert (tmp_path / "batches.bin").read_bytes() == whole


def test_a_crash_between_a_checkpoint_and_its_batch_resumes_from_the_one_before(tmp_path):
    written(tmp_path / "ahead", 3, checkpoint=True)
    written(tmp_path, 2, checkpoint=True)
    (tmp_path / "ahead" / "checkpoint-3.npz").rename(tmp_path / "checkpoint-3.npz")
    assert Journal(tmp_path).position.checkpoint["level"] == 1
    assert written(tmp_path, 4, checkpoint=True).position.checkpoint["level"] == 3


@pytest.mark.parametrize("name", ["batches.bin", "journal.json", "checkpoint-4.npz"])
def test_damage_to_a_finished_journal_is_an_error_and_not_fewer_draws(tmp_path, name):
    written(tmp_path, 4, checkpoint=True).record(OUTLINE, finished=True)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-9])
    with pytest.raises(FusionError, match="damaged"):
        Journal(tmp_path).draws()


def test_a_later_format_is_refused(tmp_path):
    (tmp_path / "journal.json").write_text(json.dumps({"format": 2}))
    with pytest.raises(FusionError, match="upgrade"):
        Journal(tmp_path).draws()


def test_a_checkpoint_is_never_pickled(tmp_path):
    journal = written(tmp_path, 0)
    with pytest.raises(ValueError, match="pickle"):
        journal.append(Batch(first(1), {}, {"objects": np.array([{}])}), 0)
    assert Journal(tmp_path).position.batches == 0


WRITER = """
import sys, numpy as np
from mcfusion_coordinator.run.journal import Journal
from mcfusion_core.runtime.events import Batch
journal = Journal(sys.argv[1])
while True:
    n = journal.position.batches
    journal.append(Batch(np.full((5000, 2), n), {}, {"n": np.array(n)}), 0)
    print(n, flush=True)
"""


def test_a_writer_killed_again_and_again_loses_nothing_that_it_committed(tmp_path):
    written(tmp_path, 0)
    for lines in (1, 7, 20):
        command = [sys.executable, "-c", WRITER, tmp_path]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as writer:
            committed = [int(writer.stdout.readline()) for _ in range(lines)][-1] + 1
            writer.kill()
        journal = Journal(tmp_path)
        count = journal.position.batches
        assert count >= committed
        assert journal.position.checkpoint["n"] == count - 1
        np.testing.assert_array_equal(journal.draws()[:, 0], np.arange(count).repeat(5000))
