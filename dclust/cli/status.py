"""dclust status"""

import json
from typing import Any

import click


@click.command()
@click.argument("run")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def status(run: str, as_json: bool) -> None:
    """Show a run's step, pass and progress, or why it ended."""
    from dclust.pipeline.status import status_of

    found = status_of(run)
    click.echo(json.dumps(found, indent=1) if as_json else _described(run, found))


def _described(run: str, found: dict[str, Any]) -> str:
    state = found["state"]
    lines = [f"{run}: {state}" + (f" ({found['reason']})" if found["reason"] and state != "running" else "")]
    if found["refused_since"]:
        lines.append(f"A later command was refused: {found['refused_since']}")
    if found["finished_steps"]:
        lines.append(f"Finished steps: {', '.join(found['finished_steps'])}")
    if state in ("finished", "queued"):
        return "\n".join(lines)
    if found["steps"]:
        lines.append(f"Step: {', '.join(found['steps'])}")
    if found["stage"]:
        lines.append(f"Stage: {found['stage']}" + (f", {found['progress']:.0%}" if found["progress"] else ""))
    if found["pid"]:
        lines.append(
            f"Driver: process {found['pid']} on {found['host']}, last heard at {found['last_heard']}"
        )
    if state != "running":
        lines.append(f"The same command again continues after pass {found['passes_done']}.")
    if found["has_result"]:
        lines.append("The results in the folder are those of an earlier run, and are whole.")
    return "\n".join(lines)
