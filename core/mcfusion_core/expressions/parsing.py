"""Text to a SymPy expression. It comes from strangers, so it is walked and never evaluated."""

from __future__ import annotations

import ast
import difflib
import math
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass

import sympy

from mcfusion_core.errors import InvalidInput
from mcfusion_core.expressions.functions import Expr, number, symbol
from mcfusion_core.expressions.vocabulary import FUNCTIONS, NamedFunction, power
from mcfusion_core.limits import MAX_EXPRESSION_DEPTH, MAX_EXPRESSION_LENGTH

CONSTANTS = {"pi": math.pi, "e": math.e}
_MAX_BITS = 20_000
# Numbers come first, so that the e of 1e5 is not taken for a name.
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
    r"|`(?P<quoted>[^`]+)`"
    r"|(?P<name>np\.\w+(?=\s*\()|[^\W\d]\w*(?:\[[\w.,\s]+\])*)"
    r"|(?P<sign>[-+*/(),^])|\s+|(?P<other>[=!<>]=|.)",
    re.DOTALL,
)
_COMPARISONS = {
    ast.Eq: "==",
    ast.NotEq: "!=",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
}
_DISTRIBUTION = re.compile(r"(.+)_(lpdf|lpmf|lcdf|lccdf)")


class Misuse(Exception):
    """From a function that cannot take the arguments that it was given."""


def parse_expression(
    text: str,
    field: str,
    declared: Collection[str] = (),
    values: Mapping[str, Expr] | None = None,
    functions: Mapping[str, NamedFunction] = FUNCTIONS,
) -> tuple[Expr, tuple[str, ...]]:
    """The expression, and its parameters in order of appearance.

    `pi` and `e` are constants unless they are `declared` as parameters.
    """
    if len(text) > MAX_EXPRESSION_LENGTH:
        raise InvalidInput(f"shorten this to {MAX_EXPRESSION_LENGTH:,} characters", field)
    known = {name: number(x) for name, x in CONSTANTS.items() if name not in declared}
    reader = _Reader(field, known | dict(values or {}), functions, [], {})
    try:
        tree = ast.parse(_TOKEN.sub(reader.placeholder, text).strip(), mode="eval")
        expression = reader.build(tree.body, depth=0)
    except SyntaxError as error:
        reason = "check its brackets and commas, and write every product with *"
        raise InvalidInput(f"this is not a well-formed expression; {reason}", field) from error
    except (RecursionError, MemoryError) as error:
        raise InvalidInput("this expression has too many terms; split it up", field) from error
    except Misuse as error:
        raise InvalidInput(str(error), field) from error
    except ArithmeticError as error:
        raise InvalidInput(f"{error}; check this expression's constants", field) from error
    return expression, tuple(reader.parameters)


def names_in(text: str, backticks: bool = True) -> list[str]:
    """Every use of a name that is not a function's, in order."""
    tokens = (x for x in _TOKEN.finditer(text) if backticks or not x["quoted"])
    return [name for name in map(_variable, tokens) if name]


def substituted(text: str, definitions: Mapping[str, str]) -> str:
    """With each of these names replaced by its text, in brackets."""

    def written_out(token: re.Match[str]) -> str:
        name = _variable(token)
        return f"({definitions[name]})" if name in definitions else token[0]

    return _TOKEN.sub(written_out, text)


def _variable(token: re.Match[str]) -> str:
    is_called = token.string[token.end() :].lstrip().startswith("(")
    return "" if is_called else token["quoted"] or re.sub(r"\s", "", token["name"] or "")


def constants_like_parameters(text: str) -> set[str]:
    """`e` where it is not raised to a power, and `pi` where it is not a factor."""
    words = ["", *(x[0] for x in _TOKEN.finditer(text.replace("**", "^")) if x.lastgroup), ""]
    return {
        word
        for before, word, after in zip(words, words[1:], words[2:], strict=False)
        if (word == "e" and after != "^") or (word == "pi" and not {before, after} & {"*", "/"})
    }


