"""Whether the cluster still answers."""

from __future__ import annotations

import threading
import time

from mcfusion_coordinator.cluster import Cluster

# Seconds between probes, and without an answer before the cluster counts as down.
_PROBE_SECONDS = 0.5
_DOWN_AFTER_SECONDS = 10.0


class HealthMonitor:
    """Asks from a thread of its own, since a call to a lost head may never return."""

    def __init__(self, cluster: Cluster, stopping: threading.Event) -> None:
        self._answered = time.monotonic()
        self._refused = False
        threading.Thread(target=self._ask, args=(cluster, stopping), daemon=True).start()

    @property
    def silence(self) -> float:
        """Seconds since the cluster last answered."""
        return time.monotonic() - self._answered

    @property
    def up(self) -> bool:
        return not self._refused and self.silence < _DOWN_AFTER_SECONDS

    def _ask(self, cluster: Cluster, stopping: threading.Event) -> None:
        while not stopping.wait(_PROBE_SECONDS):
            self._refused = not cluster.ready()
            if not self._refused:
                self._answered = time.monotonic()
