"""Cancelling what a formula adds and takes away again, which interval arithmetic cannot see."""

from collections import Counter

from hvi_dolfinx.expressions.tree import Expression, apply, number

_MAX_TERMS = 64
_ROUNDING = 1e-13  # coefficients that cancel to this share differ by rounding only

type _Monomial = tuple[str, ...]  # its factors, by their text, in order
type _Polynomial = dict[_Monomial, float]


def expanded(formula: Expression) -> Expression:
    """The same formula with its products multiplied out and like terms collected.

    It is read as a polynomial whose indeterminates are its variables and all parts that are not polynomial,
    such as exp(x) or 1/x.
    """
    ring = _Ring()
    return ring.formula(formula.fold(ring.polynomial))


class _Ring:
    """Converts between formulas and polynomials, and remembers what each indeterminate stands for."""

    def __init__(self) -> None:
        self._indeterminates: dict[str, Expression] = {}

    def polynomial(self, node: Expression, parts: list[_Polynomial]) -> _Polynomial:
        """The polynomial of a node, from those of its arguments."""
        if not parts or node.op == "call":
            return self._atom(node)
        if node.op == "+":
            return _collected([*parts[0].items(), *parts[1].items()])
        if node.op == "-":
            negated = [(monomial, -coefficient) for monomial, coefficient in parts[1].items()]
            return _collected([*parts[0].items(), *negated])
        factor = self._second_factor(node, parts)
        if factor is not None and len(parts[0]) * len(factor) <= _MAX_TERMS:
            return _product(parts[0], factor)
        return self._atom(apply(node.op, *map(self.formula, parts)))

    def formula(self, polynomial: _Polynomial) -> Expression:
        """The polynomial as a sum of products, in an order that depends only on its terms."""
        result = number(0)
        for monomial, coefficient in sorted(polynomial.items()):
            term = number(coefficient)
            for name, power in Counter(monomial).items():
                term = term * self._indeterminates[name] ** power
            result = result + term
        return result

    def _second_factor(self, node: Expression, parts: list[_Polynomial]) -> _Polynomial | None:
        """What a product, a quotient or a square multiplies its first argument by."""
        if node.op == "*":
            return parts[1]
        if node.op == "/":
            return self._atom(1 / self.formula(parts[1]))
        if node.op == "**" and node.args[1].equals(2):
            return parts[0]
        return None

    def _atom(self, node: Expression) -> _Polynomial:
        """A number as a constant, and anything else as an indeterminate."""
        if node.op == "number":
            return {(): node.payload}
        text = repr(node)
        identity = id(node) if "call(" in text else ""  # all Python functions print alike
        name = f"{text} {identity}"
        self._indeterminates[name] = node
        return {(name,): 1.0}


def _product(a: _Polynomial, b: _Polynomial) -> _Polynomial:
    terms = []
    for a_monomial, a_coefficient in a.items():
        for b_monomial, b_coefficient in b.items():
            monomial = tuple(sorted(a_monomial + b_monomial))
            terms.append((monomial, a_coefficient * b_coefficient))
    return _collected(terms)


def _collected(terms: list[tuple[_Monomial, float]]) -> _Polynomial:
    """The sum of the terms, without those that cancel to within rounding."""
    sums: _Polynomial = {}
    magnitudes: _Polynomial = {}
    for monomial, coefficient in terms:
        sums[monomial] = sums.get(monomial, 0) + coefficient
        magnitudes[monomial] = magnitudes.get(monomial, 0) + abs(coefficient)
    return {
        monomial: coefficient
        for monomial, coefficient in sums.items()
        if coefficient and not abs(coefficient) < _ROUNDING * magnitudes[monomial]
    }
