"""The command line. Exit status: 0 done, 2 bad input, 1 anything else."""

import argparse
import io
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import dercosim
from dercosim.scenarios.errors import InputError, printable

_COMMANDS = {
    "run": "simulate the closed loop",
    "plan": "coordinate one horizon once, and play it on the plants",
    "check": "read a scenario and its files, say how each was read, and report every fault",
    "inspect": "say how a series or feeder file is read",
    "init": "write a commented scenario, from your own feeder and files if given",
    "report": "write a result folder's report.html again",
    "study": "run one of the papers' experiments; without a name, list them",
}
_STARTER_FILES = {
    "feeder": "becomes grid.source",
    "prices": "becomes market.day_ahead",
    "load": "becomes prosumers.home.load",
    "pv": "becomes prosumers.home.pv.power",
}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="dercosim", description=dercosim.__doc__)
    parser.add_argument("--version", action="version", version=f"dercosim {dercosim.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, purpose in _COMMANDS.items():
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        add = command.add_argument
        if name == "study":
            add("name", nargs="?")
        elif name == "report":
            add("name", metavar="folder")
            command.set_defaults(set=[])
            continue
        elif name == "inspect":
            add("name", metavar="file", help="a file, a folder, a pattern in quotes, simbench:CODE or pandapower:NAME")
            add("--column", help="which series, if the file holds several")
            add("--zone", help="of stamps without an offset, such as Europe/Madrid or UTC+1")
            add("--unit", help="such as kW, kWh or EUR/MWh, if the file does not say")
            add("--csv", action="store_true", help="print time,value (UTC; kW, or price per MWh), or bus,vm_pu")
        elif name == "init":
            add("name", nargs="?", default="scenario.toml", metavar="file", help="to write (default: scenario.toml)")
            for option, holds in _STARTER_FILES.items():
                add(f"--{option}", metavar="FILE", help=holds)
            add("--force", action="store_true", help="replace a file that is already there")
        else:
            add(
                "name",
                nargs="?",
                default="demo",
                metavar="scenario",
                help="a TOML file or a bundled name, such as demo",
            )
        add("--set", action="append", default=[], metavar="KEY=VALUE", help="override a key; may be repeated")
        if name in ("run", "plan", "study"):
            add("--out", type=Path, metavar="DIR", help="the result folder (default: results/NAME)")
            add("--force", action="store_true", help="replace a result that is already there")
        add("--quiet", action="store_true", help="show no progress")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name that the terminal cannot show must not cost the summary
        sys.stdout.reconfigure(errors="backslashreplace")
    options = _parser().parse_args(arguments)
    try:
        print(_perform(options), flush=True)
    except InputError as error:
        count = len(error.faults)
        print(f"dercosim: {count} problem{'s' * (count > 1)} with the input\n{error}", file=sys.stderr)
        return 2
    except BrokenPipeError:  # a reader such as head has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (OSError, MemoryError, ModuleNotFoundError) as error:
        print(f"dercosim: {str(error) or 'out of memory'}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("dercosim: interrupted; no result was written", file=sys.stderr)
        return 1
    return 0


def _perform(options: argparse.Namespace) -> str:
    if options.command in ("run", "plan") and not options.quiet:
        print("Reading the scenario. The first run after installing also compiles the solvers.", file=sys.stderr)
    # The solvers take seconds to import, which --help should not wait for.
    from dercosim.scenarios.document import parse_setting

    settings = dict(map(parse_setting, options.set))
    if options.command == "inspect":
        return _inspect(options, settings)
    from dercosim import api
    from dercosim.scenarios.studies.catalogue import STUDIES

    if options.command == "init":
        files = {option: getattr(options, option) for option in _STARTER_FILES}
        file = api.init(options.name, **files, settings=settings, force=options.force)
        return printable(
            f"Wrote {file}. See how its files are read with `dercosim check`, and run it with `dercosim run`."
        )
    if options.command == "report":
        return printable(f"Wrote {api.report(options.name)}")
    if options.name is None:
        return "\n".join(f"{name:<21}{study.__doc__}" for name, study in STUDIES.items())
    if options.command == "check":
        notes = api.check(options.name, settings=settings, show=lambda text: print(f"{text}\n"))
        return "\n".join(map(printable, [f"{options.name} is valid.", *(f"Note: {note}." for note in notes)]))
    file = Path(options.name)
    out = options.out or Path("results", file.resolve().parent.name if file.stem == "scenario" else file.stem)
    if options.command == "study":
        return f"{api.study(options.name, out, settings=settings, force=options.force)}\nWritten to {out}"
    command = api.run if options.command == "run" else api.plan
    result = command(options.name, out, settings=settings, force=options.force, progress=not options.quiet)
    return f"{result}\nWritten to {out}; open its report.html"


def _inspect(options: argparse.Namespace, settings: dict[str, Any]) -> str:
    from dercosim.scenarios.inspection import inspect

    found = inspect(options.name, column=options.column, zone=options.zone, unit=options.unit, settings=settings)
    if not options.csv:
        return str(found)
    if not options.quiet:
        print(found, file=sys.stderr)
    return found.table.to_csv(index=False, date_format="%Y-%m-%dT%H:%M:%SZ", float_format="%.12g", lineterminator="\n")[
        :-1
    ]
