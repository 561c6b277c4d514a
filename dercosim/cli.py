"""The command line. Its exit status is 0 when done, 2 for bad input and 1 for anything else.

Each command has one function that adds its arguments, and one that performs it and returns the exit status. The latter
import what they need themselves, because the solvers take seconds to import and --help should not wait for them.
"""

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

Parser = argparse.ArgumentParser
Options = argparse.Namespace


def main(arguments: Sequence[str] | None = None) -> int:
    """Perform the command in `arguments`, or else the one that started the process, and return its exit status."""
    _set_encodings()
    options = _parser().parse_args(arguments)
    if options.command in ("run", "plan") and not options.quiet:
        print("Reading the scenario. The first run after installing also compiles the solvers.", file=sys.stderr)
    owns_process = arguments is None
    will_simulate = hasattr(options, "out")
    try:
        if owns_process and will_simulate:
            _tune_garbage_collector()
        status: int = options.perform(options)
        print(end="", flush=True)  # here, where a closed pipe or a full disk is still caught
    except InputError as error:
        count = len(error.faults)
        problems = "problems" if count > 1 else "problem"
        print(f"dercosim: {count} {problems} with the input\n{error}", file=sys.stderr)
        return 2
    except BrokenPipeError:  # a reader such as head has seen enough
        null_device = os.open(os.devnull, os.O_WRONLY)
        os.dup2(null_device, sys.stdout.fileno())
        return 0
    except (OSError, MemoryError, ModuleNotFoundError) as error:
        return _report_failure(str(error) or "out of memory", options)
    except RuntimeError as error:
        if type(error).__name__ != "PluginError":  # importing it would slow --help down
            raise
        return _report_failure(str(error), options)
    except KeyboardInterrupt:
        return _report_failure("interrupted", options)
    return status


def _parser() -> Parser:
    """Return the parser of all commands. The options that it parses hold the command's function as `perform`."""
    parser = Parser(prog="dercosim", description=dercosim.__doc__)
    parser.add_argument("--version", action="version", version=f"dercosim {dercosim.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def add_command(
        name: str, purpose: str, add_arguments: Callable[[Parser], None], perform: Callable[[Options], int]
    ) -> None:
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        add_arguments(command)
        command.set_defaults(perform=perform)

    add_command("run", "simulate the closed loop", _add_run_arguments, _run)
    add_command("plan", "coordinate one horizon once, and play it on the plants", _add_plan_arguments, _plan)
    add_command("compare", "run a scenario under several coordinators", _add_compare_arguments, _compare)
    add_command("sweep", "run a scenario for every combination of some keys' values", _add_sweep_arguments, _sweep)
    add_command("scale", "time a plan over sizes, workers, coordinators and solvers", _add_scale_arguments, _scale)
    add_command("study", "run a bundled experiment; without a name, list them", _add_study_arguments, _study)
    add_command(
        "check",
        "read a scenario and its files, say how each was read, and report every fault",
        _add_check_arguments,
        _check,
    )
    add_command("inspect", "say how a series or feeder file is read", _add_inspect_arguments, _inspect)
    add_command(
        "init", "write a commented scenario, from your own feeder and files if given", _add_init_arguments, _init
    )
    add_command("schema", "print the scenario's keys as a JSON Schema, for editors", _add_schema_arguments, _schema)
    add_command("report", "write a result folder's report.html again", _add_report_arguments, _report)
    return parser


# The commands


def _add_run_arguments(parser: Parser) -> None:
    _add_scenario(parser)
    _add_set(parser)
    _add_out_and_force(parser)
    _add_resume(parser)
    _add_quiet(parser)


def _run(options: Options) -> int:
    return _simulate(options, once=False, resume=options.resume)


def _add_plan_arguments(parser: Parser) -> None:
    _add_scenario(parser)
    _add_set(parser)
    _add_out_and_force(parser)
    _add_quiet(parser)


