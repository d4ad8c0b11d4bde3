"""An equation for a reader, as plain text or as LaTeX. Whatever has cases is given a name, and is defined below."""

import functools
import math
import textwrap
from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

from ..design.columns import Level
from ..render.document import WIDTH, latex_text
from .algebra import (
    COMPARISONS,
    Argument,
    Cases,
    Column,
    Constant,
    Function,
    Given,
    Named,
    Node,
    Operation,
    Statement,
    columns_in,
    operands_of,
    product,
)

DIGITS = 7
LATEX_DIGITS = 4  # of an estimate
LATEX_WIDTH = 44  # This many characters of plain text fill a line of a paper.
# How tightly each operation holds its operands. Anything else, such as a call, needs no brackets.
BINDING = {"or": 1, "and": 2, **dict.fromkeys([*COMPARISONS, "in", "missing"], 4), "+": 5, "-": 5, "negative": 5}
BINDING |= {"*": 6, "/": 6, "^": 8}
TIGHTEST = 9


class Row(NamedTuple):
    """One case of a definition."""

    summands: list[str]  # Each but the first begins with its sign.
    widths: list[int]  # of the summands, as plain text
    condition: str = ""


class Notation(ABC):
    """It writes one equation, since it keeps the definitions that it meets."""

    symbols: ClassVar[dict[str, str]]  # what stands between the operands
    templates: ClassVar[dict[str, str]]
    estimate_digits: ClassVar[int]

    def __init__(self) -> None:
        self.defined: dict[Node, str] = {}
        self.quantities: list[tuple[str, Node]] = []
        self.functions: list[tuple[str, Node]] = []

    def write(self, statement: Statement) -> str:
        outputs = []
        for title, _, value in statement.outputs:
            # A prediction that is the linear predictor itself needs no symbol for it.
            outputs.append((self.words(title), self.rows(value.value if isinstance(value, Named) else value)))
        # Each list grows as the definitions bring in others.
        quantities = [(title, self.rows(value)) for title, value in self.quantities]
        functions = [(title, self.rows(value)) for title, value in self.functions]
        return self.page([*outputs, *quantities, *functions], statement.notes)

    def rows(self, node: Node) -> list[Row]:
        if not isinstance(node, Cases):
            return [self.row(node, "")]
        rows = [self.row(value, f"{self.words('if ')}{self.show(test)}") for test, value in node.cases]
        return [*rows, self.row(node.otherwise, self.words("otherwise"))] if node.otherwise else rows

    def row(self, node: Node, condition: str) -> Row:
        return Row(self.summands(node), [len(text) for text in PlainText().summands(node)], condition)

    def summands(self, node: Node) -> list[str]:
        first, *others = operands_of("+", node)
        texts = [self.show(first, BINDING["+"])]
        for summand in others:
            opposite = _opposite(summand)
            texts.append(f"{'-' if opposite else '+'} {self.show(opposite or summand, BINDING['+'] + 1)}")
        return texts

    def show(self, node: Node, least: int = 0) -> str:
        """It is in brackets if it binds less tightly than `least`."""
        text = self._bare(node)
        return self.bracketed(text) if _binding(node) < least else text

    def _bare(self, node: Node) -> str:
        match node:
            case Constant(value=str(text)):
                return self.level(text)
            case Constant(value=int(value) | float(value)):
                return self.number(_figure(value, self.estimate_digits if node.is_estimate else DIGITS))
            case Column(name=name) | Given(option=name):
                return self.name(name)
            case Argument():
                return "u"
            case Operation():
                return self._operation(node)
        if node not in self.defined:
            self.defined[node] = self._define(node)
        return self.defined[node]

    def _define(self, node: Node) -> str:
        """How the node is referred to."""
        if isinstance(node, Named):
            symbol = self.symbol(node.symbol, node.label)
            self.quantities.append((symbol, node.value))
            return symbol
        symbol = self.function(len(self.functions) + 1)
        if isinstance(node, Function):
            self.functions.append((f"{symbol}(u)", node.body))
            return symbol + self.bracketed(self.show(node.argument))
        names = dict.fromkeys(self.name(column.name) for column in columns_in(node))
        call = f"{symbol}({', '.join(names)})"
        self.functions.append((call, node))
        return call

    def _operation(self, node: Operation) -> str:
        name = node.name
        if name == "+":
            return " ".join(self.summands(node))
        if name == "in":
            subject, *values = map(self.show, node.operands)
            return self.templates[name].format(subject, ", ".join(values))
        if name in ("^", "negative", "missing"):
            base, *exponent = node.operands
            inside = [self.exponent(each) for each in exponent]
            return self.templates[name].format(self.show(base, BINDING[name] + 1), *inside)
        match node.operands:
            case Operation(">" | ">=" as above, (x, low)), Operation("<" | "<=" as below, (same, high)):
                if name == "and" and x == same:
                    lower = self.show(low) + self.symbols[above.replace(">", "<")]
                    return lower + self.show(x) + self.symbols[below] + self.show(high)
        if name in self.symbols:
            first, *others = node.operands
            leads = isinstance(first, Constant)  # A leading minus sign needs no brackets.
            texts = [
                self.show(first, 0 if leads else BINDING[name]),
                *(self.show(n, BINDING[name] + 1) for n in others),
            ]
            return functools.reduce(lambda left, right: left + self.symbols[name] + right, texts)
        operands = [self.show(operand) for operand in node.operands]
        if name in self.templates:
            return self.templates[name].format(*operands)
        return self.call(name) + self.bracketed(", ".join(operands))

    def bracketed(self, text: str) -> str:
        return f"({text})"

    @abstractmethod
    def words(self, text: str) -> str: ...

    @abstractmethod
    def name(self, name: str) -> str: ...

    @abstractmethod
    def level(self, text: str) -> str: ...

    @abstractmethod
    def number(self, text: str) -> str: ...

    @abstractmethod
    def symbol(self, symbol: str, label: Level | None) -> str: ...

    @abstractmethod
    def function(self, number: int) -> str: ...

    @abstractmethod
    def call(self, name: str) -> str: ...

    @abstractmethod
    def exponent(self, node: Node) -> str: ...

    @abstractmethod
    def page(self, definitions: list[tuple[str, list[Row]]], notes: list[str]) -> str: ...


