"""Users' formulas, parsed to a small allow-listed tree that JAX can trace. Nothing is executed."""

import ast
import difflib
import keyword
import math
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NoReturn

import jax.numpy as jnp
from jax import Array

from prokf.errors import Invalid

MAX_LENGTH = 1000
MAX_DEPTH = 64
MAX_NODES = 3000
"""Over all the formulas of one model."""

FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    **{
        name: (getattr(jnp, name), 1)
        for name in ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh")
    },
    **{name: (getattr(jnp, name), 1) for name in ("exp", "log", "log10", "sqrt", "abs", "sign")},
    "atan2": (jnp.arctan2, 2),
    "hypot": (jnp.hypot, 2),
    "min": (jnp.minimum, 2),
    "max": (jnp.maximum, 2),
    "clip": (jnp.clip, 3),
    "where": (lambda test, yes, no: jnp.where(test != 0, yes, no), 3),
}
CONSTANTS = {"pi": math.pi, "e": math.e}
OPERATORS: dict[str, Callable[..., Any]] = {
    "Add": operator.add,
    "Sub": operator.sub,
    "Mult": operator.mul,
    "Div": operator.truediv,
    "Pow": operator.pow,
    "USub": operator.neg,
    "UAdd": operator.pos,
    "Lt": lambda left, right: 1.0 * (left < right),
    "LtE": lambda left, right: 1.0 * (left <= right),
    "Gt": lambda left, right: 1.0 * (left > right),
    "GtE": lambda left, right: 1.0 * (left >= right),
}
_FOREIGN = re.compile(r"[^A-Za-z0-9_+\-*/<>=().,^ ]")

Tree = tuple[Any, ...]
"""One of ("input", group, index), ("integer", n), ("table", start, points, operand), whose points
are among the parameters, and an operator's or function's name with its operands."""


def _look_up(points: Array, x: Array) -> Array:
    """By straight lines. The first and last run on, so that a filter can find its way back."""
    index = jnp.clip((x >= points[:, 0]).sum() - 1, 0, len(points) - 2)
    (x0, y0), (x1, y1) = points[index], points[index + 1]
    return y0 + (x - x0) * ((y1 - y0) / (x1 - x0))


@dataclass(frozen=True)
class Formulas:
    """A vector function. It holds no numbers, so formulas of one form share a compiled step."""

    trees: tuple[Tree, ...]

    def __call__(self, x: Array, noise: Array, u: Array, dt: Array, params: Array) -> Array:
        inputs: dict[str, Any] = {"x": x, "noise": noise, "u": u, "dt": (dt,), "params": params}

        def evaluate(tree: Tree) -> Any:
            kind, *operands = tree
            if kind == "input":
                return inputs[operands[0]][operands[1]]
            if kind == "integer":
                return operands[0]
            if kind == "table":
                start, count, operand = operands
                return _look_up(params[start:][: 2 * count].reshape(-1, 2), evaluate(operand))
            function = OPERATORS[kind] if kind in OPERATORS else FUNCTIONS[kind][0]
            return function(*map(evaluate, operands))

        return jnp.stack([evaluate(tree) for tree in self.trees])


def is_in_radians(tree: Tree, angle_states: Sequence[int]) -> bool:
    """Whether a formula is plainly an angle in radians: an arc function's, a state's, or a sum."""
    kind, *operands = tree
    if kind in ("Add", "Sub", "USub", "UAdd"):
        return any(is_in_radians(operand, angle_states) for operand in operands)
    if kind == "input":
        return operands[0] == "x" and operands[1] in angle_states
    return kind in ("asin", "acos", "atan", "atan2")