def _plan(options: Options) -> int:
    return _simulate(options, once=True, resume=False)


def _add_compare_arguments(parser: Parser) -> None:
    _add_scenario(parser)
    _add_set(parser)
    _add_out_and_force(parser)
    _add_resume(parser)
    _add_coordinators(parser, default="all but central")
    _add_seeds_and_once(parser)
    _add_quiet(parser)


def _compare(options: Options) -> int:
    keywords = _experiment_keywords(options, "coordinators", "seeds", "once", "resume")
    from dercosim.api import compare

    comparison = compare(options.name, **keywords)
    _print_result(comparison, options.out)
    return 1 if comparison.summary["failed"] > 0 else 0


def _add_sweep_arguments(parser: Parser) -> None:
    _add_scenario(parser)
    _add_set(parser)
    _add_out_and_force(parser)
    _add_resume(parser)
    parser.add_argument("--vary", action="append", metavar="KEY=A,B", help="a key and its values; may be repeated")
    _add_seeds_and_once(parser)
    _add_quiet(parser)


def _sweep(options: Options) -> int:
    keywords = _experiment_keywords(options, "seeds", "once", "resume")
    from dercosim.api import sweep
    from dercosim.scenarios.loading.document import parse_values

    if options.vary is not None:
        keywords["vary"] = dict(map(parse_values, options.vary))
    comparison = sweep(options.name, **keywords)
    _print_result(comparison, options.out)
    return 1 if comparison.summary["failed"] > 0 else 0


def _add_scale_arguments(parser: Parser) -> None:
    """Add the scenario, and the lists of copies, workers, coordinators and solvers whose combinations are timed."""
    _add_scenario(parser)
    _add_set(parser)
    _add_out_and_force(parser)
    _add_coordinators(parser, default="admm")
    parser.add_argument("--copies", type=numbers, metavar="A,B", help="of the scenario's grid (default: 8,16,32)")
    parser.add_argument("--workers", type=numbers, metavar="A,B", help="(default: 1,2)")
    parser.add_argument("--solvers", type=words, metavar="A,B", help="of kernel, clarabel and osqp (default: kernel)")
    parser.add_argument("--cap-s", type=float, metavar="S", help="after which a plan is stopped (default: 600)")
    _add_quiet(parser)


def _scale(options: Options) -> int:
    keywords = _experiment_keywords(options, "copies", "workers", "coordinators", "solvers", "cap_s")
    from dercosim.api import scale

    scaling = scale(options.name, **keywords)
    _print_result(scaling, options.out)
    return 1 if scaling.summary["failed"] > 0 else 0


def _add_study_arguments(parser: Parser) -> None:
    parser.add_argument("name", nargs="?")
    _add_set(parser)
    _add_out_and_force(parser)
    _add_quiet(parser)


def _study(options: Options) -> int:
    """Run the study that is named, or list the studies if none is."""
    settings = _settings(options)
    from dercosim import api

    if options.name is None:
        print("\n".join(f"{name:<21}{study.__doc__}" for name, study in api.STUDIES.items()))
        return 0
    _fill_in_out(options)
    result = api.study(options.name, options.out, settings=settings, force=options.force)
    print(f"{result}\nWritten to {options.out}")
    return 0


def _add_check_arguments(parser: Parser) -> None:
    _add_scenario(parser)
    _add_set(parser)
    _add_quiet(parser)


def _check(options: Options) -> int:
    settings = _settings(options)
    from dercosim.api import check

    notes = check(options.name, settings=settings, show=lambda text: print(f"{text}\n"))
    lines = [f"{options.name} is valid."]
    lines += [f"Note: {note}." for note in notes]
    print("\n".join(map(printable, lines)))
    return 0


