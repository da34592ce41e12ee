"""Deletes jobs and uploads once they are older than the operator wants to keep."""

from __future__ import annotations

import logging
import threading
from datetime import UTC, datetime, timedelta

from mcfusion.service import logs
from mcfusion.service.context import Service

log = logging.getLogger(__name__)

_SWEEP_SECONDS = 60


def start(service: Service) -> None:
    def keep_sweeping() -> None:
        while not service.runner.stopping.is_set():
            try:
                sweep(service, datetime.now(UTC))
            except Exception:
                log.exception("could not delete what has expired")
            service.runner.stopping.wait(_SWEEP_SECONDS)

    threading.Thread(target=keep_sweeping, daemon=True).start()


def sweep(service: Service, now: datetime) -> None:
    if days := service.settings.keep_jobs_days:
        for job_id in service.store.ended_before(now - timedelta(days)):
            with logs.about(job_id):
                log.info("expired")
            service.runner.stop(job_id, "delete")
    if days := service.settings.keep_uploads_days:
        old = [one for one in service.uploads.listing() if one.uploaded_at < now - timedelta(days)]
        needed = set().union(*service.store.locations_in_use().values()) if old else set()
        for upload in old:
            # It may have been uploaded again since it was listed.
            unchanged = service.uploads.find(upload.id) == upload
            if unchanged and not service.uploads.is_named_by(upload, needed):
                log.info("upload %s expired", upload.id)
                service.uploads.remove(upload)
