"""The command line. Exit status: 0 done, 2 bad input, 1 anything else."""

import argparse
import io
import sys
from collections.abc import Sequence
from pathlib import Path

import dercosim
from dercosim.scenarios.errors import InputError

_COMMANDS = {
    "run": "simulate the closed loop",
    "plan": "coordinate one horizon once, and play it on the plants",
    "check": "read a scenario and its files, and report every fault",
}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="dercosim", description=dercosim.__doc__)
    parser.add_argument("--version", action="version", version=f"dercosim {dercosim.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, purpose in _COMMANDS.items():
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        command.add_argument(
            "scenario", nargs="?", default="demo", help="a TOML file or a bundled name (default: demo)"
        )
        command.add_argument(
            "--set",
            action="append",
            default=[],
            metavar="KEY=VALUE",
            help="override a key, such as coordinator.kind=local",
        )
        if name != "check":
            command.add_argument(
                "--out", type=Path, metavar="DIR", help="the result folder (default: results/SCENARIO)"
            )
            command.add_argument("--force", action="store_true", help="replace a result that is already there")
            command.add_argument("--quiet", action="store_true", help="show no progress")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name that the terminal cannot show must not cost the summary
        sys.stdout.reconfigure(errors="backslashreplace")
    options = _parser().parse_args(arguments)
    try:
        print(_perform(options))
    except InputError as error:
        count = len(error.faults)
        print(f"dercosim: {count} problem{'s' * (count > 1)} with the input\n{error}", file=sys.stderr)
        return 2
    except (OSError, MemoryError) as error:
        print(f"dercosim: {str(error) or 'out of memory'}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("dercosim: interrupted; no result was written", file=sys.stderr)
        return 1
    return 0


def _perform(options: argparse.Namespace) -> str:
    if options.command != "check" and not options.quiet:
        print("Reading the scenario. The first run after installing also compiles the solvers.", file=sys.stderr)
    # The solvers take seconds to import, which --help should not wait for.
    from dercosim import api
    from dercosim.scenarios.document import parse_setting

    settings = dict(map(parse_setting, options.set))
    if options.command == "check":
        notes = api.check(options.scenario, settings=settings)
        return "\n".join([f"{options.scenario} is valid.", *(f"Note: {note}." for note in notes)])
    file = Path(options.scenario)
    out = options.out or Path("results", file.resolve().parent.name if file.stem == "scenario" else file.stem)
    command = api.run if options.command == "run" else api.plan
    result = command(options.scenario, out, settings=settings, force=options.force, progress=not options.quiet)
    return f"{result}\nWritten to {out}"
