"""The life of the server's process: start, serve, delete what expires, and stop losing no job."""

from __future__ import annotations

import asyncio
import logging
import os
import signal
import socket
import threading
from contextlib import ExitStack, suppress
from datetime import UTC, datetime, timedelta

import uvicorn

from mcfusion.service import monitoring
from mcfusion.service.app import create_app
from mcfusion.service.context import Service
from mcfusion.service.settings import Settings
from mcfusion.service.store import open_store
from mcfusion_coordinator.cluster import connect
from mcfusion_core.errors import FusionError

log = logging.getLogger(__name__)

# Together they stay within the 30 s that Kubernetes allows after SIGTERM.
_DRAIN_SECONDS = 5
_SUSPEND_SECONDS = 10
_LEAVE_SECONDS = 10

_SWEEP_SECONDS = 60


def serve(settings: Settings) -> None:
    """Returns after SIGTERM or Ctrl-C. Raises if the cluster is lost, to be started again."""
    monitoring.configure_logging(settings)
    with ExitStack() as stack:
        listener = stack.enter_context(_bind(settings.host, settings.port))
        store = stack.enter_context(open_store(settings.state_folder))
        settings.data_folder.mkdir(exist_ok=True)
        log.info("starting; state in %s, data in %s", settings.state_folder, settings.data_folder)
        cluster = stack.enter_context(connect(settings.address))
        service = Service(settings, store, cluster)
        service.uploads.remove_partial()
        server = _Server(service)
        # Once uvicorn has stopped it raises the signal again, which must not cut the rest short.
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, server.handle_exit)
        stack.callback(server.wind_down)
        # One spare actor group, so that no check or quick job has to start its own.
        cluster.warm(settings.max_running + bool(settings.check_seconds or settings.quick_limit))
        stack.callback(service.admission.close)
        service.admission.start()
        service.runner.start()
        threading.Thread(target=_keep_sweeping, args=(service,), daemon=True).start()
        server.run([listener])
    if server.cluster_lost:
        raise FusionError("the Ray cluster is lost; start the server again, and its jobs resume")


def _bind(host: str, port: int) -> socket.socket:
    """Before the slow start of the cluster, so that a port in use is reported at once."""
    listener = socket.socket(
        socket.AF_INET6 if ":" in host else socket.AF_INET, proto=socket.IPPROTO_TCP
    )
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    try:
        listener.bind((host, port))
    except OSError as error:
        listener.close()
        raise FusionError(
            f"cannot listen on {host}, port {port} ({str(error.strerror).lower()}); choose "
            "another --host or --port"
        ) from None
    return listener


def _keep_sweeping(service: Service) -> None:
    while not service.runner.stopping.is_set():
        try:
            sweep(service, datetime.now(UTC))
        except Exception:
            log.exception("could not delete what has expired")
        service.runner.stopping.wait(_SWEEP_SECONDS)


def sweep(service: Service, now: datetime) -> None:
    """Delete the jobs and uploads that are older than the operator wants to keep."""
    if days := service.settings.keep_jobs_days:
        for job_id in service.store.ended_before(now - timedelta(days)):
            with monitoring.logging_job(job_id):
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


class _Server(uvicorn.Server):
    def __init__(self, service: Service) -> None:
        config = uvicorn.Config(
            create_app(service),
            log_config=None,
            access_log=False,
            server_header=False,
            lifespan="off",
            ws="none",
            ssl_certfile=service.settings.tls_cert,
            ssl_keyfile=service.settings.tls_key,
            # Longer than clients keep a connection, or one could close just as it is reused.
            timeout_keep_alive=75,
            timeout_graceful_shutdown=_DRAIN_SECONDS,
        )
        super().__init__(config)
        self.runner, self.settings = service.runner, service.settings
        self.cluster_lost = False

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        await super().startup(sockets)
        for listener in sockets or []:
            host, port = listener.getsockname()[:2]
            host = f"[{host}]" if ":" in host else host
            log.info("listening on %s://%s:%d", self.settings.scheme, host, port)

    async def on_tick(self, counter: int) -> bool:
        self.cluster_lost = self.runner.health.silence > self.settings.cluster_grace_seconds
        return self.cluster_lost or await super().on_tick(counter)

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        log.info("stopping; unfinished jobs resume at the next start")
        self.runner.suspend(seconds=0)
        peers = [one.transport.get_extra_info("socket") for one in self.server_state.connections]
        hanging_up = asyncio.create_task(self._hang_up([*filter(None, peers)]))
        await super().shutdown(sockets)
        hanging_up.cancel()

    async def _hang_up(self, peers: list[socket.socket]) -> None:
        """A TLS connection waits for its client to close too, which an idle one never does."""
        while self.server_state.tasks:
            await asyncio.sleep(0.05)
        for peer in peers:
            with suppress(OSError):
                peer.shutdown(socket.SHUT_RD)

    def wind_down(self) -> None:
        self.runner.suspend(0 if self.cluster_lost else _SUSPEND_SECONDS)
        # All is on disk by now, and leaving a cluster that has gone can hang.
        timer = threading.Timer(_LEAVE_SECONDS, os._exit, [int(self.cluster_lost)])
        timer.daemon = True
        timer.start()
