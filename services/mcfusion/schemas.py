"""The bodies that the REST service answers with. Fields may be added, never changed or removed."""

from __future__ import annotations

from datetime import datetime
from typing import Literal

from pydantic import Field

from mcfusion_coordinator.run.progress import Progress
from mcfusion_core.job.fields import SiteName
from mcfusion_core.results.document import Record
from mcfusion_core.text import listed, quoted

Status = Literal["queued", "running", "succeeded", "failed", "cancelled"]
DrawsFormat = Literal["csv", "json", "parquet", "netcdf"]


class Fault(Record):
    """Why a request or a job failed."""

    code: str = Field(examples=["invalid_input"])
    """A word for programs to branch on."""
    message: str = Field(examples=["unknown key `draw`; did you mean `draws`?"])
    """One sentence for people: the cause, then the cure."""
    field: str | None = Field(default=None, examples=["sub_posteriors[0].formula"])
    """The part of the job or of the request that is at fault."""


class ErrorBody(Record):
    """The body of every answer with a status of 400 or more."""

    error: Fault


class SiteRefusal(Record):
    site: str
    rule: str = Field(examples=["min_cell"])
    reason: str


class Waiting(Record):
    """The open round of a job with sites."""

    round: int
    sites: list[str]
    """Those that have yet to reply."""
    refused: list[SiteRefusal] = Field(default_factory=list)
    """If there are any, the job fails once the other sites have replied."""

    def in_words(self) -> str:
        refusals = (
            f" {quoted(one.site)} refused, by the rule {quoted(one.rule)}: {one.reason}."
            for one in self.refused
        )
        return f"Round {self.round} is waiting for {listed(self.sites)}.{''.join(refusals)}"


class JobState(Record):
    """Where a job stands. `/events` sends it as `progress` events, and last as one `done` event."""

    id: str = Field(examples=["3f9c2a7be41d08c5"])
    name: str | None = Field(default=None, examples=["switched ~ arsenic + distance"])
    """The job's `name`, or a title made from its entries. Null if an earlier release took it."""
    status: Status
    seed: int
    """Fixed at submission, if the job gave none."""
    created_at: datetime
    started_at: datetime | None = None
    finished_at: datetime | None = None
    progress: Progress | None = None
    """Null until the job first reports."""
    error: Fault | None = None
    """Why the job failed. One that ran out of time has the code `timed_out`."""
    has_result: bool = False
    """The result, draws and report can be fetched. Unless the job succeeded they are incomplete."""
    queue_position: int | None = None
    """While it is queued: 1 for the job that has waited longest. Quick jobs can pass others."""
    waiting_for: Waiting | None = None
    """While sites have yet to reply. The job is then `queued`, but has no place in the queue."""

    @property
    def finished(self) -> bool:
        return self.status not in ("queued", "running")


class JobPage(Record):
    jobs: list[JobState]
    """Newest first."""
    total: int
    """On all pages together."""
    next: str | None = Field(examples=["/v1/jobs?limit=50&offset=50"])
    """The next page, or null after the last."""


class Upload(Record):
    """What `POST /v1/files` stored: the multipart field `file`, or a raw body with `?name=`."""

    path: str = Field(examples=["uploads/9b74c9897bac770ffc029102a200c5de/wells.csv"])
    """Use this as `data` in a job."""
    paths: list[str]
    """Every file of the request, in order. They share a folder."""
    size: int
    """In bytes, all files together."""


class StoredUpload(Upload):
    id: str = Field(examples=["9b74c9897bac770ffc029102a200c5de"])
    """The name of its folder, for `DELETE /v1/files/{id}`."""
    uploaded_at: datetime
    """When it was last sent."""


class UploadPage(Record):
    uploads: list[StoredUpload]
    """Newest first."""
    total: int
    """On all pages together."""
    size: int
    """The bytes of all uploads, which count against `quota`."""
    quota: int
    next: str | None = Field(examples=["/v1/files?limit=50&offset=50"])
    """The next page, or null after the last."""


class NewSite(Record):
    name: SiteName = Field(examples=["leeds"])
    """As in the site's policy, and in a job's `sites`."""


class EnrolledSite(NewSite):
    enrolled_at: datetime
    last_seen_at: datetime | None = None
    """Null if it has not called since the server started."""


class SiteToken(EnrolledSite):
    token: str
    """For the site's MCFUSION_SITE_TOKEN. The server cannot show it again."""


class SiteList(Record):
    sites: list[EnrolledSite]


class PredictionOptions(Record):
    outcome: bool = False
    """Predict a new outcome, not the expected one."""
    entry: int | None = None
    """The position of the entry whose model to use, if the job's models differ."""
    decimal: Literal[".", ","] | None = None
    """The table's decimal mark, where that is ambiguous."""
    sheet: str | None = None
    """The sheet of a workbook."""
    reference: Literal["zero", "means"] | None = None
    """Under `cox`, the row that hazards are relative to."""
    draws: bool = False
    """Return a row for each draw, and a column for each new row."""
    file_name: str | None = Field(None, max_length=200)
    """The table's name, which can say which site its rows are from."""


class PredictionTable(Record):
    columns: list[str] = Field(examples=[["mean", "sd", "2.5%", "97.5%"]])
    rows: list[list[float | None]]
    """One for each new row, in order. It holds nulls where that row has a missing value."""
    notes: list[str]
    warnings: list[str]


class Health(Record):
    status: Literal["ok"] = "ok"