def _add_inspect_arguments(parser: Parser) -> None:
    """Add the file, and the options that say what the file itself may leave open."""
    parser.add_argument(
        "name", metavar="file", help="a file, a folder, a pattern in quotes, simbench:CODE or pandapower:NAME"
    )
    parser.add_argument("--column", help="which series, if the file holds several")
    parser.add_argument("--zone", help="of stamps without an offset, such as Europe/Madrid or UTC+1")
    parser.add_argument("--unit", help="such as kW, kWh or EUR/MWh, if the file does not say")
    parser.add_argument("--csv", action="store_true", help="print time,value (UTC; kW, or price per MWh), or bus,vm_pu")
    _add_set(parser)
    _add_quiet(parser)


def _inspect(options: Options) -> int:
    """Print how a file is read. With --csv that goes to the error stream, and the file's table to the output."""
    settings = _settings(options)
    from dercosim.tools.inspection import inspect

    inspection = inspect(options.name, column=options.column, zone=options.zone, unit=options.unit, settings=settings)
    if not options.csv:
        print(inspection)
        return 0
    if not options.quiet:
        print(inspection, file=sys.stderr)
    csv = inspection.table.to_csv(
        index=False, date_format="%Y-%m-%dT%H:%M:%SZ", float_format="%.12g", lineterminator="\n"
    )
    print(csv.removesuffix("\n"))
    return 0


def _add_init_arguments(parser: Parser) -> None:
    """Add the file to write, and the user's own files that the scenario is to name."""
    parser.add_argument(
        "name", nargs="?", default="scenario.toml", metavar="file", help="to write (default: scenario.toml)"
    )
    parser.add_argument("--feeder", metavar="FILE", help="becomes grid.source")
    parser.add_argument("--prices", metavar="FILE", help="becomes market.day_ahead")
    parser.add_argument("--load", metavar="FILE", help="becomes prosumers.home.load")
    parser.add_argument("--pv", metavar="FILE", help="becomes prosumers.home.pv.power")
    parser.add_argument("--force", action="store_true", help="replace a file that is already there")
    _add_set(parser)
    _add_quiet(parser)


def _init(options: Options) -> int:
    """Write a starter scenario, and say what to do with it next."""
    settings = _settings(options)
    from dercosim.api import init

    file = init(
        options.name,
        feeder=options.feeder,
        prices=options.prices,
        load=options.load,
        pv=options.pv,
        settings=settings,
        force=options.force,
    )
    print(printable(f"Wrote {file}. See how its files are read with `dercosim check`, and run it with `dercosim run`."))
    return 0


def _add_schema_arguments(parser: Parser) -> None:
    parser.add_argument("--markdown", action="store_true", help="print them as the manual's reference instead")


def _schema(options: Options) -> int:
    from dercosim.tools.schema import json_schema, markdown

    if options.markdown:
        print(markdown())
    else:
        print(json.dumps(json_schema(), ensure_ascii=False))
    return 0


def _add_report_arguments(parser: Parser) -> None:
    parser.add_argument("name", metavar="folder")


def _report(options: Options) -> int:
    from dercosim.api import report

    file = report(options.name)
    print(printable(f"Wrote {file}"))
    return 0


# Arguments that several commands have


def _add_scenario(parser: Parser) -> None:
    parser.add_argument(
        "name", nargs="?", default="demo", metavar="scenario", help="a TOML file or a bundled name, such as demo"
    )


def _add_set(parser: Parser) -> None:
    parser.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="override a key; may be repeated"
    )


def _add_out_and_force(parser: Parser) -> None:
    parser.add_argument("--out", type=Path, metavar="DIR", help="the result folder (default: results/NAME)")
    parser.add_argument("--force", action="store_true", help="replace a result that is already there")


def _add_resume(parser: Parser) -> None:
    parser.add_argument("--resume", action="store_true", help="go on with what was broken off in that folder")


def _add_coordinators(parser: Parser, default: str) -> None:
    parser.add_argument(
        "--coordinators", type=words, metavar="A,B", help=f"kinds, or module:Class (default: {default})"
    )


