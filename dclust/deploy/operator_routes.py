"""These are the only routes of a scheduler's HTTP API that the Dask operator on Kubernetes needs.

HTTP bypasses TLS, so the rest of the API is not served, and these routes change nothing.
"""

import json

from distributed.core import Status
from distributed.http.scheduler import api
from distributed.http.utils import RequestHandler


class RetiredWorkers(RequestHandler):
    """Answers a request to retire workers with those that the driver has retired already.

    The operator deletes the pods that are named. Without an answer it would pick some itself, busy or not.
    """

    def post(self) -> None:
        retired = {
            address: {"name": worker.name}
            for address, worker in self.server.workers.items()
            if worker.status == Status.closing_gracefully
        }
        if len(retired) == json.loads(self.request.body).get("n"):
            self.write(retired)
        else:  # somebody else has changed the size, and the operator must still reach it
            self.set_status(409)


routes = [
    *(route for route in api.routes if route[0].endswith("/check_idle")),
    ("/api/v1/retire_workers", RetiredWorkers, {}),
]
