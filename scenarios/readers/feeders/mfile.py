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
_LONGEST = 1000  # letters in an expression


def read_case(file: Path) -> dict[str, Any]:
    """The fields of the case: matrices, texts and lists of texts."""
    case = _Case()
    for line, statement in _statements(read_text(file, lenient=True)):
        try:
            with np.errstate(all="ignore"):
                case.take(statement)
        except (ValueError, LookupError, SyntaxError, TypeError, AttributeError, OverflowError, RecursionError):
            raise InvalidInput(
                f"{file}, line {line}: {' '.join(statement.split())!r:.80} is not understood, and case files are never "
                "run; correct it, or load the case in MATPOWER and write it out with savecase"
            ) from None
    return {
        name.removeprefix(case.prefix): value for name, value in case.values.items() if name.startswith(case.prefix)
    }


def _statements(text: str) -> Iterator[tuple[int, str]]:
    text = re.sub(r"(?ms)^[ \t]*%\{[ \t]*$.*?^[ \t]*%\}[ \t]*$", lambda block: "\n" * block[0].count("\n"), text)
    line, first, depth = 1, 1, 0
    parts: list[str] = []
    for token in _TOKEN.findall(text + "\n"):
        if token in ";,\n" and depth <= 0:
            if parts:
                yield first, "".join(parts).strip()
            parts = []
        elif not token.startswith("%") and (parts or token.strip()):
            first = first if parts else line
            parts.append(" " if token.startswith("...") else token)
            depth += (token in "[({") - (token in "])}")
        line += token.endswith("\n")
    if parts:
        yield first, "".join(parts)


class _Case:
    def __init__(self) -> None:
        self.prefix, self._has_begun, self._has_ended = "mpc.", False, False
        self.values: dict[str, Any] = {"pi": np.array([[np.pi]])}

    def take(self, statement: str) -> None:
        target, _, source = (side.strip() for side in statement.partition("="))
        if self._has_ended:
            raise ValueError
        if not self._has_begun and (header := re.fullmatch(r"function\s+\[?(\w+)\]?", target)):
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
        elif isinstance(call := _parsed(target), ast.Call):
            matrix, value = self.values[name := ast.unparse(call.func)].copy(), self._value(_parsed(source))
            if value.size > 1 and value.shape != matrix[self._places(call, matrix)].shape:
                raise ValueError
            matrix[self._places(call, matrix)] = value
            self.values[name] = matrix
        else:
            raise ValueError
        self._has_begun = True

    def _literal(self, source: str) -> Any:
        if re.fullmatch(r"""'[^']*'|"[^"]*\"""", source):
            return source[1:-1]
        if re.fullmatch(r"\{(\s|[;,]|'[^']*')*\}", source):
            return re.findall(r"'([^']*)'", source)
        if not re.fullmatch(r"\[[^\[\]]*\]", source):
            return self._value(_parsed(source))
        rows = [cells for row in re.split(r"[;\n]", source[1:-1]) if (cells := row.replace(",", " ").split())]
        return np.array([[self._number(cell) for cell in row] for row in rows], dtype=np.float64, ndmin=2)

    def _number(self, cell: str) -> float:
        try:
            return float(cell)
        except ValueError:
            return float(self._value(_parsed(cell)).item())

    def _places(self, call: ast.Call, matrix: Floats) -> tuple[Any, ...]:
        places = []
        for argument, size in zip(call.args, matrix.shape, strict=True):
            is_all = isinstance(argument, ast.Constant) and argument.value is ...
            counts = np.arange(1.0, size + 1) if is_all else self._value(argument).ravel()
            if len(counts) > size or not np.isin(counts, np.arange(1, size + 1)).all():
                raise IndexError
            places.append(counts.astype(np.int64) - 1)
        return np.ix_(*places)

    def _value(self, node: ast.expr) -> Floats:
        match node:
            case ast.Constant(int() | float() as number):
                return np.array([[number]], dtype=np.float64)
            case ast.Name() | ast.Attribute() if isinstance(value := self.values[ast.unparse(node)], np.ndarray):
                return value
            case ast.List(parts):
                return np.array([[self._value(part).item() for part in parts]])
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                return self._value(operand) * (-1 if isinstance(sign, ast.USub) else 1)
            case ast.BinOp(left, operator, right):
                a, b = self._value(left), self._value(right)
                # Matrix products, quotients and powers are not worked out, nor is a^b^c, which Python groups otherwise.
                is_plain = {ast.MatMult: 1 in (a.size, b.size), ast.FloorDiv: b.size == 1}.get(type(operator), True)
                if isinstance(operator, ast.Pow):
                    is_plain = a.size == b.size == 1 and "**" not in ast.unparse(right)
                if is_plain and (a.shape == b.shape or 1 in (a.size, b.size)):
                    return _ARITHMETIC[type(operator)](a, b)
            case ast.Call(ast.Name(name), [argument], []) if name not in self.values:
                return _FUNCTIONS[name](self._value(argument))
            case ast.Call(named, _, []):
                matrix = self._value(named)
                return np.asarray(matrix[self._places(node, matrix)])
        raise ValueError


def _parsed(expression: str) -> ast.expr:
    if len(expression) > _LONGEST or not re.fullmatch(r"[\w\s.,:()\[\]*/^+-]+", expression):
        raise ValueError
    expression = re.sub(r"\[([\w\s,]*)\]", lambda row: f"[{', '.join(row[1].replace(',', ' ').split())}]", expression)
    if re.search(r"\[[^\]]*[+-]", expression):  # [a -b] is two numbers, and [a - b] one
        raise ValueError
    return ast.parse(re.sub(r"\.?[*/]|[:^]", lambda sign: _OPERATORS[sign[0]], expression), mode="eval").body