@dataclass
class _Reader:
    field: str
    known: Mapping[str, Expr]
    functions: Mapping[str, NamedFunction]
    tokens: list[re.Match[str]]
    parameters: dict[str, None]

    @property
    def _takes_bars(self) -> bool:
        """As in Stan's `normal_lpdf(y | mu, sigma)`."""
        return any(map(_DISTRIBUTION.fullmatch, self.functions))

    def placeholder(self, token: re.Match[str]) -> str:
        """Python's parser sees only signs and made-up names, so `lambda` is a name like any."""
        if token["other"] in self.functions or (token["other"] == "|" and self._takes_bars):
            return token["other"]
        if token["other"]:
            raise InvalidInput(
                f"{token['other']!r} is not allowed in an expression; use numbers, parameters, "
                "+ - * / ^ and plain functions such as log(x), with odd names in `backticks`",
                self.field,
            )
        if token.lastgroup in ("sign", None):
            return (token["sign"] or " ").replace("^", "**")
        self.tokens.append(token)
        return f" t{len(self.tokens) - 1} "

    def build(self, node: ast.expr, depth: int) -> Expr:
        if depth > MAX_EXPRESSION_DEPTH:
            raise InvalidInput(
                f"this is nested more than {MAX_EXPRESSION_DEPTH} deep; simplify it", self.field
            )
        expression = self._unchecked(node, depth + 1)
        for atom in expression.atoms() - expression.free_symbols:
            if not atom.is_Rational:
                raise ArithmeticError("it divides by zero")
            long = max(atom.p.bit_length(), atom.q.bit_length()) > _MAX_BITS
            if long or (atom and not 1e-300 < abs(float(atom)) < 1e300):
                raise ArithmeticError("a number is out of range")
        return expression

    def _unchecked(self, node: ast.expr, depth: int) -> Expr:
        match node:
            case ast.Name():
                return self._leaf(self.tokens[int(node.id[1:])])
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign):
                return self.build(node.operand, depth) * (-1 if isinstance(sign, ast.USub) else 1)
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                return sympy.Add(*self._chain(node, ast.Add, ast.Sub, lambda x: -x, depth))
            case ast.BinOp(op=ast.Mult() | ast.Div()):
                return sympy.Mul(*self._chain(node, ast.Mult, ast.Div, lambda x: 1 / x, depth))
            case ast.BinOp(op=ast.Pow()):
                return power(self.build(node.left, depth), self.build(node.right, depth))
            case ast.Compare(left=left, ops=[sign], comparators=[right]):
                return self._call(_COMPARISONS[type(sign)], [left, right], depth)
            case ast.Call(func=ast.Name(id=name), keywords=[]):
                return self._call(self.tokens[int(name[1:])][0], node.args, depth)
        raise SyntaxError

    def _call(self, name: str, args: list[ast.expr], depth: int) -> Expr:
        match args:
            case [ast.BinOp(op=ast.BitOr()) as bar, *rest] if _DISTRIBUTION.fullmatch(name):
                args = [bar.left, bar.right, *rest]
        return self._function(name, len(args))(*(self.build(arg, depth) for arg in args))

    def _chain(
        self, node: ast.expr, keep: type, undo: type, invert: Callable[[Expr], Expr], depth: int
    ) -> list[Expr]:
        """The operands of a long sum or product, which count as one level of nesting."""
        links = []
        while isinstance(node, ast.BinOp) and isinstance(node.op, keep | undo):
            links.append((node.right, isinstance(node.op, undo)))
            node = node.left
        built = [(self.build(x, depth), undone) for x, undone in [(node, False), *links[::-1]]]
        return [invert(operand) if undone else operand for operand, undone in built]

    def _leaf(self, token: re.Match[str]) -> Expr:
        if token["number"]:
            return number(float(token["number"]))
        if token["name"] in self.known:
            return self.known[token["name"]]
        name = token["quoted"] or re.sub(r"\s", "", token["name"])
        if name.lower() in ("inf", "nan"):
            raise ArithmeticError(f"{name} is not a finite number")
        self.parameters[name] = None
        return symbol(name)

    def _function(self, name: str, arguments: int) -> Callable[..., Expr]:
        name = name.removeprefix("np.")
        if name not in self.functions:
            names = [x for x in self.functions if x.isidentifier()]
            close = difflib.get_close_matches({"ln": "log"}.get(name, name.lower()), names, 1)
            cure = f"did you mean {close[0]}?" if close else f"use one of {', '.join(names)}"
            raise InvalidInput(f"unknown function {name!r}; {cure}", self.field)
        function = self.functions[name]
        if function.symbolic is None:
            raise InvalidInput(
                f"{name} jumps, and a log density must be continuous for its bounds to be derived; "
                "use a smooth step such as sigmoid, abs for a kink, or `parameters` for a limit",
                self.field,
            )
        if arguments != function.arity:
            raise InvalidInput(
                f"give {name} {function.arity} argument(s), not {arguments}", self.field
            )
        return function.symbolic
