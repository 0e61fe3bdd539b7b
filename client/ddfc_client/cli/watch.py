"""`ddfc watch`. The server sends statuses from the side, and fewer of them to a slow reader."""

import time
from collections import Counter, deque
from collections.abc import AsyncGenerator
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import click

from ddfc_client import Client, Status
from ddfc_client.cli.options import Remote, json_option, server_options
from ddfc_client.cli.terminal import console, print_json, printable, say, table
from ddfc_engine import Phase

if TYPE_CHECKING:
    from rich.console import RenderableType

_STYLES = {Phase.GUARDED: "red", Phase.HOLDING: "red", Phase.PROBING: "yellow", Phase.EXCHANGING: "yellow"}
_BARS = "▁▂▃▄▅▆▇█"


@click.command()
@click.argument("session")
@click.option(
    "--interval", default=0.5, type=click.FloatRange(min=0.05), metavar="SECONDS", help="Default: 0.5."
)
@click.option("--count", type=click.IntRange(min=1), metavar="N", help="Stop after N updates.")
@json_option
@server_options()
def watch(remote: Remote, session: str, interval: float, count: int | None, as_json: bool) -> None:
    """Follow a session live, until Ctrl-C. Watching never delays its control loops.

    Into a pipe, or with --json, it prints one line an update.

    \b
    Examples:
      ddfc watch rig-4
      ddfc watch rig-4 --interval 10 --json >> rig-4.jsonl
    """

    async def statuses(client: Client) -> AsyncGenerator[Status, None]:
        seen = 0
        async for status in client.session(session).watch(interval):
            yield status
            if (seen := seen + 1) == count:
                return

    async def print_lines(client: Client) -> None:
        async for status in statuses(client):
            if as_json:
                print_json({"time": time.time(), **status_json(status)})
            else:
                say(f"{time.strftime('%H:%M:%S')} {_overview(status)}")

    async def draw(client: Client) -> None:
        from rich.console import Group
        from rich.live import Live

        history: deque[tuple[float, Status]] = deque(maxlen=30)
        with Live(console=screen, auto_refresh=False) as live:
            async for status in statuses(client):
                history.append((time.monotonic(), status))
                rows = max(1, screen.height - 9)
                live.update(Group(_heading(session, history), status_view(status, rows)), refresh=True)

    screen = console()
    with suppress(KeyboardInterrupt):
        remote.ask(draw if screen.is_terminal and not as_json else print_lines)


def status_json(status: Status) -> dict[str, Any]:
    return vars(status) | {"phase": [phase.name.lower() for phase in status.phase]}


def status_view(status: Status, most_rows: int) -> "RenderableType":
    """A table of agents. If not all fit, those that need attention come first."""
    from rich.console import Group

    def calm(agent: int) -> tuple[bool, bool, bool]:
        return agent not in status.reasons, not status.late[agent], bool(status.attached[agent])

    m = len(status.phase)
    shown = sorted(sorted(range(m), key=calm)[:most_rows])
    rows = (
        [
            agent,
            f"{status.rounds[agent]:,}",
            status.phase[agent].name.lower(),
            ("attached" if status.attached[agent] else "detached") + (", late" if status.late[agent] else ""),
            status.guard_trips[agent],
        ]
        for agent in shown
    )
    grid = table(["agent", "round", "phase", "plant", "guard trips"], rows, left=["phase", "plant"])
    for row, agent in zip(grid.rows, shown, strict=True):
        row.style = _STYLES.get(status.phase[agent])
    more = [f"and {m - len(shown):,} more"] if m > len(shown) else []
    reasons = [f"agent {agent}: {printable(why)}" for agent, why in list(status.reasons.items())[:2]]
    return Group(_overview(status), "", grid, *more, *reasons)


def _overview(status: Status) -> str:
    phases = ", ".join(
        f"{count} {phase.name.lower()}" for phase, count in Counter(status.phase).most_common()
    )
    return (
        f"round {status.rounds.max():,}; {phases}; {status.attached.sum()} attached; "
        f"guard trips {status.guard_trips.sum()}; disagreement {status.disagreement:.2g}"
    )


def _heading(session: str, history: deque[tuple[float, Status]]) -> "RenderableType":
    from rich.text import Text

    (then, old), (now, new) = history[max(0, len(history) - 4)], history[-1]
    heading = Text.assemble((printable(session), "bold"), f"  {time.strftime('%H:%M:%S')}")
    if now > then:
        heading.append(f"  {max(0, (new.rounds - old.rounds).max()) / (now - then):,.0f} rounds/s")
    spread = [status.disagreement for _, status in history]
    if 0 < max(spread) < float("inf"):
        heading.append("  disagreement ")
        heading.append("".join(_BARS[int(7 * value / max(spread))] for value in spread), "cyan")
    return heading
