"""From the R-flavoured Python inside a formula, such as ``I(x^2 > 1 & b)``, to plain Python."""

import ast
import keyword
import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

from ..errors import DataError, show
from .functions import BUILT_IN, unknown_function
from .parser import MAX_DEPTH, unescape
from .scope import ColumnSource, capture_names

_WORD = re.compile(
    r"""
      Q\(\s*(?P<quoted>"[^"]*"|'[^']*')\s*\)        # A column written as Q('name').
    | "(?:\\.|[^"\\])*" | '(?:\\.|[^'\\])*'         # Text, which is matched so that it is left alone.
    | `(?P<ticked>(?:\\.|[^`\\])*)`                 # A column in backticks.
    | \.?\d[\w.]*                                   # A number, which is also left alone.
    | (?<![.\w)\]])(?P<name>\.?[^\W\d][\w.]*)       # A name, which may hold dots as in R,
      (?P<next>\s*(?:\(|=(?!=)))?                   # and the ( or = that makes it a function or a keyword.
    | \^ | &&? | \|\|? | !(?!=) | %(?:in|/)?%       # R's operators.
    """,
    re.VERBOSE,
)
_PLACEHOLDER = re.compile(r"_column\d+_")
_QUOTED = re.compile(r"`[^`]*`|'[^']*'|\"[^\"]*\"")
_BRACKETED = re.compile(r"\([^()]*\)")
_SPELLINGS = {"^": "**", "TRUE": "True", "FALSE": "False"}
# & and | become "and" and "or" so that they bind after comparisons, as in R. In Python, x > 0 & b is x > (0 & b).
_R_OPERATORS = {
    "&": " and ",
    "&&": " and ",
    "|": " or ",
    "||": " or ",
    "!": " not ",
    "%in%": " in ",
    "%%": "%",
    "%/%": "//",
}
_PYTHON_WORDS = ("if", "else", "and", "or", "not", "in", "is", "for", "True", "False", "None")


class _Mention(NamedTuple):
    """A place where an expression names a column."""

    column: str
    written: str  # How the label spells the column.
    suffix: str = ""  # What follows the column in the same word, such as ".mean(".


def _follows_a_product(before: str) -> bool:
    """Whether the operand that ends this text is the right side of an unbracketed * or /."""
    before = _QUOTED.sub("x", before).replace("**", "^").replace("%/%", "%%")
    while _BRACKETED.search(before):
        before = _BRACKETED.sub("x", before)
    return bool(re.search(r"[*/]\s*-?[\w.\s^]*$", before))


def translate(text: str, table: ColumnSource, scope: Mapping[str, object]) -> tuple[str, str, dict[str, object]]:
    """The label, code and names of an `Expression`. Placeholders stand for columns, so that none is read as code."""
    mentions: dict[str, _Mention] = {}

    def set_aside(word: re.Match[str]) -> str:
        mention = _column_mentioned(word, table)
        if word[0] in ("%%", "%/%") and _follows_a_product(text[: word.start()]):
            raise DataError(
                f"In {show(text)}, R would apply {word[0]} before the * or / on its left. "
                f"Add brackets to say which comes first, as in 10 * (age {word[0]} 10)."
            )
        if mention is None:
            is_keyword = word[0].endswith("=") and word["name"]  # Python's cannot hold dots, as include.lowest does.
            return word[0].replace(".", "_") if is_keyword else _SPELLINGS.get(word[0], word[0])
        placeholder = f"_column{len(mentions)}_"
        mentions[placeholder] = mention
        return placeholder + mention.suffix

    def restore(source: str, spell: Callable[[_Mention], str]) -> str:
        spellings = {placeholder: spell(mention) for placeholder, mention in mentions.items()}
        return _PLACEHOLDER.sub(lambda found: spellings.get(found[0], found[0]), source)

    source = _WORD.sub(set_aside, text)
    python = _WORD.sub(lambda word: _R_OPERATORS.get(word[0], word[0]), source)
    tree = parse_python(python, text)
    try:
        label = ast.unparse(parse_python(source, text))  # This spaces the label as formulaic does.
    except DataError:  # It has an operator that only R has.
        label = " ".join(text.split())
    else:
        if "^" in text:
            label = label.replace(" ** ", " ^ ")
        label = restore(label, lambda mention: mention.written)
    code = restore(ast.unparse(tree), lambda mention: f"Q({mention.column!r})")
    return label, code, capture_names(tree, set(mentions), table, scope)


def _column_mentioned(word: re.Match[str], table: ColumnSource) -> _Mention | None:
    written = word[0]
    if word["quoted"]:
        column = word["quoted"][1:-1]
        table.require(column)
        return _Mention(column, f"Q({column!r})")
    if word["ticked"] is not None:
        column = unescape(word["ticked"])
        table.require(column)
        return _Mention(column, written)

    name = word["name"]
    is_function_or_keyword = bool(word["next"])
    if not name or name in _PYTHON_WORDS:
        return None
    if name in BUILT_IN and (is_function_or_keyword or name not in table):
        return None

    # A dot may be part of a column's name or may begin an attribute, so the longest column that fits is taken.
    parts = name.split(".")
    longest = len(parts) - 1 if is_function_or_keyword else len(parts)
    for length in range(longest, 0, -1):
        column = ".".join(parts[:length])
        if column in table:
            return _Mention(column, column, suffix=written[len(column) :])
    # Python would call R's as.numeric() or is.na() a syntax error, which would not help the user.
    if len(parts) > 1 and keyword.iskeyword(parts[0]) and written.endswith("("):
        raise unknown_function(name)
    return None


def parse_python(source: str, label: str) -> ast.expr:
    """The syntax tree of an expression. `label` is how an error refers to it."""
    try:
        tree = ast.parse(source.strip().replace("\n", " "), mode="eval").body
    except (RecursionError, MemoryError):
        raise _too_deep(label) from None
    except (SyntaxError, ValueError) as error:
        if "nested" in str(error):
            raise _too_deep(label) from None
        raise DataError(f"In the formula, {show(label)} is not a valid expression.") from None

    level: list[ast.AST] = [tree]
    for _ in range(MAX_DEPTH + 2):  # The innermost name takes two more levels of Python's tree.
        level = [child for node in level for child in ast.iter_child_nodes(node)]
    if level:
        raise _too_deep(label)
    return tree


def _too_deep(label: str) -> DataError:
    return DataError(f"In the formula, {show(label)} nests more than {MAX_DEPTH} deep.")
