"""The `bewley` command. Each subcommand imports only what it needs, so that it starts quickly."""

import argparse
import os
import signal
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from bewley import SolveError, __version__
from bewley_service.errors import CommandError

_LISTENING = ["host", "port", "open_access"]
_STORES = ["redis_url", "results_url"]
_SERVERS = {
    "serve": ("run the whole service on this machine", [*_LISTENING, "workers", "data_dir", *_STORES]),
    "api": ("run the HTTP API alone", [*_LISTENING, *_STORES]),
    "worker": ("run a worker alone", ["workers", *_STORES]),
}


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = sys.argv[1:] if arguments is None else arguments
    options = vars(_parser(arguments[0] if arguments else None).parse_args(arguments))
    command = options.pop("command")
    try:
        if command in _SERVERS:
            return _run_server(command, options)
        return (_solve if command == "solve" else _examples)(**options)
    except SolveError as error:
        print(f"bewley: {error.code}: {error}", file=sys.stderr)
    except CommandError as error:
        print(f"bewley: {error}", file=sys.stderr)
    except BrokenPipeError:  # as after `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        return 130 if command == "solve" else 0
    return 1


def _parser(chosen: str | None) -> argparse.ArgumentParser:
    """Only the `chosen` server gets its flags, since the settings are slow to load."""
    parser = argparse.ArgumentParser(
        prog="bewley", description="Solves continuous-time heterogeneous-agent economies.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"bewley {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def add_command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)

    for name, (purpose, settings) in _SERVERS.items():
        server = add_command(name, purpose)
        if name == chosen:
            _add_settings(server, settings)
        if name == "worker":  # for `serve`, whose folder other APIs were not told
            server.add_argument("--advertise", action="store_true", help=argparse.SUPPRESS)
    solve = add_command("solve", "solve one spec here, without a server")
    solve.add_argument(
        "source",
        metavar="SPEC",
        help="a JSON, YAML or TOML file, an example's name, - for standard input, or a saved .npz result",
    )
    option = solve.add_argument
    option("--set", dest="changes", action="append", default=[], metavar="PATH=VALUE", help="change a field")
    option(
        "--data",
        type=Path,
        metavar="FILE",
        help="a CSV file or workbook with the series of the task 'estimate'",
    )
    option("--json", dest="as_json", action="store_true", help="print the whole result as JSON")
    option(
        "--out",
        type=Path,
        action="append",
        default=[],
        metavar="FILE",
        help="save the result (.npz, .json), a table (.csv) or its picture (.pdf, .png, .svg); may be repeated",
    )
    option("--table", metavar="NAME", help="which table a .csv has, such as states, paths or aggregates")
    option("--panel", metavar="TITLE", help="draw only this panel, by its title or its number from 0")
    option("--snapshot", type=int, metavar="N", help="draw this one of a transition's snapshots, from 0")
    option("--compare", type=Path, metavar="FILE", help="a saved result, whose curves are drawn too")
    listing = add_command("examples", "list the examples, or print one")
    listing.add_argument("name", nargs="?", metavar="NAME")
    return parser


def _add_settings(parser: argparse.ArgumentParser, names: list[str]) -> None:
    from bewley_service.settings import Settings, flag, variable

    for name in names:
        field = Settings.model_fields[name]
        is_switch = field.annotation is bool
        default = "" if is_switch or field.default is None else f", default {field.default}"
        text = f"{field.description} ({variable(name)}{default})"
        action = "store_true" if is_switch else "store"
        parser.add_argument(flag(name), action=action, default=argparse.SUPPRESS, help=text)


def _examples(name: str | None) -> int:
    from bewley.example_specs import example_names, example_text, load_example
    from bewley_client.text import suggest

    if name is None:
        print("\n".join(f"{each:20}{load_example(each)['description']}" for each in example_names()))
    elif name in example_names():
        print(example_text(name), end="")
    else:
        raise CommandError(f"there is no example {name!r}. {suggest(name, example_names())}")
    return 0


def _solve(**options: Any) -> int:
    from bewley_service.cli.solve import solve_file

    solve_file(**options)
    return 0


def _require_posix(command: str) -> None:
    """The servers need file locks, limits on a process and groups of processes."""
    try:
        import fcntl  # noqa: F401
        import resource  # noqa: F401
    except ImportError:
        raise CommandError(
            f"'bewley {command}' needs Linux or macOS. On Windows, run it inside WSL, or run 'docker compose up' in "
            "Bewley's folder. 'bewley solve', the Python library and the client work here as they are."
        ) from None


def _run_server(command: str, flags: dict[str, Any]) -> int:
    _require_posix(command)
    from bewley_service.settings import Settings
    from bewley_worker.logs import configure_logging

    configure_logging()
    advertises, settings = flags.pop("advertise", False), Settings.load(flags)
    if command == "worker":
        from bewley_worker.run import run_worker

        return run_worker(
            settings.require_redis_url(), settings.results_url, settings.worker_limits, advertises=advertises
        )

    # Uvicorn raises the signal again once it has stopped. As an exception, it lets the other parts stop too.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if command == "api":
        from bewley_service.http.api import run_api

        run_api(settings)
    else:
        from bewley_service.local.launcher import serve

        serve(settings)
    return 0
