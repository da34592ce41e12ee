"""What the service's functions work with."""

from __future__ import annotations

from anyio import CapacityLimiter

from mcfusion.service.queue.admission import Admission
from mcfusion.service.queue.runner import Runner
from mcfusion.service.rounds import Rounds
from mcfusion.service.settings import Settings
from mcfusion.service.sites.enrolment import Enrolment
from mcfusion.service.sites.limits import SiteLimits
from mcfusion.service.store import Store
from mcfusion.service.upload_store import UploadStore
from mcfusion_coordinator.run.driver import Cluster


class Service:
    def __init__(self, settings: Settings, store: Store, cluster: Cluster) -> None:
        self.settings, self.store = settings, store
        self.enrolment = Enrolment(store.sites_file)
        self.runner = Runner(settings, store, cluster)
        self.admission = Admission(settings, store, cluster, self.runner, self.enrolment)
        self.rounds = Rounds(store, self.runner)
        self.site_limits = SiteLimits(settings.site_calls_per_minute)
        self.uploads = UploadStore(settings.data_folder, settings.upload_quota_bytes)
        # Each kind of slow work has its own threads, so that none can starve the other routes.
        self.rendering = CapacityLimiter(1)
        self.predicting = CapacityLimiter(1)
        self.exporting = CapacityLimiter(1)
        self.storing = CapacityLimiter(4)
        self.listing = CapacityLimiter(2)
        self.relaying = CapacityLimiter(2)
