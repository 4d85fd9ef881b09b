"""This program runs at the far end of an SSH login. Its workers live for as long as standard input is open.

That ends them however the driver dies. Their config, with the certificate's key, is the input's first line,
so that no key is on a command line.
"""

import asyncio
import json
import os
import sys
import traceback
from contextlib import suppress
from typing import Any

from dask.system import CPU_COUNT
from distributed import Nanny

from dclust.deploy.backend import DASHBOARD, ORPHAN_SECONDS, RunCertificate
from dclust.engine.cluster import isolate_tls_failures
from dclust.engine.process import process_memory, system_memory

CLOSE_SECONDS = 3


async def serve(config: dict[str, Any]) -> None:
    """Run this host's workers until they end or standard input closes."""
    isolate_tls_failures()
    nannies = [
        Nanny(
            config["scheduler"],
            nthreads=config["threads"] or max(CPU_COUNT // config["count"], 1),
            memory_limit=config["memory"] or min(system_memory() // config["count"], process_memory()),
            interface=config["interface"],
            security=config["keys"] and RunCertificate(*config["keys"]).security(),
            dashboard_address=DASHBOARD,
            death_timeout=ORPHAN_SECONDS,
        )
        for _ in range(config["count"])
    ]

    async def work() -> None:
        await asyncio.gather(*nannies)
        await asyncio.gather(*(nanny.finished() for nanny in nannies))

    hung_up = asyncio.Event()
    asyncio.get_running_loop().add_reader(sys.stdin, hung_up.set)
    working = asyncio.create_task(work())
    await asyncio.wait([working, asyncio.create_task(hung_up.wait())], return_when=asyncio.FIRST_COMPLETED)
    asyncio.get_running_loop().remove_reader(sys.stdin)
    if working.done():
        working.result()
    with suppress(TimeoutError):
        closing = asyncio.gather(*(nanny.close(timeout=CLOSE_SECONDS) for nanny in nannies))
        await asyncio.wait_for(asyncio.shield(closing), CLOSE_SECONDS)


def main() -> None:
    """Read the config from standard input, and serve. The exit status is 1 after a failure."""
    status = 1
    try:
        asyncio.new_event_loop().run_until_complete(serve(json.loads(sys.stdin.readline())))
        status = 0
    except Exception:
        traceback.print_exc()
    finally:
        os._exit(status)  # waits for no task; a worker exits as soon as its nanny is gone


if __name__ == "__main__":
    main()
