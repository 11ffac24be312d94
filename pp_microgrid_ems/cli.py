"""The `pp-ems` command."""

from __future__ import annotations

import argparse
import io
import sys
import tempfile
import tomllib
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pp_microgrid_ems as ems

from .data.errors import InputError, InputWarning, warn
from .data.summary import summary_lines
from .inputs.cases import bundled_cases, case_folder, find_file, load_forecast

if TYPE_CHECKING:
    from .simulation.loop import Loop

_BAD_INPUT = 2
_INTERRUPTED = 130
_REPORT = "report.html"
_MOST_MESSAGES = 5


def main(arguments: Sequence[str] | None = None) -> int:
    with _any_text_printable(), warnings.catch_warnings():
        options = _parser().parse_args(arguments)
        warnings.simplefilter("default", InputWarning)
        warnings.showwarning = _print_warning
        try:
            return int(options.command(options))
        except InputError as error:
            print(error, file=sys.stderr)
            return _BAD_INPUT
        except OSError as error:
            print(f"{error}. Finished steps that were saved are kept.", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            return _INTERRUPTED


@contextmanager
def _any_text_printable() -> Iterator[None]:
    """A letter that the console's code page lacks is printed as its escape code."""
    streams = [stream for stream in (sys.stdout, sys.stderr) if isinstance(stream, io.TextIOWrapper)]
    handlers = [stream.errors for stream in streams]
    for stream in streams:
        stream.reconfigure(errors="backslashreplace")
    try:
        yield
    finally:
        for stream, errors in zip(streams, handlers, strict=True):
            stream.reconfigure(errors=errors)


def _print_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="pp-ems", description="Operate a pandapower microgrid at least cost."
    )
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    run = commands.add_parser("run", help="run a case, print its summary and write report.html")
    compare = commands.add_parser("compare", help="run a case under the rules and the EMS, or other settings")
    check = commands.add_parser("check", help="list what is wrong with a case")
    step = commands.add_parser("step", help="run a real site: measurements in, set-points out, as JSON lines")
    for command in (run, compare, check, step):
        command.add_argument(
            "case", metavar="CASE", help="a bundled case's name, or a folder with net.json and profiles.csv"
        )
        command.add_argument("--tz", metavar="ZONE", help='the time zone of the profiles, as "Europe/Berlin"')
        command.add_argument(
            "--dayfirst", action=argparse.BooleanOptionalAction, help="how to read 03/04/2024"
        )
        command.add_argument(
            "--set",
            metavar="KEY=VALUE",
            action="append",
            default=[],
            help="change a setting; may be repeated",
        )
    for command in (run, compare, check):
        command.add_argument(
            "--forecast",
            metavar="FILE",
            help='a file, "learnt" or "persistence", in place of the case\'s forecast.csv',
        )
        command.add_argument("--start", metavar="T", help='the first step, as "2016-05-10 06:00"')
        command.add_argument("--end", metavar="T", help="stop before this time")
    step.add_argument("--state", metavar="DIR", type=Path, required=True, help="the site's own folder")
    step.set_defaults(command=_step)
    run.add_argument("--out", metavar="DIR", type=Path, help="save each finished step in this folder")
    taken = run.add_mutually_exclusive_group()
    taken.add_argument("--force", action="store_true", help="replace a result that is already in DIR")
    taken.add_argument("--resume", action="store_true", help="go on with the run in DIR")
    compare.add_argument(
        "--vary",
        metavar="KEY=A,B",
        action="append",
        default=[],
        help="the settings to compare; by default, strategy",
    )
    report = commands.add_parser("report", help="write report.html for a saved run or a live site")
    report.add_argument(
        "folder", metavar="DIR", type=Path, help="what run --out, step --state or Result.save wrote"
    )
    feeder = commands.add_parser("import", help="write a case from an OpenDSS circuit")
    feeder.add_argument("script", metavar="MASTER.dss", type=Path, help="the script that defines the circuit")
    feeder.add_argument("folder", metavar="CASE", type=Path, help="the folder to write")
    feeder.add_argument(
        "--force", action="store_true", help="replace the net and the profiles of a case there"
    )
    feeder.set_defaults(command=_import)
    report.set_defaults(command=_report)
    compare.set_defaults(command=_compare)
    run.set_defaults(command=_run)
    check.set_defaults(command=_check)
    commands.add_parser("cases", help="list the bundled cases").set_defaults(command=_cases)
    return parser


