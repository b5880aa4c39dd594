"""Cancelling what a formula adds and takes away again, which interval arithmetic cannot see."""

from hvi_dolfinx.expressions.tree import Expression, apply, number

_MAX_TERMS = 64
_ROUNDING = 1e-13  # coefficients that cancel to this share differ by rounding only

type _Monomial = tuple[str, ...]  # its factors, by their text, in order
type _Polynomial = dict[_Monomial, float]


def expanded(formula: Expression) -> Expression:
    """The same formula with its products multiplied out and like terms collected."""
    factors: dict[str, Expression] = {}

    def as_factor(node: Expression) -> _Polynomial:
        if node.op == "number":
            return {(): node.payload}
        name = f"{node!r} {id(node) if 'call(' in repr(node) else ''}"
        factors[name] = node
        return {(name,): 1.0}

    def written(polynomial: _Polynomial) -> Expression:
        result = number(0)
        for monomial, coefficient in sorted(polynomial.items()):
            term = number(coefficient)
            for name in dict.fromkeys(monomial):
                term = term * factors[name] ** monomial.count(name)
            result = result + term
        return result

    def visit(node: Expression, parts: list[_Polynomial]) -> _Polynomial:
        if not parts or node.op == "call":
            return as_factor(node)
        a, b = parts[0], parts[-1]
        if node.op in ("+", "-"):
            sign = 1 if node.op == "+" else -1
            return _collected([*a.items(), *((monomial, sign * value) for monomial, value in b.items())])
        if node.op == "/":
            b = as_factor(1 / written(b))
        if node.op == "**" and node.args[1].equals(2):
            b = a
        if (node.op in ("*", "/") or (node.op == "**" and b is a)) and len(a) * len(b) <= _MAX_TERMS:
            return _collected([(tuple(sorted(m + n)), p * q) for m, p in a.items() for n, q in b.items()])
        return as_factor(apply(node.op, *map(written, parts)))

    return written(formula.fold(visit))


def _collected(terms: list[tuple[_Monomial, float]]) -> _Polynomial:
    sums: _Polynomial = {}
    sizes: _Polynomial = {}
    for monomial, value in terms:
        sums[monomial] = sums.get(monomial, 0) + value
        sizes[monomial] = sizes.get(monomial, 0) + abs(value)
    return {
        monomial: value
        for monomial, value in sums.items()
        if value and not abs(value) < _ROUNDING * sizes[monomial]
    }
