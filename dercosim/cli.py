"""The command line. Exit status: 0 done, 2 bad input, 1 anything else."""

import argparse
import gc
import importlib
import io
import json
import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import dercosim
from dercosim.scenarios.loading.errors import InputError, printable

_COMMANDS = {
    "run": "simulate the closed loop",
    "plan": "coordinate one horizon once, and play it on the plants",
    "compare": "run a scenario under several coordinators",
    "sweep": "run a scenario for every combination of some keys' values",
    "scale": "time a plan over sizes, workers, coordinators and solvers",
    "study": "run a bundled experiment; without a name, list them",
    "check": "read a scenario and its files, say how each was read, and report every fault",
    "inspect": "say how a series or feeder file is read",
    "init": "write a commented scenario, from your own feeder and files if given",
    "schema": "print the scenario's keys as a JSON Schema, for editors",
    "report": "write a result folder's report.html again",
}
_EXPERIMENTS = {  # with their own options
    "compare": ("coordinators", "seeds", "once", "resume"),
    "sweep": ("vary", "seeds", "once", "resume"),
    "scale": ("copies", "workers", "coordinators", "solvers", "cap_s"),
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
        elif name == "schema":
            add("--markdown", action="store_true", help="print them as the manual's reference instead")
            continue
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
        if name in ("run", "plan", "study", "compare", "sweep", "scale"):
            add("--out", type=Path, metavar="DIR", help="the result folder (default: results/NAME)")
            add("--force", action="store_true", help="replace a result that is already there")
        if name in ("run", "compare", "sweep"):
            add("--resume", action="store_true", help="go on with what was broken off in that folder")
        _add_experiment(name, add)
        add("--quiet", action="store_true", help="show no progress")
    return parser


def _add_experiment(name: str, add: Callable[..., object]) -> None:
    """An option that is left out takes the default of the Python function."""

    def words(text: str) -> list[str]:
        return [word.strip() for word in text.strip("[]").split(",") if word.strip()]

    def numbers(text: str) -> list[int]:
        return list(map(int, words(text)))

    def seeds(text: str) -> int | list[int]:
        return int(text) if text.isdecimal() else numbers(text)

    if name in ("compare", "scale"):
        usual = "all but central" if name == "compare" else "admm"
        add("--coordinators", type=words, metavar="A,B", help=f"kinds, or module:Class (default: {usual})")
    if name == "sweep":
        add("--vary", action="append", metavar="KEY=A,B", help="a key and its values; may be repeated")
    if name in ("compare", "sweep"):
        add("--seeds", type=seeds, metavar="N", help="how many, from the scenario's own on; or a list such as 3,5,8")
        add("--once", action="store_true", help="plan one horizon in place of the closed loop")
    if name == "scale":
        add("--copies", type=numbers, metavar="A,B", help="of the scenario's grid (default: 8,16,32)")
        add("--workers", type=numbers, metavar="A,B", help="(default: 1,2)")
        add("--solvers", type=words, metavar="A,B", help="of kernel, clarabel and osqp (default: kernel)")
        add("--cap-s", type=float, metavar="S", help="after which a plan is stopped (default: 600)")


def main(arguments: Sequence[str] | None = None) -> int:
    _set_encodings()
    options = _parser().parse_args(arguments)
    if options.command in ("run", "plan") and not options.quiet:
        print("Reading the scenario. The first run after installing also compiles the solvers.", file=sys.stderr)
    try:
        if arguments is None and hasattr(options, "out"):  # the process is ours, and it will simulate
            _spare_the_collector()
        print(_perform(options), flush=True)
        return int(getattr(options, "failed", 0) > 0)
    except InputError as error:
        count = len(error.faults)
        print(f"dercosim: {count} problem{'s' * (count > 1)} with the input\n{error}", file=sys.stderr)
        return 2
    except BrokenPipeError:  # a reader such as head has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (OSError, MemoryError, ModuleNotFoundError) as error:
        return _stopped(str(error) or "out of memory", options)
    except RuntimeError as error:
        if type(error).__name__ != "PluginError":  # importing it would slow --help down
            raise
        return _stopped(str(error), options)
    except KeyboardInterrupt:
        return _stopped("interrupted", options)
    return 0


def _set_encodings() -> None:
    """A file or a pipe gets UTF-8 under any code page. A terminal gets escapes for what it cannot show."""
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            encoding = stream.encoding if stream.isatty() else "utf-8"
            stream.reconfigure(encoding=encoding, errors="backslashreplace")


def _spare_the_collector() -> None:
    """By default a tenth of a short run goes on searching the libraries' objects for garbage, much of it at exit."""
    gc.set_threshold(20_000, 20, 20)
    importlib.import_module("dercosim.api")
    gc.freeze()


def _stopped(reason: str, options: argparse.Namespace) -> int:
    out = getattr(options, "out", None)
    can_resume = (
        out and hasattr(options, "resume") and any((out / name).exists() for name in ("checkpoint.npz", "runs"))
    )
    print(
        f"dercosim: {reason}" + f"\nWhat was done is in {out}; add --resume to go on." * bool(can_resume),
        file=sys.stderr,
    )
    return 1


def _perform(options: argparse.Namespace) -> str:
    # The solvers take seconds to import, which --help should not wait for.
    if options.command == "schema":
        from dercosim.tools.schema import json_schema, markdown

        return markdown() if options.markdown else json.dumps(json_schema(), ensure_ascii=False)
    from dercosim.scenarios.loading.document import parse_setting, parse_values

    settings = dict(map(parse_setting, options.set))
    if options.command == "inspect":
        return _inspect(options, settings)
    from dercosim import api
    from dercosim.results.text import describe
    from dercosim.storage.folder import read_summary

    if options.command == "init":
        files = {option: getattr(options, option) for option in _STARTER_FILES}
        file = api.init(options.name, **files, settings=settings, force=options.force)
        return printable(
            f"Wrote {file}. See how its files are read with `dercosim check`, and run it with `dercosim run`."
        )
    if options.command == "report":
        return printable(f"Wrote {api.report(options.name)}")
    if options.name is None:
        return "\n".join(f"{name:<21}{study.__doc__}" for name, study in api.STUDIES.items())
    if options.command == "check":
        notes = api.check(options.name, settings=settings, show=lambda text: print(f"{text}\n"))
        return "\n".join(map(printable, [f"{options.name} is valid.", *(f"Note: {note}." for note in notes)]))
    file = Path(options.name)
    name = file.resolve().parent.name if file.stem == "scenario" else file.stem
    out = options.out = options.out or Path("results", name + f"-{options.command}" * (options.command in _EXPERIMENTS))
    if options.command == "study":
        return f"{api.study(options.name, out, settings=settings, force=options.force)}\nWritten to {out}"
    common = {"force": options.force, "progress": not options.quiet}
    if options.command in _EXPERIMENTS:
        given = {key: value for key in _EXPERIMENTS[options.command] if (value := getattr(options, key)) is not None}
        if "vary" in given:
            given["vary"] = dict(map(parse_values, given["vary"]))
        found = getattr(api, options.command)(options.name, out, settings=settings, **common, **given)
        options.failed, text = found.summary["failed"], str(found)
    else:
        once = options.command == "plan"
        resume = getattr(options, "resume", False)
        with api.executed(options.name, out, settings, once=once, resume=resume, **common):
            text = describe(read_summary(out))
    return f"{text}\nWritten to {out}; open its report.html"


def _inspect(options: argparse.Namespace, settings: dict[str, Any]) -> str:
    from dercosim.tools.inspection import inspect

    found = inspect(options.name, column=options.column, zone=options.zone, unit=options.unit, settings=settings)
    if not options.csv:
        return str(found)
    if not options.quiet:
        print(found, file=sys.stderr)
    text = found.table.to_csv(index=False, date_format="%Y-%m-%dT%H:%M:%SZ", float_format="%.12g", lineterminator="\n")
    return text.removesuffix("\n")
