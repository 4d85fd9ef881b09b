"""The one part of a scheduler's HTTP API that the Dask operator needs. The rest would bypass TLS."""

from distributed.http.scheduler import api

routes = [route for route in api.routes if route[0].endswith("/check_idle")]
