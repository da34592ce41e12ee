"""What the service's functions work with."""

from __future__ import annotations

import threading

from anyio import CapacityLimiter

from mcfusion.service.queue.checker import Checker
from mcfusion.service.queue.runner import Runner
from mcfusion.service.settings import Settings
from mcfusion.service.store import Store
from mcfusion.service.upload_store import UploadStore
from mcfusion_coordinator.cluster import Cluster


class Service:
    def __init__(self, settings: Settings, store: Store, cluster: Cluster) -> None:
        self.settings, self.store, self.cluster = settings, store, cluster
        self.runner = Runner(settings, store, cluster)
        self.checker = Checker(settings, cluster, self.runner.access)
        self.uploads = UploadStore(settings.data_folder, settings.upload_quota_bytes)
        self.admitting = threading.Lock()
        # Each kind of slow work has its own threads, so that none can starve the other routes.
        self.parsing = CapacityLimiter(8)
        self.rendering = CapacityLimiter(1)
        self.predicting = CapacityLimiter(1)
        self.exporting = CapacityLimiter(1)
        self.storing = CapacityLimiter(4)
