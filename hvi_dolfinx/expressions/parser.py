"""Text to expression, by precedence climbing. Nothing in the text is ever executed."""

import math
import re
from collections.abc import Callable, Mapping
from functools import partial

from hvi_dolfinx.errors import InputError, resolve
from hvi_dolfinx.expressions.tree import COMPARISONS, FUNCTIONS, Expression, apply, number, variable

MAX_LENGTH = 20_000
MAX_NESTING = 100
MAX_OPERATIONS = 50_000  # with the names under [define] written out

VARIABLES = ("x", "y", "z", "t", "u", "un", "ut", "beta", "pressure")
CONSTANTS = {"pi": math.pi, "inf": math.inf}

_TOKEN = re.compile(r"\s*((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[^\W\d]\w*|\*\*|[<>=!]=|\S)")
_BINDING = {"or": 1, "and": 2, **dict.fromkeys(COMPARISONS, 4), "+": 5, "-": 5, "*": 6, "/": 6, "**": 8}
_NOT, _SIGN = 3, 7
_ARITY = {"atan2": 2, "pow": 2, "hypot": 2, "where": 3}
_BUILDERS: dict[str, Callable[..., Expression]] = {
    **{name: partial(apply, name) for name in FUNCTIONS},
    "ln": partial(apply, "log"),
    "log10": lambda a: apply("log", a) / math.log(10),
    "pow": partial(apply, "**"),
    "hypot": lambda a, b: apply("sqrt", a**2 + b**2),
}


def parse(text: str, defined: Mapping[str, Expression] | None = None) -> Expression:
    """Read a formula. `defined` adds names to the variables and constants."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"the expression has {len(text)} characters; the limit is {MAX_LENGTH}")
    parser = _Parser(text, defined or {})
    result = parser.operation(0)
    if parser.peek():
        raise parser.unexpected("an operator")
    if result.depth > 2 * MAX_NESTING or result.size > MAX_OPERATIONS:
        raise InputError(
            f"with its definitions written out the expression has {result.size} operations, nested "
            f"{result.depth} deep; the limits are {MAX_OPERATIONS} and {2 * MAX_NESTING}"
        )
    return result


def _balanced(op: str, terms: list[Expression]) -> Expression:
    """A long sum as a shallow tree, so that a series does not count as nesting."""
    if len(terms) == 1:
        return terms[0]
    half = (len(terms) + 1) // 2
    return apply(op, _balanced(op, terms[:half]), _balanced(op, terms[half:]))


class _Parser:
    def __init__(self, text: str, defined: Mapping[str, Expression]) -> None:
        self.shown = repr(text if len(text) <= 70 else text[:67] + "...")
        spelled = text.replace("^", "**").replace("\N{MINUS SIGN}", "-")
        tokens = _TOKEN.findall(spelled.rstrip())[::-1]
        self.tokens: list[str] = [
            each.lower() if each.lower() in ("and", "or", "not") and each not in defined else each
            for each in tokens
        ]
        self.names = {name: variable(name) for name in VARIABLES}
        self.names |= {name: number(value) for name, value in CONSTANTS.items()} | dict(defined)
        self.nesting = 0

    def peek(self) -> str:
        return self.tokens[-1] if self.tokens else ""

    def accept(self, token: str) -> bool:
        return self.peek() == token and bool(self.tokens.pop())

    def unexpected(self, wanted: str) -> InputError:
        found = repr(self.peek()[:30]) if self.tokens else "the end"
        return InputError(f"expected {wanted} but found {found} in {self.shown}")

    def operation(self, binding: int) -> Expression:
        """Everything up to the next operator that binds no tighter than `binding`."""
        self.nesting += 1
        if self.nesting > MAX_NESTING:
            raise InputError(f"the expression is nested more than {MAX_NESTING} deep")
        left = self.operand()
        while (level := _BINDING.get(self.peek(), 0)) > binding:
            if self.peek() in ("+", "-"):
                left = self.series(left)
            elif self.peek() in COMPARISONS:
                left = self.chain(left)
            else:
                op = self.tokens.pop()
                right = self.operation(_SIGN if op == "**" else level)
                left = self.bounded(apply(op, left, right)) if op == "**" else apply(op, left, right)
        self.nesting -= 1
        return left

    def series(self, first: Expression) -> Expression:
        terms = [first]
        while self.peek() in ("+", "-"):
            sign = 1 if self.tokens.pop() == "+" else -1
            terms.append(sign * self.operation(_BINDING["+"]))
        return _balanced("+", terms)

    def chain(self, left: Expression) -> Expression:
        """`a < b < c` means both comparisons."""
        links = []
        while self.peek() in COMPARISONS:
            op = self.tokens.pop()
            right = self.operation(_BINDING[op])
            links.append(apply(op, left, right))
            left = right
        return _balanced("and", links)

    def operand(self) -> Expression:
        if self.accept("-"):
            return -self.operation(_SIGN)
        if self.accept("+"):
            return self.operation(_SIGN)
        if self.accept("not"):
            return apply("not", self.operation(_NOT))
        if self.accept("("):
            inner = self.operation(0)
            if not self.accept(")"):
                raise self.unexpected("')'")
            return inner
        if re.match(r"\.?[0-9]", self.peek()):
            return self.bounded(number(float(self.tokens.pop())))
        if not self.peek().isidentifier() or self.peek() in _BINDING:
            raise self.unexpected("a number, a name or '('")
        name = self.tokens.pop()
        if self.accept("("):
            return self.call(resolve("function", name, _BUILDERS))
        # T and U are likelier a forgotten definition than the variables t and u.
        if name not in self.names and name.lower() in ("t", "u"):
            raise InputError(f"unknown variable '{name}'; did you mean '{name.lower()}'?")
        # Nor may Euler's number silently become a modulus E.
        if name == "e" and name not in self.names:
            raise InputError("unknown variable 'e'; write exp(a) for e**a")
        return self.names[resolve("variable", name, self.names)]

    def call(self, name: str) -> Expression:
        args = [self.operation(0)]
        while self.accept(","):
            args.append(self.operation(0))
        if not self.accept(")"):
            raise self.unexpected("',' or ')'")
        if name in ("min", "max") and len(args) > 1:
            return _balanced(name, args)
        arity = 2 if name in ("min", "max") else _ARITY.get(name, 1)
        if len(args) != arity:
            raise InputError(f"{name} takes {arity} argument{'s' * (arity > 1)}, not {len(args)}")
        result = _BUILDERS[name](*args)
        return self.bounded(result) if name in ("exp", "pow", "sinh", "cosh") else result

    def bounded(self, result: Expression) -> Expression:
        if result.op == "number" and math.isinf(result.payload):
            raise InputError(f"a constant in {self.shown} is too large; the limit is 1.8e308")
        return result