def _add_seeds_and_once(parser: Parser) -> None:
    parser.add_argument(
        "--seeds", type=seeds, metavar="N", help="how many, from the scenario's own on; or a list such as 3,5,8"
    )
    parser.add_argument("--once", action="store_true", help="plan one horizon in place of the closed loop")


def _add_quiet(parser: Parser) -> None:
    parser.add_argument("--quiet", action="store_true", help="show no progress")


# The types of arguments. Users see these functions' names, as in "invalid numbers value".


def words(text: str) -> list[str]:
    """Return the items of a list such as "a,b" or "[a, b]"."""
    items = text.strip("[]").split(",")
    return [item.strip() for item in items if item.strip()]


def numbers(text: str) -> list[int]:
    """Return the whole numbers of a list such as "1,2"."""
    return [int(word) for word in words(text)]


def seeds(text: str) -> int | list[int]:
    """Return a number of seeds, or the seeds themselves if the text is a list."""
    if text.isdecimal():
        return int(text)
    return numbers(text)


# Steps that several commands take


def _settings(options: Options) -> dict[str, Any]:
    """Return the values of --set, by dotted key."""
    from dercosim.scenarios.loading.document import parse_setting

    return dict(map(parse_setting, options.set))


def _fill_in_out(options: Options, suffix: str = "") -> None:
    """Give --out its default if it was left out. That is kept in `options`, so that a failure can name the folder."""
    file = Path(options.name)
    name = file.resolve().parent.name if file.stem == "scenario" else file.stem
    if options.out is None:
        options.out = Path("results", name + suffix)


def _simulate(options: Options, *, once: bool, resume: bool) -> int:
    """Run or plan a scenario into its result folder, and print its summary."""
    settings = _settings(options)
    from dercosim import api
    from dercosim.results.text import describe
    from dercosim.storage.folder import read_summary

    _fill_in_out(options)
    with api.executed(
        options.name, options.out, settings, once=once, force=options.force, resume=resume, progress=not options.quiet
    ):
        summary = read_summary(options.out)
    _print_result(describe(summary), options.out)
    return 0


def _experiment_keywords(options: Options, *names: str) -> dict[str, Any]:
    """Return the keyword arguments of an experiment's Python function: those that all have, and the options `names`.

    An option that is left out takes the default of the Python function.
    """
    settings = _settings(options)
    _fill_in_out(options, suffix=f"-{options.command}")
    keywords = {"out": options.out, "settings": settings, "force": options.force, "progress": not options.quiet}
    for name in names:
        value = getattr(options, name)
        if value is not None:
            keywords[name] = value
    return keywords


def _print_result(result: object, folder: Path) -> None:
    print(f"{result}\nWritten to {folder}; open its report.html")


# The process


def _set_encodings() -> None:
    """Give a file or a pipe UTF-8 under any code page, and a terminal escapes for what it cannot show."""
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            encoding = stream.encoding if stream.isatty() else "utf-8"
            stream.reconfigure(encoding=encoding, errors="backslashreplace")


def _tune_garbage_collector() -> None:
    """Import the libraries, and exempt their objects from garbage collection.

    By default a tenth of a short run goes on searching those objects for garbage, much of it at exit.
    """
    gc.set_threshold(20_000, 20, 20)
    importlib.import_module("dercosim.api")
    gc.freeze()


def _report_failure(reason: str, options: Options) -> int:
    """Print why the command stopped and, if it can be resumed, how. Return the exit status."""
    message = f"dercosim: {reason}"
    if _can_resume(options):
        message += f"\nWhat was done is in {options.out}; add --resume to go on."
    print(message, file=sys.stderr)
    return 1


def _can_resume(options: Options) -> bool:
    """Return whether the command has --resume, and its folder holds a checkpoint or a sweep's runs."""
    if not hasattr(options, "resume") or options.out is None:
        return False
    return any((options.out / name).exists() for name in ("checkpoint.npz", "runs"))
