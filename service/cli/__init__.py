"""The `bewley` command. Each subcommand imports only what it needs, so that it starts quickly."""

import argparse
import os
import signal
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from service.errors import CommandError
from solvers import SolveError, __version__

_STORES = ["redis_url", "results_url"]
_SERVERS = {
    "serve": ("run the whole service on this machine", ["host", "port", "workers", "data_dir", *_STORES]),
    "api": ("run the HTTP API alone", ["host", "port", *_STORES]),
    "worker": ("run a worker alone", ["workers", *_STORES]),
}


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = sys.argv[1:] if arguments is None else arguments
    options = vars(_parser(with_servers=not {*arguments[:1]} & {"solve", "examples"}).parse_args(arguments))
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


def _parser(*, with_servers: bool) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="bewley", description="Solves continuous-time heterogeneous-agent economies.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"bewley {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def add_command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)

    for name, (purpose, settings) in _SERVERS.items() if with_servers else ():
        from service.settings import Settings, flag, variable

        server = add_command(name, purpose)
        for setting in settings:
            field = Settings.model_fields[setting]
            default = "" if field.default is None else f", default {field.default}"
            text = f"{field.description} ({variable(setting)}{default})"
            server.add_argument(flag(setting), default=argparse.SUPPRESS, help=text)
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
    option("--data", type=Path, metavar="FILE", help="a CSV file with the series of the task 'estimate'")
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


def _examples(name: str | None) -> int:
    from solvers.errors import suggest
    from solvers.examples import example_names, example_text, load_example

    if name is None:
        print("\n".join(f"{each:20}{load_example(each)['description']}" for each in example_names()))
    elif name in example_names():
        print(example_text(name), end="")
    else:
        raise CommandError(f"there is no example {name!r}. {suggest(name, example_names())}")
    return 0


def _solve(**options: Any) -> int:
    from service.cli.solve import solve_file

    solve_file(**options)
    return 0


def _run_server(command: str, flags: dict[str, Any]) -> int:
    from service.settings import Settings
    from worker.logs import configure_logging

    configure_logging()
    advertises, settings = flags.pop("advertise", False), Settings.load(flags)
    if command == "worker":
        from worker.run import run_worker

        return run_worker(
            settings.require_redis_url(), settings.results_url, settings.worker_limits, advertises=advertises
        )

    # Uvicorn raises the signal again once it has stopped. As an exception, it lets the other parts stop too.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if command == "api":
        from service.http.api import run_api

        run_api(settings)
    else:
        from service.local.launcher import serve

        serve(settings)
    return 0
