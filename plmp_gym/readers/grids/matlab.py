"""The fields of a MATPOWER case, from its `.m` or `.mat` file. Nothing in a file is run.

An `.m` file is a program. Its plain assignments are read, and so are the few statements with which
MATPOWER's distribution cases convert their units. Any other that could change the grid is refused.
"""

import ast
import io
import math
import operator
import re
import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from textwrap import shorten
from typing import Any

import numpy as np

from plmp_gym.arrays import FloatArray
from plmp_gym.case.bounds import MAX_FILE_BYTES
from plmp_gym.errors import PLMPError
from plmp_gym.readers.source import Source

FIELDS = ("baseMVA", "bus", "gen", "branch", "dcline", "bus_name")
"""Those that bear on the grid."""
SAVE_AS_MAT = "Load the case in MATLAB or Octave, and save its result: save -v7 grid.mat mpc"

# The names that the conversions use, with their places among the results of these two functions.
_INDEX_NAMES = {
    "idx_bus": {"PD": 6, "QD": 7, "BASE_KV": 13},
    "idx_brch": {"BR_R": 2, "BR_X": 3},
}
_PD = 2
_QD = 3
_BASE_KV = 9
_R_AND_X = slice(2, 4)
_TEXT = r"""'(?:[^'\n]|'')*'|"[^"\n]*\""""
_TOKEN = re.compile(
    rf"(?P<skip>(?ms:^[ \t]*[%#]\{{[ \t]*$.*?^[ \t]*[%#]\}}[ \t]*$)|[%#].*|\.\.\..*\n?)"
    rf"|(?<![\w\])}}.'])(?:{_TEXT})|[-+\w*/^=:]+|\s|."
)
_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}


def read_m(text: str, origin: str) -> dict[str, Any]:
    script = _Script()
    text = re.sub(r"\r\n?", "\n", text)
    for number, (position, statement) in enumerate(_statements(text)):
        if statement == "return" or (number and re.match(r"function\b", statement)):
            break
        try:
            script.read(statement)
        except (ValueError, LookupError, ArithmeticError, TypeError) as error:
            reason = error.args[0] if isinstance(error, _Refusal) else "cannot be worked out"
            line = text.count("\n", 0, position) + 1
            raise PLMPError(
                f"{origin}, line {line}: `{shorten(statement, 80)}` {reason}. No code in a grid "
                f"file is run. {SAVE_AS_MAT}"
            ) from error
    return script.fields


def read_mat(source: Source) -> dict[str, Any]:
    from scipy.io import loadmat

    try:
        _check_unpacked_size(source.data)
        variables = loadmat(io.BytesIO(source.data), simplify_cells=True)
    except Exception as error:  # A damaged file fails in scipy in any number of ways.
        raise PLMPError(
            f"{source.path}: cannot be read as a MAT file up to version 7 ({error}). {SAVE_AS_MAT}"
        ) from error
    cases = {name: v for name, v in variables.items() if isinstance(v, dict) and "bus" in v}
    if len(cases) > 1 and "mpc" not in cases:
        raise PLMPError(f"{source.path} has several cases, {', '.join(cases)}. Save one alone.")
    return dict(cases.get("mpc") or next(iter(cases.values()), variables))


def _check_unpacked_size(data: bytes) -> None:
    """After its header, a MAT file is a row of elements, of which those of type 15 are packed."""
    byte_order = "<" if data[126:128] == b"IM" else ">"
    position = 128
    unpacked_bytes = 0
    while position + 8 <= len(data):
        kind, size = struct.unpack_from(f"{byte_order}II", data, position)
        packed = data[position + 8 : position + 8 + size] if kind == 15 else b""
        unpacked_bytes += len(zlib.decompressobj().decompress(packed, MAX_FILE_BYTES + 1))
        if unpacked_bytes > MAX_FILE_BYTES:
            raise ValueError(f"unpacked, it is above {MAX_FILE_BYTES / 1e6:.0f} MB")
        position += 8 + size


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """Each statement without its comments, and where in the text it starts."""
    parts: list[str] = []
    first = 0
    depth = 0
    for token in _TOKEN.finditer(f"{text}\n"):
        word = " " if token["skip"] else token[0]
        depth += (word in ("[", "{", "(")) - (word in ("]", "}", ")"))
        if word in ("\n", ";", ",") and depth <= 0:
            if parts:
                yield first, "".join(parts).strip()
            parts = []
        elif parts or word.strip():
            first = first if parts else token.start()
            parts.append(word)
    if parts:
        yield first, "".join(parts).strip()


class _Refusal(ValueError):
    """Its text completes a sentence about the statement."""


