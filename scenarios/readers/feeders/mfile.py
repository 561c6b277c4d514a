"""The data in a MATPOWER case file. Its few kinds of statement are worked out here, and nothing is ever run."""

import ast
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from dercosim.models.numerics.arrays import Floats
from dercosim.scenarios.loading.errors import InvalidInput
from dercosim.scenarios.readers.text import read_text

# What MATPOWER's index functions return, in their order, which is not always that of the columns.
_INDICES = {
    "idx_bus": (
        "PQ PV REF NONE BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN",
        [*range(1, 5), *range(1, 18)],
    ),
    "idx_brch": (
        "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS PF QF PT QT MU_SF MU_ST ANGMIN ANGMAX "
        "MU_ANGMIN MU_ANGMAX",
        [*range(1, 12), *range(14, 20), 12, 13, 20, 21],
    ),
    "idx_gen": (
        "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN MU_PMAX MU_PMIN MU_QMAX MU_QMIN PC1 PC2 QC1MIN QC1MAX "
        "QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF",
        [*range(1, 11), *range(22, 26), *range(11, 22)],
    ),
}
COLUMNS = {name: at for names, places in _INDICES.values() for name, at in zip(names.split(), places, strict=True)}
_FUNCTIONS: dict[str, Callable[[Floats], Floats]] = {
    name: getattr(np, name) for name in ("sin", "cos", "tan", "asin", "acos", "atan", "sqrt", "abs")
}
# Python's parser reads the expressions, with MATLAB's matrix operators spelt as @ and //.
_OPERATORS = {".*": "*", "./": "/", "*": "@", "/": "//", "^": "**", ":": "..."}
_ARITHMETIC: dict[type, Callable[[Floats, Floats], Floats]] = {
    **{ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide},
    **{ast.MatMult: np.multiply, ast.FloorDiv: np.divide, ast.Pow: np.power},
}
_TOKEN = re.compile(r"""(?<![\w)\]])'[^'\n]*'|"[^"\n]*"|%.*|\.\.\..*\n|[\[\](){};,\n]|[^'"%\[\](){};,\n.]+|.""")
_MAX_EXPRESSION_LENGTH = 1000  # letters in an expression


def read_case(file: Path) -> dict[str, Any]:
    """Return the fields of a case by name, as matrices, texts and lists of texts."""
    case = _CaseInterpreter()
    for line, statement in _statements(read_text(file, lenient=True)):
        try:
            with np.errstate(all="ignore"):
                case.interpret(statement)
        except (ValueError, LookupError, SyntaxError, TypeError, AttributeError, OverflowError, RecursionError):
            raise InvalidInput(
                f"{file}, line {line}: {' '.join(statement.split())!r:.80} is not understood, and case files are never "
                "run; correct it, or load the case in MATPOWER and write it out with savecase"
            ) from None
    return {
        name.removeprefix(case.prefix): value for name, value in case.values.items() if name.startswith(case.prefix)
    }


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """Yield each statement without its comments, with the line on which it begins."""
    text = re.sub(r"(?ms)^[ \t]*%\{[ \t]*$.*?^[ \t]*%\}[ \t]*$", lambda block: "\n" * block[0].count("\n"), text)
    line = 1
    first = 1
    depth = 0  # of brackets, within which a statement goes on
    parts: list[str] = []
    for token in _TOKEN.findall(text + "\n"):
        if token in ";,\n" and depth <= 0:
            if parts:
                yield first, "".join(parts).strip()
            parts = []
        elif not token.startswith("%") and (parts or token.strip()):
            if not parts:
                first = line
            parts.append(" " if token.startswith("...") else token)
            if token in "[({":
                depth += 1
            elif token in "])}":
                depth -= 1
        if token.endswith("\n"):
            line += 1
    if parts:
        yield first, "".join(parts)


