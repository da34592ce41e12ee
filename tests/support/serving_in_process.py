"""The real application and HTTP server, in a thread and without Ray, so that it starts at once."""

import socket
import threading
from contextlib import ExitStack

import httpx

from mcfusion.service.context import Service
from mcfusion.service.server import _Server
from mcfusion.service.settings import Settings
from mcfusion.service.store import open_store
from mcfusion_coordinator.cluster import LocalCluster
from support.serving import PATIENCE, Server, until


class InProcessServer(Server):
    """As `Server`, but checks no submission by default. If `paused`, it starts no job either."""

    def __init__(self, folder, paused=False, **settings):
        super().__init__(folder, **{"check_seconds": 0} | settings)
        del self.settings["workers"]
        self.paused = paused

    def start(self):
        with ExitStack() as stack:
            settings = Settings(**self.settings)
            store = stack.enter_context(open_store(settings.state_folder))
            self.service = Service(settings, store, LocalCluster())
            self.service.admission.warm.set()
            stack.callback(self.service.admission.close)
            stack.callback(self.service.runner.suspend, PATIENCE)
            if not self.paused:
                self.service.runner.start()
            server = _Server(self.service)
            listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
            self.url = f"http://127.0.0.1:{listener.getsockname()[1]}"
            thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
            thread.start()
            stack.callback(thread.join, PATIENCE)
            stack.callback(setattr, server, "should_exit", True)
            until(lambda: server.started, "the server to listen")
            client = httpx.Client(base_url=self.url, timeout=PATIENCE, trust_env=False)
            self.http = stack.enter_context(client)
            self._cleanup = stack.pop_all()
        return self

    def stop(self):
        self._cleanup.close()
