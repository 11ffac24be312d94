"""The unit commitment as an LP or MPS file, in MW, MWh and money."""

from __future__ import annotations

import os
import re
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from pathlib import Path
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from ..algebra.entries import Entries
from ..data.errors import InputError
from ..data.packing import replace_file
from ..solvers.highs import set_options
from ..solvers.linear import LinearProblem

_COMMENT_MARKS = {".lp": "\\", ".mps": "*"}
_NOT_IN_A_NAME = re.compile(r"[^A-Za-z0-9_.,()]")
_LONGEST_NAME = 200
_SMALLEST_ROW = 1e-6

_Keys = Sequence[tuple[str, tuple[Any, ...]]]


@dataclass(frozen=True)
class ProblemNames:
    """The Pyomo model's columns and rows by name and index, and then those that extensions appended."""

    columns: Entries
    rows: Entries
    added_columns: Sequence[str]
    added_rows: Sequence[str]


def checked_export_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike) or Path(path).suffix.lower() not in _COMMENT_MARKS:
        raise InputError(
            f'export: {path!r} is no LP or MPS file. Give a name such as "plan.lp" or "plan.mps".'
        )
    file = Path(path)
    if file.is_dir():
        raise InputError(f"export: {file} is a folder. Give the name of a file.")
    return file


def write_problem(
    file: Path, problem: LinearProblem, names: ProblemNames, constant_eur: float, comments: Sequence[str]
) -> None:
    """`constant_eur` is added to the objective."""
    has_limit = np.isfinite(problem.row_lower) | np.isfinite(problem.row_upper)
    # The LP format has no way to write a row with no terms.
    is_stated = has_limit & (abs(problem.matrix).sum(axis=1) > 0)
    solver = highspy.Highs()
    set_options(solver, output_flag=False)
    model = _in_model_units(problem, is_stated, constant_eur)
    model.col_names_ = _legal([*_indexed(names.columns.keys), *names.added_columns, "constant"])
    model.row_names_ = list(compress(_legal([*_indexed(names.rows.keys), *names.added_rows]), is_stated))
    solver.passModel(model)
    suffix = file.suffix.lower()
    with tempfile.TemporaryDirectory() as folder:
        written = Path(folder, f"plan{suffix}")
        if solver.writeModel(str(written)) == highspy.HighsStatus.kError:
            raise OSError(f"HiGHS could not write the problem for {file}")
        text = written.read_text("utf-8")
    head = "".join(f"{_COMMENT_MARKS[suffix]} {line}\n" for line in comments)
    replace_file(file, head + text)


def _in_model_units(problem: LinearProblem, is_stated: np.ndarray, constant_eur: float) -> Any:
    """The objective's constant is the cost of a last column that is fixed at 1, which every reader takes."""
    unit = problem.column_unit
    row_unit = _row_units(problem)
    matrix = sparse.diags_array(row_unit) @ problem.matrix @ sparse.diags_array(1 / unit)
    matrix = sparse.csr_array(matrix)[is_stated]
    constant_eur += problem.offset * problem.cost_unit_eur
    model = highspy.HighsLp()
    model.model_name_ = "unit_commitment"
    model.num_row_ = matrix.shape[0]
    model.num_col_ = len(unit) + 1
    model.col_cost_ = np.append(problem.cost * problem.cost_unit_eur / unit, constant_eur)
    model.col_lower_ = np.append(problem.lower * unit, 1.0)
    model.col_upper_ = np.append(problem.upper * unit, 1.0)
    model.row_lower_ = (problem.row_lower * row_unit)[is_stated]
    model.row_upper_ = (problem.row_upper * row_unit)[is_stated]
    model.integrality_ = [highspy.HighsVarType(int(flag)) for flag in [*problem.is_integer, False]]
    model.a_matrix_.format_ = highspy.MatrixFormat.kRowwise
    model.a_matrix_.start_ = matrix.indptr
    model.a_matrix_.index_ = matrix.indices
    model.a_matrix_.value_ = matrix.data
    return model


def _row_units(problem: LinearProblem) -> np.ndarray:
    """A row whose terms are so small that solvers would drop them stays scaled."""
    size = problem.row_unit * (abs(problem.matrix) @ (1 / problem.column_unit))
    return np.where(size < _SMALLEST_ROW, 1.0, problem.row_unit)


def _indexed(keys: _Keys) -> list[str]:
    return [f"{name}({','.join(map(str, index))})" for name, index in keys]


def _legal(names: Sequence[str]) -> list[str]:
    """In the characters that both formats allow, and each unlike the others."""
    seen: set[str] = set()
    found = []
    for number, name in enumerate(names):
        legal = _NOT_IN_A_NAME.sub("_", name.replace("[", "(").replace("]", ")"))[:_LONGEST_NAME]
        found.append(f"{legal}_{number}" if legal in seen else legal)
        seen.add(found[-1])
    return found
