"""Runs a .dss script in an engine of its own, without the commands that write files or start programs."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ...data.errors import InputError
from ...data.limits import refuse_unless_plain
from ...inputs.profiles.sheets import decode
from .variables import Variables, built_in_variable

Engine = Any
# A parameter's name, which is empty if it is given by position, and its value.
_Parameter = tuple[str, str]

_words = str.split
_EDITS = "new", "edit", "batchedit"
_GOES_ON = "more", "m", "~"
_HARMLESS = _words("""
    select enable disable open close clear clearall calcvoltagebases setkvbase setloadandgenkv buscoords
    latlongcoords setbusxy interpolate rotate allocateloads buildy makebuslist reprocessbuses init reset
    remove rephase reconductor
""")
_OUTPUT_ONLY = _words("""
    show export plot save dump summary visualize help about panel fileedit formedit totals voltages
    puvoltages currents powers seqvoltages seqcurrents seqpowers losses phaselosses cktlosses ? // get
    closedi addbusmarker clearbusmarkers di_plot comparecases yearlycurves top nodediff nodelist
    varvalues varnames classes userclasses exportoverloads exportvviolations relcalc sample wait
    giscoords uuids guids zsc zsc10 ysc
""")
# All but "mode" write files or open windows. The import solves one snapshot, whatever the mode.
_DROPPED_OPTIONS = _words("""
    mode datapath demandinterval diverbose overloadreport voltexceptionreport tracecontrol recorder
    querylog editor showexport showreports registryupdate parallel
""")
_LOADS_A_LIBRARY = "usermodel", "shaftmodel", "dynadll"
# For these classes, "action" saves to a file.
_SAVES = "loadshape", "tshape", "priceshape", "monitor", "energymeter", "fmonitor"
_QUOTES = '""', "()", "[]", "{}", "''"
_DEEPEST_REDIRECT = 50
# The parser that OpenDSS lends out crashes on an "@", so it is shown this in its place.
_MASKED_AT = "\x01"


@contextmanager
def new_engine() -> Iterator[Engine]:
    """The user's own OpenDSS circuits, and the working folder, stay as they are."""
    try:
        import opendssdirect
    except ImportError:
        raise InputError(
            'from_opendss needs OpenDSS. Install it with: pip install "pp-microgrid-ems[opendss]"'
        ) from None
    # These switches are shared by all engines of the process.
    basic = opendssdirect.dss.Basic
    switches = basic.AllowChangeDir, basic.AllowEditor, basic.AllowDOScmd
    before = [switch() for switch in switches]
    for switch in switches:
        switch(False)
    try:
        yield opendssdirect.dss.NewContext()
    finally:
        for switch, value in zip(switches, before, strict=True):
            switch(value)


