"""Text to expression, by precedence climbing. Nothing in the text is ever executed.

The operators and their precedence are Python's, with ^ as another spelling of **.
"""

import math
import re
from collections.abc import Callable, Mapping
from functools import partial

from hvi_dolfinx.errors import InputError, resolve
from hvi_dolfinx.expressions.tree import COMPARISONS, FUNCTIONS, Expression, apply, number, variable

MAX_LENGTH = 20_000
MAX_NESTING = 100
MAX_OPERATIONS = 50_000  # with the names under [define] written out

VARIABLES = ("x", "y", "z", "t", "u", "un", "ut", "vt", "g", "beta", "pressure")
CONSTANTS = {"pi": math.pi, "inf": math.inf}

_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_NAME = r"[^\W\d]\w*"
_LONG_OPERATOR = r"\*\*|[<>=!]="
_TOKEN = re.compile(rf"\s*({_NUMBER}|{_NAME}|{_LONG_OPERATOR}|\S)")
_KEYWORDS = ("and", "or", "not")

# An operator of higher precedence binds tighter.
_PRECEDENCE = {"or": 1, "and": 2, **dict.fromkeys(COMPARISONS, 4), "+": 5, "-": 5, "*": 6, "/": 6, "**": 8}
_NOT_PRECEDENCE = 3
_SIGN_PRECEDENCE = 7

_ARITY = {"atan2": 2, "pow": 2, "hypot": 2, "min": 2, "max": 2, "where": 3}
_BUILDERS: dict[str, Callable[..., Expression]] = {
    **{name: partial(apply, name) for name in FUNCTIONS},
    "ln": partial(apply, "log"),
    "log10": lambda a: apply("log", a) / math.log(10),
    "pow": partial(apply, "**"),
    "hypot": lambda a, b: apply("sqrt", a**2 + b**2),
}


def parse(text: str, defined: Mapping[str, Expression] | None = None) -> Expression:
    """Read a formula.

    Args:
        text: The formula, in `VARIABLES`, `CONSTANTS` and the elementary functions.
        defined: More names, and what each stands for.

    Raises:
        InputError: If the text is no formula, or passes a limit on length, nesting or size.
    """
    if len(text) > MAX_LENGTH:
        raise InputError(f"the expression has {len(text)} characters; the limit is {MAX_LENGTH}")
    result = _Parser(text, defined or {}).formula()
    if result.depth > 2 * MAX_NESTING or result.size > MAX_OPERATIONS:
        raise InputError(
            f"with its definitions written out the expression has {result.size} operations, nested "
            f"{result.depth} deep; the limits are {MAX_OPERATIONS} and {2 * MAX_NESTING}"
        )
    return result


def _tokens(text: str, defined: Mapping[str, Expression]) -> list[str]:
    """The numbers, names and operators of a text, with the keywords in lower case."""
    text = text.replace("^", "**").replace("\N{MINUS SIGN}", "-")
    tokens = []
    for token in _TOKEN.findall(text.rstrip()):
        is_keyword = token.lower() in _KEYWORDS and token not in defined
        tokens.append(token.lower() if is_keyword else token)
    return tokens


def _balanced(op: str, terms: list[Expression]) -> Expression:
    """The terms joined by an associative `op` in a balanced tree: a long series is no deep nesting."""
    if len(terms) == 1:
        return terms[0]
    half = (len(terms) + 1) // 2
    return apply(op, _balanced(op, terms[:half]), _balanced(op, terms[half:]))