class PlainText(Notation):
    symbols: ClassVar = {name: f" {name} " for name in ("-", "*", "/", "and", "or", *COMPARISONS)}
    templates: ClassVar = {
        "^": "{0}^{1}",
        "negative": "-{0}",
        "in": "{0} in ({1})",
        "missing": "{0} is missing",
        "[]": "[{0}]",
    }
    estimate_digits = DIGITS

    def words(self, text: str) -> str:
        return text

    def name(self, name: str) -> str:
        is_plain = name.replace(".", "_").isidentifier() and name not in ("u", "eta")
        return name if is_plain else f"`{name}`"

    def level(self, text: str) -> str:
        return repr(text)

    def number(self, text: str) -> str:
        return text

    def symbol(self, symbol: str, label: Level | None) -> str:
        return symbol if label is None else f"{symbol}[{label}]"

    def function(self, number: int) -> str:
        return f"f{number}"

    def call(self, name: str) -> str:
        return name

    def exponent(self, node: Node) -> str:
        return self.show(node, TIGHTEST)

    def page(self, definitions: list[tuple[str, list[Row]]], notes: list[str]) -> str:
        blocks = []
        for title, rows in definitions:
            lines = []
            if rows[0].condition:
                width = min(max(len(row.condition) for row in rows), WIDTH // 2) + 2
                for row in rows:
                    lines += _hanging(f"    {row.condition + ': ':{width}}", _lines(row, WIDTH - 4 - width))
                lines.insert(0, f"{title} =")
            else:
                is_short = len(title) + sum(rows[0].widths) + len(rows[0].widths) + 2 <= WIDTH
                lines = _hanging(f"{title} = ", _lines(rows[0], WIDTH if is_short else 0))
            blocks.append("\n".join(lines))
        return "\n\n".join([*blocks, *(textwrap.fill(note, WIDTH) for note in notes)])


class Latex(Notation):
    """It needs the package amsmath."""

    symbols: ClassVar = {
        **{name: f" {name} " for name in ("-", "=", "<", ">")},
        "*": r" \cdot ",
        "!=": r" \ne ",
        "<=": r" \le ",
        ">=": r" \ge ",
        "and": r" \text{ and } ",
        "or": r" \text{ or } ",
    }
    templates: ClassVar = {
        "^": "{0}^{{{1}}}",
        "/": r"\frac{{{0}}}{{{1}}}",
        "negative": "-{0}",
        "in": r"{0} \in \{{{1}\}}",
        "missing": r"{0} \text{{ is missing}}",
        "[]": r"\mathbf{{1}}[{0}]",
        "sqrt": r"\sqrt{{{0}}}",
        "abs": r"\lvert {0} \rvert",
    }
    estimate_digits = LATEX_DIGITS

    def bracketed(self, text: str) -> str:
        return rf"\left({text}\right)" if r"\frac" in text else f"({text})"

    def words(self, text: str) -> str:
        return rf"\text{{{latex_text(text)}}}"

    def name(self, name: str) -> str:
        return self.words(name)

    def level(self, text: str) -> str:
        return rf"\text{{``{{}}{latex_text(text)}{{}}''}}"

    def number(self, text: str) -> str:
        digits, _, exponent = text.partition("e")
        return rf"{digits} \times 10^{{{int(exponent)}}}" if exponent else text.replace("Inf", r"\infty")

    def symbol(self, symbol: str, label: Level | None) -> str:
        symbol = r"\eta" if symbol == "eta" else symbol
        return symbol if label is None else f"{symbol}_{{{self.words(str(label))}}}"

    def function(self, number: int) -> str:
        return f"f_{{{number}}}"

    def call(self, name: str) -> str:
        return rf"\operatorname{{{name}}}"

    def exponent(self, node: Node) -> str:
        return self.show(node)

    def page(self, definitions: list[tuple[str, list[Row]]], notes: list[str]) -> str:
        """Each definition is a display of its own, so that a long name or condition in one does not widen the rest."""
        blocks = []
        for title, rows in definitions:
            lines: list[str] = []
            for row in rows:
                first, *others = _lines(row, LATEX_WIDTH)
                condition = f" && {row.condition}" if row.condition else ""
                lines.append(f"{'' if lines else title} &= {first}{condition}")
                lines += [rf" &\quad {{}} {line}" for line in others]
            blocks.append("\\begin{align*}\n" + " \\\\\n".join(lines) + "\n\\end{align*}")
        return "\n".join([r"{\allowdisplaybreaks", *blocks, "}", *map(latex_text, notes)])


def _lines(row: Row, room: int) -> list[str]:
    """The summands, with as many on each line as fit."""
    lines: list[list[str]] = []
    used = math.inf
    for summand, width in zip(row.summands, row.widths, strict=True):
        if used + width > room:
            lines.append([])
            used = 0
        lines[-1].append(summand)
        used += width + 1
    return [" ".join(line) for line in lines]


def _hanging(lead: str, lines: list[str]) -> list[str]:
    """The sign that begins each later line stands under the end of `lead`."""
    return [lead + lines[0], *(" " * (len(lead) - 2) + line for line in lines[1:])]


def _binding(node: Node) -> int:
    if isinstance(node, Constant) and not isinstance(node.value, str):
        if node.value < 0:
            return BINDING["negative"]
        return BINDING["*"] if "e" in _figure(node.value, DIGITS) else TIGHTEST  # LaTeX writes a product.
    return BINDING.get(node.name, TIGHTEST) if isinstance(node, Operation) else TIGHTEST


def _opposite(node: Node) -> Node | None:
    """Minus the node, if it begins with a negative number."""
    first, *others = operands_of("*", node)
    if not isinstance(first, Constant) or isinstance(first.value, str) or first.value >= 0:
        return None
    return product(Constant(-first.value, first.is_estimate), *others)


def _figure(value: float, digits: int) -> str:
    """No digit before the point is lost."""
    if isinstance(value, int):
        return str(value)
    if 10 ** (digits - 1) <= abs(value) < 1e15:
        return f"{value:.0f}"
    return f"{value:.{digits}g}".replace("inf", "Inf")