class Script:
    """`mode` is the last solution mode that the script has asked for."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        executive = engine.Executive
        self._commands = [executive.Command(k + 1).lower() for k in range(executive.NumCommands())]
        self._options = [executive.Option(k + 1).lower() for k in range(executive.NumOptions())]
        self._properties: dict[str, list[str]] = {}
        self._scratch: Engine = None
        self._folder = Path()
        self._variables = Variables()
        self.mode = ""

    def run(self, file: Path, depth: int = 0) -> None:
        from opendssdirect import DSSException

        refuse_unless_plain(file)
        try:
            text = decode(file.read_bytes())
        except OSError as error:
            raise InputError(f"{file}: cannot be read ({error.strerror}). Give a .dss file.") from None
        self._change_folder(file.parent)
        for number, line in _without_block_comments(text):
            try:
                self._run_line(line, depth)
            except (DSSException, _Refusal) as error:
                cause = " ".join(str(error.args[-1]).split()).rstrip(".")
                raise InputError(f"{file}, line {number}: {cause}. Correct or remove that line.") from None

    def _run_line(self, line: str, depth: int) -> None:
        given = self._parameters(line)
        parameters = [(name, self._variables.put_into(value)) for name, value in given]
        if parameters != given:
            # It is read again, so that what is checked is what the engine gets.
            line = _written("", parameters)
            parameters = self._parameters(line)
        if not parameters:
            return
        (name, word), *rest = parameters
        command = "" if name else _completed(word, self._commands)
        if command in _OUTPUT_ONLY:
            return
        if variable := built_in_variable(" ".join(value for _, value in parameters)):
            raise _Refusal(f"the variable {variable} has no value in an import")
        if name:
            # As in Load.house.kW=5, or kW=5 for the active element.
            element, _, first = name.rpartition(".")
            self._edit(line, f"edit {element}" if element else "more", element, [(first, word), *rest])
        elif command == "var":
            for variable, value in given[1:]:
                self._variables.define(variable, value)
        elif command in _EDITS and rest:
            self._edit(line, f"{command} {_quoted(rest[0][1])}", rest[0][1], rest[1:])
        elif command in _GOES_ON:
            self._edit(line, "more", "", rest)
        elif command in ("set", "solve"):
            self._set(command, _named(rest, self._options))
        elif command in ("redirect", "compile") and rest:
            self._redirect(rest[0][1], depth, returns=command == "redirect")
        elif command == "cd" and rest:
            self._change_folder(self._found(rest[0][1]))
        elif command in ("buscoords", "latlongcoords") and rest:
            self._engine.Text.Command(f"{command} {_quoted(str(self._found(rest[0][1])))}")
        elif command in _HARMLESS:
            self._engine.Text.Command(line)
            if command in ("clear", "clearall"):
                self._variables = Variables()
        else:
            raise _Refusal(f'the command "{word}" is not run in an import')

    def _parameters(self, line: str) -> list[_Parameter]:
        parser = self._engine.Parser
        parser.CmdString(line.replace("@", _MASKED_AT))
        found: list[_Parameter] = []
        while True:
            name = parser.NextParam().replace(_MASKED_AT, "@")
            value = parser.StrValue().replace(_MASKED_AT, "@")
            if not name and not value:
                return found
            found.append((name.lower(), value))

    def _edit(self, line: str, command: str, element: str, parameters: list[_Parameter]) -> None:
        kind = (
            element.partition(".")[0].lower()
            if "." in element
            else self._engine.ActiveClass.ActiveClassName().lower()
        )
        named = _named(parameters, self._property_names(kind))
        for name, value in named:
            if name in _LOADS_A_LIBRARY and value.lower() not in ("", "none"):
                raise _Refusal(f"{name} would load a program")
        kept = [(name, value) for name, value in named if not _writes_a_file(kind, name, value)]
        self._engine.Text.Command(line if kept == named else _written(command, kept))

    def _property_names(self, kind: str) -> list[str]:
        """Only an element can tell them, so one is made in another engine."""
        from opendssdirect import DSSException

        kind = "vsource" if kind == "circuit" else kind
        if kind not in self._properties:
            if kind not in (name.lower() for name in self._engine.Basic.Classes()):
                raise _Refusal(f'there is no class "{kind}"')
            self._scratch = self._scratch or self._engine.NewContext()
            self._scratch.Text.Command("clear")
            self._scratch.Text.Command("new circuit.scratch")
            # Some elements complain that they are incomplete, but are made all the same.
            with suppress(DSSException):
                self._scratch.Text.Command(f"new {kind}.scratch")
            self._properties[kind] = [name.lower() for name in self._scratch.Element.AllPropertyNames()]
        return self._properties[kind]

    def _set(self, command: str, options: list[_Parameter]) -> None:
        given = dict(options)
        self.mode = given.get("mode", self.mode).lower()
        if "datapath" in given:
            self._change_folder(self._found(given["datapath"]))
        kept = [(name, value) for name, value in options if name not in _DROPPED_OPTIONS]
        if kept or command == "solve":
            self._engine.Text.Command(_written(command, kept))

    def _redirect(self, name: str, depth: int, returns: bool) -> None:
        if depth == _DEEPEST_REDIRECT:
            raise _Refusal("the files redirect to each other in a circle")
        folder = self._folder
        self.run(self._found(name), depth + 1)
        if returns:
            self._change_folder(folder)

    def _found(self, name: str) -> Path:
        """Scripts from Windows have backslashes, and ignore the case of a file's name."""
        path = self._folder
        for part in Path(name.replace("\\", os.sep)).parts:
            if not (path / part).exists() and path.is_dir():
                spellings = part.lower(), f"{part.lower()}.dss"
                part = next((other.name for other in path.iterdir() if other.name.lower() in spellings), part)
            path = path / part
        if not path.exists():
            raise _Refusal(f'there is no "{name}" in {self._folder}')
        return path

    def _change_folder(self, folder: Path) -> None:
        self._folder = folder.resolve()
        if not self._folder.is_dir():
            raise _Refusal(f"{folder} is no folder")
        self._engine.Basic.DataPath(str(self._folder))


class _Refusal(Exception):
    pass


def _without_block_comments(text: str) -> Iterator[tuple[int, str]]:
    is_in_comment = False
    for number, line in enumerate(text.splitlines(), 1):
        is_in_comment |= line.lstrip().startswith("/*")
        if not is_in_comment:
            yield number, line
        is_in_comment &= "*/" not in line


def _completed(word: str, names: list[str]) -> str:
    """OpenDSS takes an abbreviation for the first name that begins with it."""
    word = word.lower()
    return word if word in names else next((name for name in names if name.startswith(word)), word)


def _named(parameters: list[_Parameter], names: list[str]) -> list[_Parameter]:
    """A value with no name belongs to the name after the last one."""
    found = []
    position = -1
    for name, value in parameters:
        name = _completed(name, names) if name else names[min(position + 1, len(names) - 1)]
        position = names.index(name) if name in names else -1
        found.append((name, value))
    return found


def _writes_a_file(kind: str, name: str, value: str) -> bool:
    return name == "debugtrace" or (name == "action" and kind in _SAVES and not value.lower().startswith("n"))


def _quoted(value: str) -> str:
    if value.replace(".", "").replace("_", "").replace("@", "").isalnum():
        return value
    for opening, closing in map(tuple, _QUOTES):
        if closing not in value:
            return f"{opening}{value}{closing}"
    raise _Refusal(f"the value {value} cannot be read")


def _written(command: str, parameters: list[_Parameter]) -> str:
    words = [command]
    for name, value in parameters:
        # A name in quotes could hold further parameters.
        if re.search(r"[\s,=]", name):
            raise _Refusal(f'"{name}" is no name of a property')
        words.append(f"{name}={_quoted(value)}" if name else _quoted(value))
    return " ".join(words)
