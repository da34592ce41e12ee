"""The state folder: jobs in SQLite, and a folder of draws for each."""

from __future__ import annotations

import json
import secrets
import shutil
import sqlite3
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Literal, NamedTuple, get_args

from filelock import FileLock, Timeout

from mcfusion.schemas import Fault, JobState, SiteRefusal, Status, Waiting
from mcfusion.service.faults import is_disk_full
from mcfusion_coordinator.run.journal import Journal
from mcfusion_coordinator.run.progress import Progress, Stage
from mcfusion_core.errors import FusionError, InvalidInput
from mcfusion_core.job.parsing import parse_job
from mcfusion_core.job.schema import Job
from mcfusion_core.job.title import title_of
from mcfusion_core.results.document import Summary
from mcfusion_core.results.migration import read_summary
from mcfusion_workers.io.entry_data import unpinned_locations

VERSION = 1
_SCHEMA = f"""
BEGIN;
CREATE TABLE jobs (
    number INTEGER PRIMARY KEY,
    id TEXT NOT NULL UNIQUE,
    status TEXT NOT NULL DEFAULT 'queued',
    stop TEXT,                          -- 'cancel' or 'delete', once a client has asked
    crashes INTEGER NOT NULL DEFAULT 0, -- how often the server died while it ran
    seed INTEGER NOT NULL,
    idempotency_key TEXT UNIQUE,
    digest TEXT NOT NULL,               -- of the document as it was submitted
    created_at TEXT NOT NULL,
    started_at TEXT,
    finished_at TEXT,
    progress TEXT,
    error TEXT
);
CREATE INDEX jobs_by_status ON jobs (status, number);
-- Kept apart, so that a change of status rewrites nothing large.
CREATE TABLE documents (
    id TEXT NOT NULL REFERENCES jobs (id) ON DELETE CASCADE,
    kind TEXT NOT NULL,                 -- 'job', 'name', 'waiting' or 'result'
    body TEXT NOT NULL,
    PRIMARY KEY (id, kind)
);
PRAGMA user_version = {VERSION};
COMMIT;
"""
_VISIBLE = "stop IS NOT 'delete'"
_UNFINISHED = "status IN ('queued', 'running')"
_QUEUED = "status = 'queued' AND stop IS NULL"
# A job has this document only while sites have yet to reply.
_FOR_SITES = "EXISTS (SELECT 1 FROM documents WHERE id = {}.id AND kind = 'waiting')"
_IN_LINE = f"""{_QUEUED} AND number NOT IN (
    SELECT number FROM jobs AS held WHERE {_QUEUED} AND {_FOR_SITES.format("held")}
)"""
_STATES = f"""
SELECT *, EXISTS (SELECT 1 FROM documents WHERE id = jobs.id AND kind = 'result') AS has_result,
    CASE WHEN {_IN_LINE} THEN (
        SELECT count(*) FROM jobs AS ahead WHERE {_IN_LINE} AND number <= jobs.number
    ) END AS queue_position,
    (SELECT body FROM documents WHERE id = jobs.id AND kind = 'waiting') AS waiting_for,
    (SELECT body FROM documents WHERE id = jobs.id AND kind = 'name') AS name
FROM jobs WHERE {_VISIBLE}
"""
_DOCUMENT = "SELECT body FROM documents WHERE id = ? AND kind = ?"
_STOP_WAITING = "DELETE FROM documents WHERE id = ? AND kind = 'waiting'"
_WAIT = "INSERT OR REPLACE INTO documents VALUES (?, 'waiting', ?)"
# Disk space held back in a file, and released when the disk fills so that updates still commit.
_RESERVE_BYTES = 256 * 2**10
_PRIVATE_NAMES = ("jobs", "jobs.sqlite", "jobs.sqlite-journal", "jobs.lock", "jobs.reserve")
_SITES_NAMES = ("sites.json", "sites.partial")

Stop = Literal["cancel", "delete"]
Statement = tuple[str, Sequence[Any]]