class Parser:
    """Parses the formulas of one model. Literals join the parameters in `values`."""

    def __init__(self, groups: Mapping[str, Sequence[str]], values: Sequence[float]) -> None:
        self.inputs: dict[str, Tree] = {}
        for group, names in groups.items():
            for index, name in enumerate(names):
                if name in self.inputs:
                    raise Invalid(f"the name {name!r} is defined twice")
                self.inputs[name] = ("input", group, index)
        self.values = list(values)
        self.used: set[str] = set()
        self._tables: dict[str, Tree] = {}
        self._nodes = 0
        self._text = self._place = ""
        self._indent = 0

    def add_table(self, name: str, points: Sequence[list[float]]) -> None:
        """Lets formulas call `name`."""
        if name in FUNCTIONS or name in self.inputs or keyword.iskeyword(name):
            raise Invalid(f"tables: got {name!r}, expected a name that is not in use")
        ordered = sorted(points)
        for (x, _), (next_x, _) in pairwise(ordered):
            if x == next_x:
                raise Invalid(f"tables.{name}: got two points at {x:g}, expected one")
        self._tables[name] = ("table", len(self.values), len(points))
        self.values += [number for point in ordered for number in point]

    def parse(self, text: str, place: str) -> Tree:
        if len(text) > MAX_LENGTH:
            raise Invalid(f"{place}: got {len(text)} characters, expected at most {MAX_LENGTH}")
        self._text, self._place = re.sub(r"\s", " ", text), place
        self._indent = len(self._text) - len(self._text.lstrip())
        if foreign := _FOREIGN.search(self._text):
            self._refuse(f"{foreign[0]!r} is not allowed", foreign.start() - self._indent)
        try:
            root = ast.parse(self._text.strip(), mode="eval")
        except SyntaxError as error:
            column = error.offset - 1 if error.offset else len(self._text.strip())
            self._refuse(error.msg, column)
        except (RecursionError, MemoryError):
            self._refuse(f"nested deeper than {MAX_DEPTH}", 0)
        return self._convert(root.body, 1)

    def _refuse(self, why: str, column: int) -> NoReturn:
        column += self._indent + 1
        raise Invalid(f"{self._place}: {why}, at column {column} of {self._text!r}", column=column)

    def _convert(self, node: ast.expr, depth: int) -> Tree:
        self._nodes += 1
        if depth > MAX_DEPTH:
            self._refuse(f"nested deeper than {MAX_DEPTH}", node.col_offset)
        if self._nodes > MAX_NODES:
            self._refuse(f"the model has more than {MAX_NODES} terms", node.col_offset)

        def apply(name: str, *operands: ast.expr) -> Tree:
            return (name, *(self._convert(operand, depth + 1) for operand in operands))

        match node:
            case ast.Constant(int() | float() as value) if not isinstance(value, bool):
                return self._literal(value, node)
            case ast.Name(name) if name in self.inputs:
                self.used.add(name)
                return self.inputs[name]
            case ast.Name(name) if name in CONSTANTS:
                return self._literal(CONSTANTS[name], node)
            case ast.Name(name):
                self._unknown("name", name, [*self.inputs, *CONSTANTS], node)
            case ast.BinOp(base, ast.Pow(), ast.Constant(int() as power)) if power <= 16:
                # A whole power is exact, and has a derivative at zero and below.
                return (*apply("Pow", base), ("integer", int(power)))
            case ast.BinOp(left, ast.BitXor(), _):
                self._refuse("write a power as **, not ^", left.end_col_offset or 0)
            case ast.BinOp(left, op, right) if type(op).__name__ in OPERATORS:
                return apply(type(op).__name__, left, right)
            case ast.Compare(left, [test], [right]) if type(test).__name__ in OPERATORS:
                return apply(type(test).__name__, left, right)
            case ast.UnaryOp(sign, operand) if type(sign).__name__ in OPERATORS:
                return apply(type(sign).__name__, operand)
            case ast.Call(ast.Name(name), [argument], []) if name in self._tables:
                return (*self._tables[name], self._convert(argument, depth + 1))
            case ast.Call(ast.Name(name), arguments, []):
                if name not in FUNCTIONS and name not in self._tables:
                    self._unknown("function", name, [*self._tables, *FUNCTIONS], node)
                if len(arguments) != (expected := FUNCTIONS[name][1] if name in FUNCTIONS else 1):
                    why = f"{name} got {len(arguments)} arguments, expected {expected}"
                    self._refuse(why, node.col_offset)
                return apply(name, *arguments)
        return self._refuse(
            "expected numbers, names, + - * / **, < <= > >= or a call", node.col_offset
        )

    def _literal(self, value: float, node: ast.expr) -> Tree:
        if value > 1e100:
            self._refuse("the number is too large", node.col_offset)
        self.values.append(float(value))
        return ("input", "params", len(self.values) - 1)

    def _unknown(self, what: str, name: str, known: list[str], node: ast.expr) -> NoReturn:
        close = difflib.get_close_matches(name, known, 1)
        hint = f"did you mean {close[0]!r}?" if close else f"expected one of {', '.join(known)}"
        self._refuse(f"unknown {what} {name!r} ({hint})", node.col_offset)
