"""A full disk at a site must not look like tampering."""

import errno
import resource
from unittest.mock import patch

import pytest

from mcfusion.site.log import Log


def test_a_line_that_is_cut_short_is_taken_back(tmp_path):
    log = Log(tmp_path / "leeds")
    log.add("study", "a")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    room = (tmp_path / "leeds.log").stat().st_size + 20
    with pytest.raises(OSError, match="too large"):
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
        try:
            log.add("approved", "a")
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [entry.event for entry in Log(tmp_path / "leeds").entries] == ["study"]


def test_the_log_opens_after_its_last_seal_could_not_be_written_twice(tmp_path):
    Log(tmp_path / "leeds")
    with patch("mcfusion.site.log.write_whole", side_effect=OSError(errno.ENOSPC, "full")):
        for study in "ab":
            with pytest.raises(OSError, match="full"):
                Log(tmp_path / "leeds").add("study", study)
    Log(tmp_path / "leeds").add("study", "c")
    assert [entry.study for entry in Log(tmp_path / "leeds").entries] == ["a", "c"]
