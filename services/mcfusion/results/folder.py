"""A result's folder on disk: written all or nothing, and never over the user's own files."""

from __future__ import annotations

import csv
import os
import secrets
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO

import numpy as np

from mcfusion.results.exports import as_text, groups_csv, records_csv
from mcfusion_core.errors import FusionError, InvalidInput
from mcfusion_core.job.parsing import read_job
from mcfusion_core.job.schema import Job
from mcfusion_core.numerics.arrays import Matrix
from mcfusion_core.results.document import Summary
from mcfusion_core.results.migration import read_summary
from mcfusion_core.text import shown
from mcfusion_workers.io.access import existing_paths
from mcfusion_workers.io.entry_data import unpinned_locations

DRAWS = "draws.csv"
POSTERIOR = "posterior.nc"
REPORT = "report.html"
SUMMARY = "result.json"
JOB = "job.json"
# It takes the place of `job.json` in a folder where that is the user's own.
SPARE_JOB = "job.repeat.json"


@contextmanager
def staging(folder: Path) -> Iterator[Callable[[str], IO[bytes]]]:
    """Gives a function that opens a file by name. The files appear only once all are whole."""
    drafts: dict[str, Path] = {}

    def create(name: str) -> IO[bytes]:
        drafts[name] = folder / f".{name}.{secrets.token_hex(4)}.part"
        cleanup.callback(drafts[name].unlink, missing_ok=True)
        return files.enter_context(drafts[name].open("x+b"))

    try:
        folder.mkdir(parents=True, exist_ok=True)
        with ExitStack() as cleanup:
            with ExitStack() as files:
                yield create
            # The summary goes first and comes back last, so it never describes another run's files.
            if SUMMARY in drafts:
                (folder / SUMMARY).unlink(missing_ok=True)
                os.utime(drafts[SUMMARY])
            for name in sorted(drafts, key=SUMMARY.__eq__):
                drafts[name].replace(folder / name)
    except OSError as error:
        reason = (os.strerror(error.errno) if error.errno else shown(error)).lower()
        raise FusionError(
            f"cannot write to {shown(folder, 300)} ({reason}); make room or choose another folder"
        ) from None


def protect_inputs(job: Job, base: Path, folder: Path) -> None:
    """Refuse a folder where saving would replace a file that the job reads."""
    outputs = {(folder / name).resolve() for name in (DRAWS, POSTERIOR) if (folder / name).exists()}
    for path in unpinned_locations(job) if outputs else ():
        if any(match.resolve() in outputs for match in existing_paths(path, base)):
            raise InvalidInput(
                f"saving here would replace the job's input {shown(path)}; choose another folder"
            )


def job_filename(folder: Path, text: str, base: Path | None) -> str:
    """`job.json`, unless a file of that name may be the user's: ours is older than its summary."""
    job, summary = folder / JOB, folder / SUMMARY
    if (folder / SPARE_JOB).exists():
        return SPARE_JOB
    if not job.exists() or job.read_bytes() == text.encode():
        return JOB
    ours = summary.exists() and job.stat().st_mtime_ns <= summary.stat().st_mtime_ns
    run_from_here = base is not None and base.resolve() == folder.resolve()
    return JOB if ours and not run_from_here else SPARE_JOB


def table_files(summary: Summary, folder: Path) -> dict[str, bytes]:
    """Each table by its file, which is `NAME.csv` unless a file of that name is not ours."""
    tables = {"groups": groups_csv(summary)} if summary.groups else {}
    tables |= {name: records_csv(rows) for name, rows in summary.tables.items()}
    files = {}
    for name, content in tables.items():
        path, spare = folder / f"{name}.csv", "effects" if name == "groups" else "result"
        taken = path.exists() and not _starts_alike(path, content)
        files[f"{name}.{spare}.csv" if taken else path.name] = content
    return files


def earlier_tables(folder: Path) -> list[Path]:
    """Those of the result that is there now, which would pass for the next one's."""
    with suppress(FusionError):
        return [folder / name for name in table_files(read_document(folder), folder)]
    return []


def _starts_alike(path: Path, content: bytes) -> bool:
    header = content[: content.index(b"\n") + 1]
    with suppress(OSError), path.open("rb") as file:
        return file.read(len(header)) == header
    return False


def saved_names(summary: Summary, folder: Path) -> str:
    """What saving wrote, for a message."""
    tables = [DRAWS, *table_files(summary, folder)]
    return f"{', '.join(tables)}, {SUMMARY}, {POSTERIOR} and {REPORT}"


def read_document(folder: Path) -> Summary:
    with _reading(folder / SUMMARY) as path:
        return read_summary(path.read_bytes())


def read(folder: Path) -> tuple[Summary, Matrix, Job | None]:
    summary = read_document(folder)
    with _reading(folder / DRAWS) as path, path.open(encoding="utf-8", newline="") as file:
        if next(csv.reader(file), []) != [as_text(name) for name in summary.parameters]:
            raise ValueError("other columns")
        draws = np.loadtxt(file, delimiter=",", ndmin=2) if summary.draws else np.empty(0)
        draws = draws.reshape(summary.draws, len(summary.parameters))
    saved = [folder / name for name in (SPARE_JOB, JOB) if (folder / name).exists()]
    return summary, draws, read_job(saved[0]) if saved else None


@contextmanager
def _reading(path: Path) -> Iterator[Path]:
    try:
        yield path
    except OSError as error:
        raise InvalidInput(
            f"cannot read {shown(path, 300)} ({str(error.strerror).lower()}); "
            "name a folder that `mcfusion run` wrote"
        ) from None
    except (ValueError, csv.Error):
        raise InvalidInput(
            f"{shown(path, 300)} is damaged, or belongs to another run or a newer mcfusion; "
            "run the job again"
        ) from None


@contextmanager
def writable_folder(out: Path) -> Iterator[None]:
    """Makes `out`, and shows at once that it can be written. A failed run leaves no trace."""
    with ExitStack() as cleanup:
        try:
            for folder in reversed([out, *out.parents]):
                if not folder.exists():
                    folder.mkdir(exist_ok=True)
                    cleanup.callback(_remove_if_empty, folder)
            TemporaryFile(dir=out).close()
        except OSError as error:
            raise InvalidInput(
                f"cannot write to {shown(out, 300)} ({str(error.strerror).lower()}); "
                "choose another folder",
                "--out",
            ) from None
        yield


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()
