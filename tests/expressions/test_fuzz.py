"""Seeded fuzzing of the parser: a text means what Python's own parser says, or is refused, at once.

For a longer run, give the first and the last seed: python tests/expressions/test_fuzz.py 0 200000
"""

import ast
import math
import operator
import random
import re
import sys
import tempfile
import time
import unicodedata
import warnings
from collections import Counter
from functools import reduce
from pathlib import Path

import pytest

from hvi_dolfinx.errors import InputError
from hvi_dolfinx.expressions import expression

pytestmark = pytest.mark.serial

POINT = {"x": 0.37, "y": -1.21, "z": 2.5, "t": 0.83}
UNARY = ["sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "exp", "sqrt", "erf", "log10"]
FUNCTIONS = {name: getattr(math, name) for name in [*UNARY, "atan2", "hypot", "pow"]} | {
    "log": lambda a: math.log(a),
    "ln": lambda a: math.log(a),
    "abs": abs,
    "sign": lambda a: (a > 0) - (a < 0),
    "min": min,
    "max": max,
    "where": lambda condition, a, b: a if condition else b,
}
OPERATORS = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
    ast.Not: operator.not_,
    ast.And: all,
    ast.Or: any,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}

ATOMS = ["x", "y", "z", "t", "pi", "PI", "X", "0", "1", "2", "3.", ".5", "007", "1e-3", "2E+2", "inf"]
INFIX = ["+", "-", "*", "/", "**", "^", "<", "<=", ">", ">=", "==", "!=", " and ", " or ", " AND ", "−"]
FOREIGN = [*"()[]{},.:;=!%&|~@#$?'\"\\_\0\n\t", "//", "<<", ":=", " if ", " else ", " in ", " is ", "lambda "]
FOREIGN += ["e", "1j", "0x1f", "0b1", "1_0", "1e", "nan", "True", "None", "not ", "not", "min", "sin"]
LOOK_ALIKES = {
    "x": "ｘх×𝑥ˣ",
    "y": "ｙуγ",
    "t": "ｔ𝐭",
    "s": "ſѕ",
    "i": "ıİі",
    "1": "１١¹①l",
    "2": "２²٢½",
    "-": "−–—‐\xad",
    "*": "∗·×＊",
    "/": "÷∕／",
    ".": ",．٫",
    "(": "（[",
    "<": "≤＜",
    " ": "\xa0\u2009\u200b\u202e\u3000\ufeff\ud800",
}
PAYLOADS = [
    "open({path!r}, 'w')",
    "__import__('pathlib').Path({path!r}).touch()",
    "exec(\"open({path!r}, 'w')\")",
    "(lambda: open({path!r}, 'w'))()",
    "[open({path!r}, 'w') for x in [1]]",
    "f\"{{open({path!r}, 'w')}}\"",
    "(x := open({path!r}, 'w'))",
    "abs.__self__.open({path!r}, 'w')",
    "ｏｐｅｎ({path!r}, 'w')",
]


def formula(rng, depth=4):
    """Mostly well formed, with few brackets, so that precedence decides what it means."""
    kind = rng.random()
    if depth == 0 or kind < 0.2:
        return rng.choice(ATOMS)
    if kind < 0.65:
        return formula(rng, depth - 1) + rng.choice(INFIX) + formula(rng, depth - 1)
    if kind < 0.8:
        return rng.choice(["({})", "-{}", "+ {}", "not {}"]).format(formula(rng, depth - 1))
    name = rng.choice(list(FUNCTIONS))
    count = {"atan2": 2, "hypot": 2, "pow": 2, "min": 2, "max": 3, "where": 3}.get(name, 1)
    return f"{name}({', '.join(formula(rng, depth - 2 if depth > 1 else 0) for _ in range(count))})"


def soup(rng):
    tokens = rng.choices(ATOMS * 3 + INFIX * 2 + FOREIGN, k=rng.randint(1, 7))
    return rng.choice(["", " "]).join(tokens)


def damaged(rng):
    text = formula(rng)
    at = rng.randrange(len(text))
    return text[:at] + rng.choice(["", *FOREIGN]) + text[at + rng.randint(0, 1) :]


def disguised(rng):
    letters = formula(rng, 2)
    return "".join(
        rng.choice(LOOK_ALIKES.get(each, each)) if rng.random() < 0.3 else each for each in letters
    )


def nested(rng):
    brackets = [("(", ")"), ("-", ""), ("not ", ""), ("sin(", ")"), ("x**", ""), ("min(1,", ")"), ("", "*x")]
    opening, closing = rng.choice([*brackets, ("", "+x"), ("", "<x"), ("", " or x"), ("hypot(x,", ")")])
    depth = int(10 ** rng.uniform(1, 4))
    return opening * depth + "x" + closing * depth


def huge(rng):
    digits = "9" * int(10 ** rng.uniform(0, 4.4))
    forms = ["{0}", "0.{0}", "1e{0}", "1e-{0}", "{0}**{0}", "9^9^9^{0}", "x**{0}", "exp({0})", "{0}*{0}/{0}"]
    return rng.choice([*forms, "{0}.{0}.", "1" + " " * len(digits) + "x"]).format(digits)


