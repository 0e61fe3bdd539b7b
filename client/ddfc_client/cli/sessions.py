"""`ddfc sessions`."""

import sys
import tempfile
from pathlib import Path
from typing import Any

import click

from ddfc_client import Client, SessionInfo, Status
from ddfc_client.cli.options import Remote, json_option, server_options
from ddfc_client.cli.terminal import console, print_json, progress, say, stage, table
from ddfc_client.cli.watch import status_json, status_view
from ddfc_engine import InputError, Spec


@click.group()
def sessions() -> None:
    """Manage a server's sessions.

    \b
    Examples:
      ddfc sessions list
      ddfc sessions export rig-4 rig-4.ddfc
      ddfc sessions import rig-4.ddfc --target spare-server:50051
    """


@sessions.command("list")
@json_option
@server_options()
def list_sessions(remote: Remote, as_json: bool) -> None:
    """List the sessions.

    \b
    Examples:
      ddfc sessions list
      ddfc sessions list --target rig-server:50051 --tls-ca ca.pem --token-file token --json
    """
    found = remote.ask(Client.list_sessions)
    if as_json:
        print_json([_info_json(info) for info in found])
    elif found:
        console().print(_info_table(found))
    else:
        say(f"There are no sessions on {remote.target}.")


@sessions.command()
@click.argument("session")
@json_option
@server_options()
def show(remote: Remote, session: str, as_json: bool) -> None:
    """Show a session, and what each of its agents is doing.

    \b
    Examples:
      ddfc sessions show rig-4
      ddfc sessions show rig-4 --json
    """

    async def ask(client: Client) -> tuple[SessionInfo, Spec, Status]:
        handle = client.session(session)
        return await handle.info(), await handle.spec(), await handle.status()

    info, spec, status = remote.ask(ask)
    if as_json:
        settings = {name: getattr(spec, name) for name in ("K", "x0", "u0", "bounds", "guard")}
        print_json(_info_json(info) | settings | status_json(status))
        return
    console().print(_info_table([info]))
    bounds = ", ".join(f"[{low:g}, {high:g}]" for low, high in zip(*spec.bounds, strict=True))
    say(f"\nguard {'on' if spec.guard else 'off'}, bounds {bounds}")
    console().print(status_view(status, most_rows=50))


@sessions.command()
@click.argument("session", nargs=-1, required=True)
@click.option("--yes", "-y", is_flag=True, help="Do not ask first.")
@click.option("--force", is_flag=True, help="Delete it even if a plant is attached.")
@server_options()
def delete(remote: Remote, session: tuple[str, ...], yes: bool, force: bool) -> None:
    """Delete sessions, with all that they have learned. At a terminal, it asks first.

    \b
    Examples:
      ddfc sessions delete trial
      ddfc sessions delete trial-1 trial-2 --yes
    """
    names = list(dict.fromkeys(session))

    async def check(client: Client) -> None:
        for name in names:
            if (await client.session(name).status()).attached.any():
                raise InputError(name, "a plant is attached to it; stop the plant first, or pass --force")

    async def remove(client: Client) -> None:
        for name in names:
            await client.session(name).delete()
            say(f"Deleted {name}.")

    if not force:
        remote.ask(check)
    if not yes and sys.stdin.isatty():
        click.confirm(f"Delete {', '.join(names)} for good?", abort=True, err=True)
    remote.ask(remove)


@sessions.command()
@click.argument("session")
@click.argument("file", required=False, type=click.Path(dir_okay=False, path_type=Path))
@click.option("--force", is_flag=True, help="Replace FILE if it exists.")
@server_options()
def export(remote: Remote, session: str, file: Path | None, force: bool) -> None:
    """Save a session's whole state to FILE, by default SESSION.ddfc. Its plants keep running.

    \b
    Examples:
      ddfc sessions export rig-4
      ddfc sessions export rig-4 backups/rig-4.ddfc --force
    """
    file = file or Path(f"{Path(session).name}.ddfc")
    if file.exists() and not force:
        raise InputError(str(file), "exists; name another file, or pass --force")
    if not file.parent.is_dir():
        raise InputError(str(file.parent), "no such folder")
    with progress() as bar:
        stage(bar, "Exporting")
        archive = remote.ask(lambda client: client.session(session).export())
    # Written aside first, so that a full disk leaves an earlier backup whole.
    with tempfile.TemporaryDirectory(dir=file.parent, prefix=".writing-") as scratch:
        whole = Path(scratch, "archive")
        whole.write_bytes(archive)
        whole.replace(file)
    say(f"Wrote {file} ({len(archive):,} bytes).")


@sessions.command("import")
@click.argument("file", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--id", "session_id", metavar="ID", help="The new session's ID. Default: the exported one's.")
@json_option
@server_options()
def import_session(remote: Remote, file: Path, session_id: str | None, as_json: bool) -> None:
    """Make a session from an exported FILE. It goes on exactly where that one stood.

    \b
    Examples:
      ddfc sessions import rig-4.ddfc
      ddfc sessions import rig-4.ddfc --id rig-4-copy
    """
    archive = file.read_bytes()

    async def upload(client: Client) -> SessionInfo:
        return await (await client.import_session(archive, session_id=session_id)).info()

    with progress() as bar:
        stage(bar, "Importing")
        info = remote.ask(upload)
    if as_json:
        print_json(_info_json(info))
    else:
        say(f"Imported {info.id}.")


def _info_json(info: SessionInfo) -> dict[str, Any]:
    return vars(info) | {"created": info.created.isoformat()}


def _info_table(infos: list[SessionInfo]) -> Any:
    rows = (
        [
            info.id,
            f"{info.created.astimezone():%Y-%m-%d %H:%M}",
            *(info.m, info.n, info.p, info.H, info.learner),
            "unknown" if info.unknown_dynamics else "known",
        ]
        for info in infos
    )
    headers = ["session", "created", "agents", "n", "p", "H", "learner", "dynamics"]
    return table(headers, rows, left=["session", "created", "learner", "dynamics"])
