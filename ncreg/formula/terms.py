"""The algebra of formulas: from a tree such as ``(a + b)^2 - a`` to a list of terms, and their codings of full rank.

formulaic's own expansion takes time quadratic in the number of terms, and this one is linear. Tests hold the two equal.
"""

import itertools
from collections.abc import Iterable, Mapping, Sequence, Set

from ..errors import DataError
from .expressions import Expression
from .parser import DOT, ONE, POWERS, ZERO, Node, exponent_of

# A column of the data is known by its name, which is quick when there are thousands. Anything else is an Expression.
VariableKey = str | Expression
# A term is the variables that it multiplies together.
Term = tuple[VariableKey, ...]
INTERCEPT: Term = ()
# A variable, and whether it is reduced: that is, whether it is a factor that leaves out its reference level.
CodedVariable = tuple[VariableKey, bool]
_Product = frozenset[CodedVariable]

# Terms in order. An interaction is keyed by the set of its variables, so that a:b is b:a. Others are their own keys.
_TermSet = dict[Term | frozenset[VariableKey], Term]


def expand(right_side: Node, variables: Mapping[Node, VariableKey], dot: Sequence[str]) -> list[Term]:
    """The terms, in order of degree as in R.

    `variables` has the variable that each leaf names, and `dot` has the columns that "." stands for.
    """
    terms = _Expansion(variables, dot).add_sum(right_side, _term_set([INTERCEPT]))
    return sorted(terms.values(), key=len)


class _Expansion:
    def __init__(self, variables: Mapping[Node, VariableKey], dot: Sequence[str]) -> None:
        self.variables = variables
        self.dot = dot

    def terms_of(self, node: Node) -> _TermSet:
        if not node.operands:
            return self.terms_of_leaf(node)
        if node.kind == "sum":
            return self.add_sum(node, {})
        left = self.terms_of(node.operands[0])
        if node.kind in POWERS:
            return _power(left, exponent_of(node))
        right = self.terms_of(node.operands[1])
        if node.kind == ":":
            return _interactions(left, right)
        if node.kind == "*":
            return _union(left, right, _interactions(left, right))
        if node.kind == "/":
            return _nested(outer=left, inner=right)
        return _nested(outer=right, inner=left)  # The operator is %in%.

    def terms_of_leaf(self, leaf: Node) -> _TermSet:
        if leaf == DOT:
            main_effects = [(name,) for name in self.dot]
            return {term: term for term in main_effects}
        if leaf == ONE:
            return _term_set([INTERCEPT])
        if leaf.kind == "value":
            raise DataError(f"{leaf.text} is not a term. If it names a column, put it in backticks.")
        return _term_set([(self.variables[leaf],)])

    def add_sum(self, node: Node, terms: _TermSet) -> _TermSet:
        """Add the operands of a sum to `terms`, or remove them, in place. Returns `terms`."""
        for sign, operand in zip(node.text, node.operands, strict=True):
            removes = sign == "-"
            if operand == ZERO:  # "+ 0" means "- 1", and "- 0" means "+ 1".
                removes = not removes
                operand = ONE
            if removes:
                for key in self.terms_of(operand):
                    terms.pop(key, None)
            elif operand.kind == "sum":
                # A sum in brackets can remove the intercept, but no other term from outside the brackets.
                inside: _TermSet = {}
                if INTERCEPT in terms:
                    inside[INTERCEPT] = terms.pop(INTERCEPT)
                _extend(terms, self.add_sum(operand, inside))
            else:
                _extend(terms, self.terms_of(operand))
        return terms


def _term_set(terms: Iterable[Term]) -> _TermSet:
    found: _TermSet = {}
    for term in terms:
        key = frozenset(term) if len(term) > 1 else term
        found.setdefault(key, term)
    return found


def _extend(terms: _TermSet, more: _TermSet) -> None:
    """Add terms in place. One that is there already keeps its spelling, so a:b does not become b:a."""
    for key, term in more.items():
        terms.setdefault(key, term)


def _union(*parts: _TermSet) -> _TermSet:
    return _term_set(term for part in parts for term in part.values())


def _interactions(left: _TermSet, right: _TermSet) -> _TermSet:
    """Each term on the left with each on the right. A variable that is in both appears once."""
    pairs = itertools.product(left.values(), right.values())
    return _term_set(tuple(dict.fromkeys(first + second)) for first, second in pairs)


def _power(base: _TermSet, exponent: int) -> _TermSet:
    terms = base
    # Once every term of the base has been used, a higher power adds nothing.
    for _ in range(min(exponent - 1, len(base))):
        terms = _interactions(terms, base)
    return terms


def _nested(outer: _TermSet, inner: _TermSet) -> _TermSet:
    """``(a + b) / c`` is ``a + b + a:b:c``."""
    all_outer = tuple(itertools.chain.from_iterable(outer.values()))
    return _union(outer, _interactions(_term_set([all_outer]), inner))


def codings(term: Term, factors: Set[VariableKey], spanned: set[frozenset[VariableKey]]) -> list[list[CodedVariable]]:
    """The products of coded variables that give a term just the columns which earlier terms do not span.

    `spanned` holds the sets of variables whose interaction is in the design already, and this term's are added to it.
    """
    if factors.isdisjoint(term):
        spanned.add(frozenset(term))
        return [[(variable, False) for variable in term]]

    # With its factors in full, a term spans every interaction that is left when some of the factors are omitted.
    choices = [(True, False) if variable in factors else (True,) for variable in term]
    subsets = [frozenset(itertools.compress(term, included)) for included in itertools.product(*choices)]
    needed = [subset for subset in subsets if subset not in spanned]
    spanned.update(subsets)

    products: dict[_Product, int] = {}
    for place, subset in enumerate(sorted(needed, key=len)):
        product = frozenset((variable, variable in factors) for variable in subset)
        merged = _absorb_earlier(product, products)
        products[merged] = place
    return [sorted(product, key=lambda coded: term.index(coded[0])) for product in products]


def _absorb_earlier(product: _Product, earlier: dict[_Product, int]) -> _Product:
    """Merge a product with earlier ones, which are given with their order and are removed as they are merged.

    A product that has a reduced factor, together with the same product without that factor, spans the same
    columns as one product that has the factor in full.
    """
    while True:
        factor_by_place = {}
        for variable, reduced in product:
            without_it = product - {(variable, True)}
            if reduced and without_it in earlier:
                factor_by_place[earlier[without_it]] = variable
        if not factor_by_place:
            return product
        factor = factor_by_place[min(factor_by_place)]
        without_it = product - {(factor, True)}
        del earlier[without_it]
        product = without_it | {(factor, False)}