def hostile(rng, marker):
    payload = rng.choice(PAYLOADS).format(path=str(marker))
    return rng.choice(["{1}", "{0} + {1}", "{1} and {0}", "sin({1})", "{0}; {1}", "{0}\n{1}"]).format(
        formula(rng, 1), payload
    )


def with_brackets_around_not(text):
    """Python refuses `2 * not x > 0`. Here a `not` may stand anywhere, and reaches as far as in Python."""
    result = []
    open_nots = [0]  # at each depth of brackets
    for token in re.findall(r"\w+|.", " ".join(text.split())):
        if token in ("and", "or", ",", ")"):
            result.append(")" * open_nots[-1])
            open_nots[-1] = 0
        if token == "(":
            open_nots.append(0)
        if token == ")" and len(open_nots) > 1:
            open_nots.pop()
        if token == "not":
            result.append("(")
            open_nots[-1] += 1
        result.append(token)
    return "".join(result) + ")" * open_nots[-1]


def by_python(text, nudge):
    """Walk the tree of Python's parser with `math`. Nothing is executed here either.

    Raises ArithmeticError or ValueError if the value is undefined, and SyntaxError if it is no formula.
    """
    text = unicodedata.normalize("NFKC", text).casefold().replace("^", "**").replace("−", "-")
    # Python refuses 007 and 1or, and computes 9**9**9 in whole numbers: numbers go in under a name.
    text = re.sub(
        r"((?<![\w.])\d+\.?\d*|\.\d+)(e[-+]?\d+)?", lambda number: f" _{number[0].encode().hex()} ", text
    )
    names = POINT | {"pi": math.pi, "inf": math.inf}

    def value(node):
        result = exact(node)
        if not math.isfinite(result):
            raise OverflowError
        return result if result == round(result) else result * (1 + nudge())

    def exact(node):
        match node:
            case ast.Name(name) if name in names:
                return names[name]
            case ast.Name(name) if re.fullmatch("_[0-9a-f]+", name):
                return float(bytes.fromhex(name[1:]))
            case ast.UnaryOp(op, operand) if type(op) in OPERATORS:
                return float(OPERATORS[type(op)](value(operand)))
            case ast.BinOp(left, op, right) if type(op) in OPERATORS:
                return OPERATORS[type(op)](value(left), value(right))
            case ast.BoolOp(op, operands):
                return float(OPERATORS[type(op)]([value(each) for each in operands]))
            case ast.Compare(first, ops, others) if all(type(op) in OPERATORS for op in ops):
                values = [value(each) for each in (first, *others)]
                links = [OPERATORS[type(op)](*values[i : i + 2]) for i, op in enumerate(ops)]
                return float(reduce(operator.and_, links))
            case ast.Call(ast.Name(name), args, []) if name in FUNCTIONS:
                values = [value(each) for each in args]
                if name == "atan2" and values[0] == 0:  # the sign of a zero is not kept
                    raise ValueError
                if name in ("sin", "cos", "tan") and abs(values[0]) > 1e12:  # rounding decides the phase
                    raise ValueError
                return float(FUNCTIONS[name](*values))
        raise SyntaxError(ast.dump(node))

    return value(ast.parse(with_brackets_around_not(text), mode="eval").body)


def outcome(seed, marker):
    """Check one text, and say what became of it."""
    rng = random.Random(seed)
    makers = [formula, soup, damaged, disguised, lambda rng: hostile(rng, marker), huge, nested]
    text = rng.choices(makers, [30, 25, 20, 12, 8, 4, 1])[0](rng)
    context = f"seed {seed}: {text[:200]!r}"
    started = time.process_time()
    try:
        with warnings.catch_warnings(action="error"):
            found = float(expression(text)(POINT))
    except InputError:
        found = None
    assert time.process_time() - started < 2, context
    assert not marker.exists(), context
    if found is None:
        return "refused"
    try:
        wanted = by_python(text, lambda: 0)
        nearby = [by_python(text, lambda: rng.uniform(-1e-14, 1e-14)) for _ in range(4)]
    except (ArithmeticError, ValueError, RecursionError):
        return "undefined"
    except SyntaxError as error:
        raise AssertionError(f"accepted, but no formula: {context}") from error
    if not all(math.isclose(each, wanted, rel_tol=1e-9, abs_tol=1e-9) for each in nearby):
        return "hangs on rounding"
    assert math.isclose(found, wanted, rel_tol=1e-7, abs_tol=1e-7), f"{found} != {wanted}, {context}"
    return "agrees"


def test_a_text_is_read_as_python_reads_it_or_is_refused(tmp_path):
    outcomes = Counter(outcome(seed, tmp_path / "marker") for seed in range(2000))
    assert outcomes["agrees"] > 400 and outcomes["refused"] > 800


@pytest.mark.filterwarnings("ignore::ResourceWarning")
@pytest.mark.parametrize("payload", PAYLOADS)
def test_each_payload_would_leave_the_marker_if_it_were_run(tmp_path, payload):
    marker = tmp_path / "marker"
    eval(payload.format(path=str(marker)), {})
    assert marker.exists()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        seeds = range(int(sys.argv[1]), int(sys.argv[2]))
        print(dict(Counter(outcome(seed, Path(scratch) / "marker") for seed in seeds)))