def _loop(
    options: argparse.Namespace, inputs: tuple[Any, Any], folder: Path | None = None, resumes: bool = False
) -> Loop:
    """`check` and `run` both begin with this, and so refuse the same."""
    from .simulation.loop import Loop
    from .simulation.study import Study

    (net, profiles, settings), forecast = inputs
    keys = _changed(settings.model_dump(), dict(map(_setting, options.set)))
    study = Study(net, profiles, ems.Settings(**keys), forecast)
    return Loop(study, options.start, options.end, folder, resumes)


def _run(options: argparse.Namespace) -> int:
    resumes = _prepare_out_folder(options)
    loop = _loop(options, _case_and_forecast(options), options.out, resumes)
    status = 0
    try:
        loop.run(progress=True)
    except KeyboardInterrupt:
        if not loop.done:
            raise
        status = _INTERRUPTED
    result = loop.finish()
    _print_summary(result)
    if options.out:
        hint = " Add --resume to go on." if status == _INTERRUPTED else ""
        print(f"Saved in {options.out}.{hint}")
    try:
        _write_report(result, options.out or Path())
    except (InputError, OSError) as error:
        print(f"warning: there is no report. {error}", file=sys.stderr)
    return status


def _step(options: argparse.Namespace) -> int:
    from .live.json_lines import serve
    from .live.site_controller import SiteController

    net, history, settings = ems.load_case(options.case, options.tz, dayfirst=options.dayfirst)
    keys = _changed(settings.model_dump(), dict(map(_setting, options.set)))
    if file := find_file(case_folder(options.case), "forecast"):
        warn(f'{file} has no effect on a live site. Send a "forecast" with each line.')
    serve(SiteController(net, keys, history, options.state, None), sys.stdin.buffer, sys.stdout)
    return 0


def _report(options: argparse.Namespace) -> int:
    _write_report(ems.load_result(options.folder), options.folder)
    return 0


def _write_report(result: Any, folder: Path) -> None:
    from .report.page import is_a_report

    file = folder / _REPORT
    if file.exists() and not is_a_report(file):
        raise InputError(f"{file} is not a report of pp-ems, and is left as it is. Move it away.")
    result.report(file)
    print(f"Open {file} for the report.")


def _compare(options: argparse.Namespace) -> int:
    changes = dict(map(_setting, options.set))
    varied = dict(map(_variation, options.vary))
    if len(varied) < len(options.vary):
        raise InputError("--vary: a key stands twice. Give all its values at once, as KEY=A,B.")
    (net, profiles, settings), forecast = _case_and_forecast(options)
    keys = _changed(settings.model_dump(), changes)
    variants = _variants(keys, varied) if varied else keys
    table = ems.compare(net, profiles, variants, start=options.start, end=options.end, forecast=forecast)
    # Adding 0 turns -0.0 into 0.0.
    print(table.T.to_string(float_format=lambda value: f"{round(value, 9) + 0:,.6g}"))
    return 0


def _variants(keys: dict[str, Any], varied: dict[str, list[Any]]) -> dict[str, dict[str, Any]]:
    """The settings for each combination of the varied values, by its label."""
    variants = {}
    for values in product(*varied.values()):
        changes = dict(zip(varied, values, strict=True))
        label = ", ".join(f"{key}={value}" for key, value in changes.items())
        variants[label] = _changed(dict(keys), changes)
    return variants