class _CaseInterpreter:
    """The variables of a case file, which its statements set one by one. The case's own fields begin with `prefix`."""

    def __init__(self) -> None:
        self.prefix = "mpc."
        self._has_begun = False
        self._has_ended = False
        self.values: dict[str, Any] = {"pi": np.array([[np.pi]])}

    def interpret(self, statement: str) -> None:
        """Work out one statement. One that is not understood raises a built-in error, which `read_case` reports."""
        target, _, source = (side.strip() for side in statement.partition("="))
        if self._has_ended:
            raise ValueError
        header = re.fullmatch(r"function\s+\[?(\w+)\]?", target)
        if header and not self._has_begun:
            self.prefix = f"{header[1]}."
        elif statement in ("end", "endfunction", "return"):
            self._has_ended = True
        elif statement == "define_constants":
            self.values |= {name: np.array([[at]], dtype=float) for name, at in COLUMNS.items()}
        elif source in _INDICES and re.fullmatch(r"\[[\w\s,~]+\]", target):
            names = zip(re.findall(r"[\w~]+", target), _INDICES[source][1], strict=False)
            self.values |= {name: np.array([[at]], dtype=float) for name, at in names}
        elif re.fullmatch(r"[A-Za-z]\w*(\.\w+)?", target):
            self.values[target] = self._literal(source)
        else:
            self._assign_elements(target, source)
        self._has_begun = True

    def _assign_elements(self, target: str, source: str) -> None:
        """Work out an assignment to a part of a matrix, such as `mpc.bus(:, PD) = 0`."""
        call = _parse_expression(target)
        if not isinstance(call, ast.Call):
            raise ValueError
        name = ast.unparse(call.func)
        matrix = self.values[name].copy()
        value = self._value(_parse_expression(source))
        indices = self._indices(call, matrix)
        if value.size > 1 and value.shape != matrix[indices].shape:
            raise ValueError
        matrix[indices] = value
        self.values[name] = matrix

    def _literal(self, source: str) -> Any:
        """Return the right side of an assignment: a text, a list of texts, or a matrix."""
        if re.fullmatch(r"""'[^']*'|"[^"]*\"""", source):
            return source[1:-1]
        if re.fullmatch(r"\{(\s|[;,]|'[^']*')*\}", source):
            return re.findall(r"'([^']*)'", source)
        if not re.fullmatch(r"\[[^\[\]]*\]", source):
            return self._value(_parse_expression(source))
        rows = [cells for row in re.split(r"[;\n]", source[1:-1]) if (cells := row.replace(",", " ").split())]
        return np.array([[self._number(cell) for cell in row] for row in rows], dtype=np.float64, ndmin=2)

    def _number(self, cell: str) -> float:
        try:
            return float(cell)
        except ValueError:
            return float(self._value(_parse_expression(cell)).item())

    def _indices(self, call: ast.Call, matrix: Floats) -> tuple[Any, ...]:
        """Return the NumPy index for MATLAB's subscripts, which count from 1."""
        places = []
        for argument, size in zip(call.args, matrix.shape, strict=True):
            is_all = isinstance(argument, ast.Constant) and argument.value is ...
            counts = np.arange(1.0, size + 1) if is_all else self._value(argument).ravel()
            if len(counts) > size or not np.isin(counts, np.arange(1, size + 1)).all():
                raise IndexError
            places.append(counts.astype(np.int64) - 1)
        return np.ix_(*places)

    def _value(self, node: ast.expr) -> Floats:
        """Return the value of an expression as a matrix. A number is a matrix of one element."""
        match node:
            case ast.Constant(int() | float() as number):
                return np.array([[number]], dtype=np.float64)
            case ast.Name() | ast.Attribute():
                value = self.values[ast.unparse(node)]
                if isinstance(value, np.ndarray):
                    return value
            case ast.List(parts):
                return np.array([[self._value(part).item() for part in parts]])
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                return self._value(operand) * (-1 if isinstance(sign, ast.USub) else 1)
            case ast.BinOp(left, operator, right):
                left_value = self._value(left)
                right_value = self._value(right)
                has_scalar = 1 in (left_value.size, right_value.size)
                # Matrix products, quotients and powers are not worked out, nor is a^b^c, which Python groups otherwise.
                if isinstance(operator, ast.MatMult):
                    is_elementwise = has_scalar
                elif isinstance(operator, ast.FloorDiv):
                    is_elementwise = right_value.size == 1
                elif isinstance(operator, ast.Pow):
                    is_elementwise = left_value.size == right_value.size == 1 and "**" not in ast.unparse(right)
                else:
                    is_elementwise = has_scalar or left_value.shape == right_value.shape
                if is_elementwise:
                    return _ARITHMETIC[type(operator)](left_value, right_value)
            case ast.Call(ast.Name(name), [argument], []) if name not in self.values:
                return _FUNCTIONS[name](self._value(argument))
            case ast.Call(named, _, []):
                matrix = self._value(named)
                return np.asarray(matrix[self._indices(node, matrix)])
        raise ValueError


def _parse_expression(expression: str) -> ast.expr:
    """Return the syntax tree of a MATLAB expression, after respelling it as Python."""
    if len(expression) > _MAX_EXPRESSION_LENGTH or not re.fullmatch(r"[\w\s.,:()\[\]*/^+-]+", expression):
        raise ValueError
    expression = re.sub(r"\[([\w\s,]*)\]", lambda row: f"[{', '.join(row[1].replace(',', ' ').split())}]", expression)
    if re.search(r"\[[^\]]*[+-]", expression):  # [a -b] is two numbers, and [a - b] one
        raise ValueError
    return ast.parse(re.sub(r"\.?[*/]|[:^]", lambda sign: _OPERATORS[sign[0]], expression), mode="eval").body