class Submission(NamedTuple):
    job: Job
    document: str
    """As JSON, with the seed."""
    digest: str
    """The same for the same document, however it is laid out."""
    key: str | None
    """For idempotency."""


class QueuedJob(NamedTuple):
    id: str
    number: int
    """In the order of submission."""
    crashes: int
    cancelled: bool


class Outcome(NamedTuple):
    status: Status
    summary: Summary | None = None
    fault: Fault | None = None
    waiting: Waiting | None = None
    """With the status `queued`."""


@contextmanager
def open_store(folder: Path) -> Iterator[Store]:
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True, mode=0o700)
            stack.enter_context(FileLock(folder / "jobs.lock", timeout=0))
            database = sqlite3.connect(folder / "jobs.sqlite", timeout=30, check_same_thread=False)
            _prepare(stack.enter_context(closing(database)), folder)
        except Timeout:
            raise FusionError(
                f"another server is using {folder}; stop it, or choose another folder", "--state"
            ) from None
        except (OSError, sqlite3.Error) as error:
            reason = getattr(error, "strerror", None) or str(error)
            raise FusionError(
                f"cannot open {folder} ({reason.lower()}); fix that, or choose another folder",
                "--state",
            ) from None
        yield Store(folder, database)


def _prepare(database: sqlite3.Connection, folder: Path) -> None:
    (version,) = database.execute("PRAGMA user_version").fetchone()
    if version > VERSION:
        raise FusionError(
            f"{folder} has format {version}, from a newer mcfusion, and this one reads up to "
            f"{VERSION}; upgrade mcfusion, or choose another folder",
            "--state",
        )
    database.row_factory = sqlite3.Row
    # A journal that stays allocated lets most updates succeed on a full disk.
    database.executescript(
        "PRAGMA journal_mode = PERSIST; PRAGMA synchronous = FULL; PRAGMA foreign_keys = ON"
    )
    if version == 0:
        database.executescript(_SCHEMA)