class _Parser:
    """Each method that returns a formula consumes its tokens."""

    def __init__(self, text: str, defined: Mapping[str, Expression]) -> None:
        self._quoted = repr(text if len(text) <= 70 else text[:67] + "...")
        self._tokens = _tokens(text, defined)[::-1]  # the next one is last
        self._names = {name: variable(name) for name in VARIABLES}
        self._names.update({name: number(value) for name, value in CONSTANTS.items()})
        self._names.update(defined)
        self._nesting = 0

    def formula(self) -> Expression:
        """The whole text."""
        result = self._expression()
        if self._tokens:
            raise self._unexpected("an operator")
        return result

    def _peek(self) -> str:
        return self._tokens[-1] if self._tokens else ""

    def _accept(self, token: str) -> bool:
        """Consume the next token if it is this one."""
        if self._peek() != token:
            return False
        self._tokens.pop()
        return True

    def _unexpected(self, wanted: str) -> InputError:
        found = repr(self._peek()[:30]) if self._tokens else "the end"
        return InputError(f"expected {wanted} but found {found} in {self._quoted}")

    def _expression(self, precedence: int = 0) -> Expression:
        """Everything up to the next operator that binds no tighter than `precedence`."""
        self._nesting += 1
        if self._nesting > MAX_NESTING:
            raise InputError(f"the expression is nested more than {MAX_NESTING} deep")
        left = self._operand()
        while _PRECEDENCE.get(self._peek(), 0) > precedence:
            if self._peek() in ("+", "-"):
                left = self._sum(left)
            elif self._peek() in COMPARISONS:
                left = self._comparisons(left)
            elif self._accept("**"):
                # A power groups from the right, and its exponent may have a sign.
                exponent = self._expression(_SIGN_PRECEDENCE)
                left = self._without_overflow(left**exponent)
            else:
                op = self._tokens.pop()
                right = self._expression(_PRECEDENCE[op])
                left = apply(op, left, right)
        self._nesting -= 1
        return left

    def _sum(self, first: Expression) -> Expression:
        terms = [first]
        while self._peek() in ("+", "-"):
            sign = 1 if self._tokens.pop() == "+" else -1
            terms.append(sign * self._expression(_PRECEDENCE["+"]))
        return _balanced("+", terms)

    def _comparisons(self, left: Expression) -> Expression:
        """`a < b < c` means both comparisons."""
        links = []
        while self._peek() in COMPARISONS:
            op = self._tokens.pop()
            right = self._expression(_PRECEDENCE[op])
            links.append(apply(op, left, right))
            left = right
        return _balanced("and", links)

    def _operand(self) -> Expression:
        """A number, a name, a call or a bracket, with any unary operators before it."""
        if self._accept("-"):
            return -self._expression(_SIGN_PRECEDENCE)
        if self._accept("+"):
            return self._expression(_SIGN_PRECEDENCE)
        if self._accept("not"):
            return apply("not", self._expression(_NOT_PRECEDENCE))
        if self._accept("("):
            inner = self._expression()
            if not self._accept(")"):
                raise self._unexpected("')'")
            return inner
        if re.match(_NUMBER, self._peek()):
            literal = float(self._tokens.pop())
            return self._without_overflow(number(literal))
        if not self._peek().isidentifier() or self._peek() in _PRECEDENCE:
            raise self._unexpected("a number, a name or '('")
        name = self._tokens.pop()
        if self._accept("("):
            return self._call(resolve("function", name, _BUILDERS))
        return self._named(name)

    def _named(self, name: str) -> Expression:
        """A variable, a constant or a definition, in any letter case that leaves no doubt."""
        if name not in self._names:
            # T and U are likelier a forgotten definition than the variables t and u.
            if name.lower() in ("t", "u"):
                raise InputError(f"unknown variable '{name}'; did you mean '{name.lower()}'?")
            # Nor may Euler's number silently become a modulus E.
            if name == "e":
                raise InputError("unknown variable 'e'; write exp(a) for e**a")
        return self._names[resolve("variable", name, self._names)]

    def _call(self, name: str) -> Expression:
        """The function `name` of the arguments that follow its opening bracket."""
        args = [self._expression()]
        while self._accept(","):
            args.append(self._expression())
        if not self._accept(")"):
            raise self._unexpected("',' or ')'")
        if name in ("min", "max") and len(args) > 1:
            return _balanced(name, args)
        arity = _ARITY.get(name, 1)
        if len(args) != arity:
            noun = "argument" if arity == 1 else "arguments"
            raise InputError(f"{name} takes {arity} {noun}, not {len(args)}")
        result = _BUILDERS[name](*args)
        if name in ("exp", "pow", "sinh", "cosh"):
            return self._without_overflow(result)
        return result

    def _without_overflow(self, result: Expression) -> Expression:
        if result.op == "number" and math.isinf(result.payload):
            raise InputError(f"a constant in {self._quoted} is too large; the limit is 1.8e308")
        return result