def _variation(text: str) -> tuple[str, list[Any]]:
    key, equals, values = text.partition("=")
    if not equals or not values.strip():
        raise InputError(f"--vary {text}: there are no values. Write it as KEY=A,B.")
    listed = _value(f"[{values}]")
    if not isinstance(listed, list):
        # Words without quotes are not a TOML list.
        listed = [_value(value) for value in values.split(",")]
    return key.strip(), listed


def _print_summary(result: Any) -> None:
    steps = result.steps
    for label, text in summary_lines(steps, result.summary):
        print(f"{label:<27}{text}")
    with_message = steps[steps["message"] != ""]
    for stamp, step in with_message.head(_MOST_MESSAGES).iterrows():
        print(f"{stamp:%Y-%m-%d %H:%M} {step['status']}: {step['message']}.")
    if len(with_message) > _MOST_MESSAGES:
        print(f"{len(with_message) - _MOST_MESSAGES} more steps have a message; the report lists them all.")


def _prepare_out_folder(options: argparse.Namespace) -> bool:
    """Check before the run that its result can be saved. Returns whether to resume."""
    from .data.result_files import has_state, holds_a_run, refuse_live

    folder = options.out
    if folder is None:
        if options.resume:
            raise InputError("--resume: no folder is named. Add --out DIR.")
        return False
    refuse_live(folder)
    resumes = options.resume and has_state(folder)
    if holds_a_run(folder) and not options.force and not resumes:
        go_on = "add --resume to go on with it, " if has_state(folder) else ""
        raise InputError(
            f"{folder} already holds a result. Give another folder, {go_on}or add --force to replace it."
        )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(
            f"--out: cannot write in {folder} ({error.strerror}). Give another folder."
        ) from None
    return bool(resumes)


def _changed(keys: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """`section.key` reaches into a section, and "none" clears a setting."""
    for name, value in changes.items():
        section, dot, key = name.partition(".")
        if isinstance(value, str) and value.lower() == "none":
            value = None
        if not dot:
            keys[name] = value
        elif isinstance(keys.get(section), dict):
            keys[section] = keys[section] | {key: value}
        else:
            keys[section] = {key: value}
    return keys


def _setting(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not equals:
        raise InputError(f'--set {text}: there is no "=". Write it as KEY=VALUE.')
    return key.strip(), _value(value)


def _value(text: str) -> Any:
    """The text read as a TOML value, or else the text itself."""
    text = text.strip()
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text


def _case_and_forecast(options: argparse.Namespace) -> tuple[Any, Any]:
    case = ems.load_case(options.case, options.tz, dayfirst=options.dayfirst)
    if options.forecast in ("learnt", "persistence"):
        return case, options.forecast
    file = options.forecast or find_file(case_folder(options.case), "forecast")
    if file is None:
        return case, None
    return case, load_forecast(case_folder(options.case), Path(file), options.tz, options.dayfirst)


def _check(options: argparse.Namespace) -> int:
    inputs = _case_and_forecast(options)
    try:
        _loop(options, inputs).try_plans()
    except InputError as error:
        print("\n".join(error.findings))
        return _BAD_INPUT
    print("Nothing to mend.")
    return 0


def _import(options: argparse.Namespace) -> int:
    from .plugin.opendss.case import write_case

    folder = options.folder
    if not options.force and (find_file(folder, "net") or find_file(folder, "profiles")):
        raise InputError(f"{folder} already holds a case. Give another folder, or add --force to replace it.")
    net = ems.from_opendss(options.script)
    write_case(net, folder)
    print(f"Wrote {len(net.bus):,} buses to {folder}. Add units and prices to it, and then run it.")
    return 0


def _cases(options: argparse.Namespace) -> int:
    for name, folder in bundled_cases().items():
        readme = (folder / "README.md").read_text("utf-8")
        title = readme.splitlines()[0].lstrip("# ")
        print(f"{name:<22}{title}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