class Store:
    """Any thread may call it. What a method writes is on disk when it returns."""

    def __init__(self, folder: Path, database: sqlite3.Connection) -> None:
        self.private_paths = tuple(folder / name for name in _PRIVATE_NAMES + _SITES_NAMES)
        self.sites_file = folder / _SITES_NAMES[0]
        self._folder = folder
        self._reserve = folder / "jobs.reserve"
        self._database = database
        self._lock = threading.RLock()
        self.revision = 0
        """It grows with every write."""

    def exchange_of(self, job_id: str) -> Path:
        return self.folder_of(job_id) / "exchange"

    def folder_of(self, job_id: str) -> Path:
        return self._folder / "jobs" / job_id

    def journal(self, job_id: str) -> Journal:
        return Journal(self.folder_of(job_id))

    def add(self, submission: Submission) -> str:
        """Returns the new job's id."""
        job, document, digest, key = submission
        job_id = secrets.token_hex(8)
        with self._lock:
            if not self._reserve.exists() or self._reserve.stat().st_size < _RESERVE_BYTES:
                self._reserve.write_bytes(bytes(_RESERVE_BYTES))
            self._commit(
                (
                    "INSERT INTO jobs (id, seed, idempotency_key, digest, created_at) "
                    "VALUES (?, ?, ?, ?, ?)",
                    (job_id, job.seed, key, digest, _now()),
                ),
                ("INSERT INTO documents VALUES (?, 'job', ?)", (job_id, document)),
                ("INSERT INTO documents VALUES (?, 'name', ?)", (job_id, title_of(job))),
            )
        return job_id

    def state(self, job_id: str) -> JobState | None:
        return next(map(_state, self._rows(f"{_STATES} AND id = ?", job_id)), None)

    def page(self, status: Status | None, limit: int, offset: int) -> list[JobState]:
        query = f"{_STATES} AND status = coalesce(?, status) ORDER BY number DESC LIMIT ? OFFSET ?"
        return [_state(row) for row in self._rows(query, status, limit, offset)]

    def counts(self) -> dict[Status, int]:
        rows = self._rows(f"SELECT status, count(*) FROM jobs WHERE {_VISIBLE} GROUP BY status")
        return dict.fromkeys(get_args(Status), 0) | dict(map(tuple, rows))

    def backlog(self) -> int:
        """Jobs that wait for sites do not count, since they may do so for days."""
        condition = f"{_UNFINISHED} AND NOT {_FOR_SITES.format('jobs')}"
        return int(self._rows(f"SELECT count(*) FROM jobs WHERE {condition}")[0][0])

    def submitted_with(self, key: str) -> tuple[str, str] | None:
        """The id and digest of the job that has this idempotency key."""
        rows = self._rows("SELECT id, digest FROM jobs WHERE idempotency_key = ?", key)
        return (rows[0]["id"], rows[0]["digest"]) if rows else None

    def job(self, job_id: str) -> Job:
        ((body,),) = self._rows(_DOCUMENT, job_id, "job")
        return parse_job(json.loads(body))

    def result(self, job_id: str) -> Summary | None:
        rows = self._rows(_DOCUMENT, job_id, "result")
        return read_summary(rows[0]["body"]) if rows else None

    def locations_in_use(self) -> dict[str, set[str]]:
        """Each unfinished job's paths and globs, which it reads again whenever it resumes."""
        found = {}
        for (job_id,) in self._rows(f"SELECT id FROM jobs WHERE {_UNFINISHED}"):
            # It may have been deleted meanwhile, or be one that this release will refuse.
            with suppress(ValueError, InvalidInput):
                found[job_id] = set(unpinned_locations(self.job(job_id)))
        return found

    def ended_before(self, time: datetime) -> list[str]:
        rows = self._rows("SELECT id FROM jobs WHERE finished_at < ?", _written(time))
        return [row["id"] for row in rows]

    def waiting(self) -> list[QueuedJob]:
        """Those that could start now, oldest first."""
        rows = self._rows(
            "SELECT id, number, crashes, stop IS 'cancel' FROM jobs "
            f"WHERE status = 'queued' AND {_VISIBLE} "
            f"AND (stop IS 'cancel' OR NOT {_FOR_SITES.format('jobs')}) ORDER BY number"
        )
        return [QueuedJob(*row) for row in rows]

    def waiting_for(self, job_id: str) -> Waiting | None:
        rows = self._rows(_DOCUMENT, job_id, "waiting")
        return Waiting.model_validate_json(rows[0]["body"]) if rows else None

    def rounds_open_to(self, site: str) -> list[tuple[str, int]]:
        """The id and round of each job that waits for this site, oldest first."""
        rows = self._rows(
            "SELECT jobs.id, json_extract(body, '$.round') "
            "FROM jobs JOIN documents ON documents.id = jobs.id AND kind = 'waiting' "
            f"WHERE {_QUEUED} AND ? IN (SELECT value FROM json_each(body, '$.sites')) "
            "ORDER BY number",
            site,
        )
        return [(job_id, round) for job_id, round in rows]

    def note_reply(self, job_id: str, site: str, refusal: SiteRefusal | None) -> None:
        """With the last reply of its round, a job takes its old place in the queue."""
        with self._lock:
            if (waiting := self.waiting_for(job_id)) is None:
                return
            waiting.sites.remove(site)
            waiting.refused += [refusal] if refusal else []
            if waiting.sites:
                self._update((_WAIT, (job_id, waiting.model_dump_json())))
            else:
                self._update((_STOP_WAITING, (job_id,)))

    def claim(self, job_id: str) -> bool:
        """Mark a job as running, so that a crash counts against it. False if it no longer waits."""
        change = "status = 'running', started_at = coalesce(started_at, ?)"
        query = f"UPDATE jobs SET {change} WHERE id = ? AND status = 'queued' AND {_VISIBLE}"
        return self._update((query, (_now(), job_id)))

    def record(self, job_id: str, outcome: Outcome, progress: Progress | None = None) -> bool:
        """End a job, or put it back in the queue. False if it had already ended."""
        status, summary, fault, waiting = outcome
        finished_at = None if status == "queued" else _now()
        change = "status = ?, finished_at = ?, error = ?, progress = coalesce(?, progress)"
        texts = [part and part.model_dump_json() for part in (fault, progress)]
        query = f"UPDATE jobs SET {change} WHERE id = ? AND {_UNFINISHED}"
        statements: list[Statement] = [(query, (status, finished_at, *texts, job_id))]
        if summary is not None:
            body = summary.model_dump_json()
            statements.append(("INSERT INTO documents VALUES (?, 'result', ?)", (job_id, body)))
        if waiting is not None:
            statements.append((_WAIT, (job_id, waiting.model_dump_json())))
        with self._lock:
            if finished_at and self.waiting_for(job_id):
                statements.append((_STOP_WAITING, (job_id,)))
            return self._update(*statements)

    def ask_to_stop(self, job_id: str, stop: Stop) -> None:
        change = "stop = ?" if stop == "cancel" else "stop = ?, idempotency_key = NULL"
        self._update((f"UPDATE jobs SET {change} WHERE id = ? AND {_VISIBLE}", (stop, job_id)))

    def stop_asked(self, job_id: str) -> Stop | None:
        """What a client has asked for, and is yet to be done."""
        query = f"SELECT stop FROM jobs WHERE id = ? AND (stop = 'delete' OR {_UNFINISHED})"
        return next((row["stop"] for row in self._rows(query, job_id)), None)

    def discard_draws(self, job_id: str) -> None:
        with suppress(FileNotFoundError):
            shutil.rmtree(self.folder_of(job_id))

    def purge(self, job_id: str) -> None:
        self.discard_draws(job_id)
        self._update(("DELETE FROM jobs WHERE id = ?", (job_id,)))

    def recover(self) -> dict[str, int]:
        """Requeue what a dead server left running. Returns the crashes of each unsettled job."""
        change = "status = 'queued', crashes = crashes + 1"
        self._update((f"UPDATE jobs SET {change} WHERE status = 'running'", ()))
        rows = self._rows(f"SELECT id, crashes FROM jobs WHERE {_UNFINISHED} OR stop = 'delete'")
        return {row["id"]: row["crashes"] for row in rows}

    def _rows(self, query: str, *values: object) -> list[sqlite3.Row]:
        with self._lock:
            return self._database.execute(query, values).fetchall()

    def _commit(self, *statements: Statement) -> bool:
        """One transaction. It stops, and returns False, at a statement that changes no row."""
        with self._lock, self._database:
            self.revision += 1
            return all(self._database.execute(*statement).rowcount for statement in statements)

    def _update(self, *statements: Statement) -> bool:
        """On a full disk the reserve makes room, so that jobs can still fail and be deleted."""
        try:
            return self._commit(*statements)
        except sqlite3.Error as error:
            if not is_disk_full(error):
                raise
            self._reserve.unlink(missing_ok=True)
            return self._commit(*statements)


def _now() -> str:
    return _written(datetime.now(UTC))


def _written(time: datetime) -> str:
    """Times in this form sort as text."""
    return time.astimezone(UTC).isoformat(timespec="milliseconds")


def _state(row: sqlite3.Row) -> JobState:
    nested = {
        "progress": row["progress"] and Progress.model_validate_json(row["progress"]),
        "error": row["error"] and Fault.model_validate_json(row["error"]),
        "waiting_for": row["waiting_for"] and Waiting.model_validate_json(row["waiting_for"]),
    }
    state = JobState.model_validate(dict(row) | nested)
    if state.waiting_for and state.progress:
        # So that a client which knows nothing of sites shows it too.
        stage = Stage("waiting", state.waiting_for.in_words())
        state.progress = stage.progress(0, state.progress.target)
    return state