@dataclass
class _Script:
    """What the statements so far have set."""

    prefix: str = "mpc."
    """Before each field's name. Format 1 of MATPOWER has plain variables."""
    fields: dict[str, Any] = field(default_factory=dict)
    numbers: dict[str, float] = field(default_factory=dict)

    def read(self, statement: str) -> None:
        target, _, value = map(str.strip, statement.partition("="))
        if header := re.match(r"function\s*(\[\s*)?(\w+)\s*(,|\s\w)?", statement):
            self.prefix = "" if header[3] else f"{header[2]}."
        elif re.fullmatch(rf"end|endfunction|define_constants|disp\(({_TEXT})\)", statement):
            pass
        elif re.fullmatch(r"idx_(bus|brch|gen|cost)", value) and target.startswith("["):
            self._check_names(re.findall(r"\w+|~", target), value)
        elif not self._convert(statement):
            self._assign(target, value)

    def _check_names(self, names: list[str], function: str) -> None:
        known = {name for each in _INDEX_NAMES.values() for name in each}
        for place, name in enumerate(names):
            is_taken = name in self.numbers or f"{name}." == self.prefix or name in self.fields
            if is_taken or (name in known and _INDEX_NAMES.get(function, {}).get(name) != place):
                raise _Refusal(f"gives {name} another meaning than MATPOWER does")

    def _convert(self, statement: str) -> bool:
        """Apply one of the known conversions, however it is spaced, if it is one."""
        text = re.sub(r"(?<=\w)\s+(?=\w)", ",", statement)
        text = re.sub(r"\s", "", text).replace(self.prefix, "").replace("1000", "1e3")
        fields = self.fields
        numbers = self.numbers
        if text == "Vbase=bus(1,BASE_KV)*1e3":
            numbers["Vbase"] = fields["bus"][0, _BASE_KV].item() * 1e3
        elif text == "Sbase=baseMVA*1e6":
            numbers["Sbase"] = fields["baseMVA"] * 1e6
        elif text == "branch(:,[BR_R,BR_X])=branch(:,[BR_R,BR_X])/(Vbase^2/Sbase)":
            fields["branch"][:, _R_AND_X] *= numbers["Sbase"] / numbers["Vbase"] ** 2
        elif text == "bus(:,[PD,QD])=bus(:,[PD,QD])/1e3":
            fields["bus"][:, [_PD, _QD]] /= 1e3
        elif text == "bus(:,QD)=bus(:,PD)*sin(acos(pf))":
            fields["bus"][:, _QD] = fields["bus"][:, _PD] * math.sin(math.acos(numbers["pf"]))
        elif text == "bus(:,PD)=bus(:,PD)*pf":
            fields["bus"][:, _PD] *= numbers["pf"]
        else:
            return False
        return True

    def _assign(self, target: str, value: str) -> None:
        member = re.match(rf"{re.escape(self.prefix)}([A-Za-z]\w*)", target)
        if member and member[1] in FIELDS:
            if member[0] != target:
                raise _Refusal("changes the data, and is none of MATPOWER's conversions of units")
            self.fields[member[1]] = self._value(value)
        elif value and member and (self.prefix or member[1] in ("gencost", "areas")):
            # Costs and the like are not read, but a call could reach the rest.
            if re.search(r"\beval", re.sub(_TEXT, "", value)):
                raise _Refusal("might change the data")
        elif value and target.isidentifier() and f"{target}." != self.prefix:
            if any(target in names for names in _INDEX_NAMES.values()):
                raise _Refusal(f"gives {target} another meaning than MATPOWER does")
            self.numbers[target] = self._number(value)
        else:
            raise _Refusal("is no plain assignment, and might change the data")

    def _value(self, text: str) -> Any:
        if re.fullmatch(r"\[[^][]*\]", text):
            return self._matrix(text[1:-1])
        if re.fullmatch(rf"\{{(?:[\s;,]|(?>{_TEXT}))*\}}", text):
            return [name[1:-1].replace("''", "'") for name in re.findall(_TEXT, text)]
        return self._number(text)

    def _matrix(self, text: str) -> FloatArray:
        rows = [cells for row in re.split(r"[;\n]", text) if (cells := re.findall(r"[^\s,]+", row))]
        for number, cells in enumerate(rows, 1):
            if len(cells) != len(rows[0]):
                raise _Refusal(f"has {len(cells)} values in row {number}, but {len(rows[0])} in 1")
        return np.array([[self._number(cell) for cell in cells] for cells in rows], float)

    def _number(self, text: str) -> float:
        """A number, or arithmetic such as 12/sqrt(3)."""
        with suppress(ValueError):
            return float(text)
        try:
            return self._evaluate(ast.parse(text, mode="eval").body)
        except (SyntaxError, LookupError, RecursionError, MemoryError):
            raise _Refusal(f"has {text!r:.40} where a number should be") from None

    def _evaluate(self, node: ast.expr) -> float:
        match node:
            case ast.Constant(int() | float() as value):
                return float(value)
            case ast.Name(name):
                return self.numbers[name]
            case ast.UnaryOp(op, operand):
                return _OPERATORS[type(op)](self._evaluate(operand))
            case ast.BinOp(left, op, right):
                return _OPERATORS[type(op)](self._evaluate(left), self._evaluate(right))
            case ast.Call(ast.Name("sqrt"), [argument], []):
                return math.sqrt(self._evaluate(argument))
        raise SyntaxError
