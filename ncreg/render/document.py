"""One description of a report, and the four ways to show it."""

import html
import os
import re
import textwrap
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from tabulate import tabulate

WIDTH = 80
SHORTEST_NAME = 26  # Names are never cut to fewer characters, even if the table is then too wide.
_HTML_TABLE = '<table style="border-collapse: collapse; margin: 0.8em 0; font-variant-numeric: tabular-nums">'
_LATEX = {
    **{symbol: "\\" + symbol for symbol in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "|": r"\textbar{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "`": r"\textasciigrave{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}


@dataclass(frozen=True, repr=False)
class Document:
    """A title, labelled facts, a table whose first column holds names, and notes. It prints as text."""

    title: str
    facts: Sequence[tuple[str, str]]
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str]

    def __repr__(self) -> str:
        indent = max(len(label) for label, _ in self.facts) + 2
        lines = [*_wrap(self.title), "=" * min(len(self.title), WIDTH)]
        for label, text in self.facts:
            lines += _wrap(text, f"{label}:".ljust(indent), " " * indent)
        if self.rows:
            lines += ["", *self._text_table()]
        notes = [line for note in self.notes for line in _wrap(note)]
        if notes:
            lines += ["", *notes]
        return "\n".join(lines)

    def _text_table(self) -> list[str]:
        """The lines of the table, with the names in its first column shortened until it fits the width."""
        names, *other_columns = zip(*self.rows, strict=True)
        others_width = sum(max(map(len, column)) + 2 for column in other_columns)
        most_room = max(WIDTH - others_width, SHORTEST_NAME)
        for room in range(most_room, SHORTEST_NAME - 1, -1):
            rows = list(zip(shorten_apart(map(_one_line, names), room), *other_columns, strict=True))
            lines = self._table(rows, self.header, "simple").splitlines()
            if max(map(len, lines)) <= WIDTH:
                break
        return [line.rstrip() for line in lines]

    def _table(self, rows: Sequence[Sequence[str]], header: Sequence[str], form: str) -> str:
        align = ["left"] + ["right" if title else "left" for title in self.header[1:]]
        return str(tabulate(rows, header, form, disable_numparse=True, colalign=align))

    def _escaped_table(self, escape: Callable[[str], str], form: str) -> list[str]:
        """The table as the one item of a list, which is empty if there are no rows."""
        if not self.rows:
            return []
        rows = [[escape(_one_line(cell)) for cell in row] for row in self.rows]
        header = [escape(title) for title in self.header]
        return [self._table(rows, header, form)]

    def as_markdown(self) -> str:
        """The report in GitHub's Markdown."""
        facts = "\n".join(f"- **{label}:** {_markdown(_one_line(text))}" for label, text in self.facts)
        parts = [f"**{_markdown(self.title)}**", facts, *self._escaped_table(_markdown, "pipe")]
        return "\n\n".join([*parts, *map(_markdown, self.notes)])

    def as_html(self) -> str:
        """The report as a fragment of HTML."""
        cell = 'style="text-align: left; vertical-align: top; padding: 0.15em 0.8em 0.15em 0"'
        facts = "".join(
            f"<tr><th {cell}>{label.replace(' ', '&nbsp;')}</th><td {cell}>{_html(text)}</td></tr>"
            for label, text in self.facts
        )
        tables = [
            re.sub(r'<(t[dh])(?: style="(.*?)")?>', _padded, table).replace("<table>", _HTML_TABLE)
            for table in self._escaped_table(_html, "unsafehtml")
        ]
        notes = "".join(f'<p style="font-size: 90%; margin: 0.3em 0">{_html(note)}</p>' for note in self.notes)
        body = f"<p><strong>{_html(self.title)}</strong></p>{_HTML_TABLE}{facts}</table>{''.join(tables)}{notes}"
        return f'<div class="tex2jax_ignore mathjax_ignore" style="max-width: 50em">{body}</div>'

    def as_latex(self) -> str:
        """The report in LaTeX, with no packages needed."""
        facts = "\n".join(f"{label} & {latex_text(text)} \\\\" for label, text in self.facts)
        parts = [
            f"\\noindent\\textbf{{{latex_text(self.title)}}}",
            f"\\begin{{tabular}}{{lp{{0.7\\linewidth}}}}\n{facts}\n\\end{{tabular}}",
            *self._escaped_table(latex_text, "latex_raw"),
            *(f"{{\\small {latex_text(note)}}}" for note in self.notes),
        ]
        return "\n\n\\medskip\\noindent\n".join(parts)

    def _repr_html_(self) -> str:
        return self.as_html()


def _padded(cell: re.Match[str]) -> str:
    """Restyle the opening tag of a cell that tabulate wrote."""
    tag = cell[1]
    alignment = cell[2] or "text-align: left;"
    border = " border-bottom: 1px solid" if tag == "th" else ""
    return f'<{tag} style="{alignment} padding: 0.15em 0.7em;{border}">'


def _wrap(text: str, first: str = "", rest: str = "") -> list[str]:
    return textwrap.wrap(_one_line(text), WIDTH, initial_indent=first, subsequent_indent=rest, break_on_hyphens=False)


def _one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f\x85\u2028\u2029]", " ", text)


def _html(text: str) -> str:
    return html.escape(text).replace("$", "&#36;")


def _markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]|$~])", r"\\\1", html.escape(text, quote=False))


def latex_text(text: str) -> str:
    """Text that LaTeX prints as it stands."""
    return "".join(_LATEX.get(character, character) for character in _one_line(text))


def shorten(text: str, room: int) -> str:
    """Cut from the middle, since a level's name comes at the end."""
    if len(text) <= room:
        return text
    head = (room - 2) // 2
    tail = (room - 3) // 2
    return f"{text[:head]}...{text[len(text) - tail :]}"


def shorten_apart(texts: Iterable[str], room: int) -> list[str]:
    """Shorten each so that different texts stay different. One that cannot be told apart otherwise stays whole."""
    texts = list(texts)
    alike = defaultdict(list)
    for text in dict.fromkeys(texts):
        alike[shorten(text, room)].append(text)
    short: dict[str, str] = {}
    for cut, group in alike.items():
        shared = len(os.path.commonprefix(group))  # noqa: RUF071 (these are not paths)
        short |= {text: cut if len(group) == 1 else _shorten_around(text, shared, room) for text in group}
    uses = Counter(short.values())
    return [short[text] if uses[short[text]] == 1 else text for text in texts]


def _shorten_around(text: str, place: int, room: int) -> str:
    """Keep the start, and what stands around `place`."""
    head = room // 4
    resume = place - head
    if resume > head + 3:
        text = f"{text[:head]}...{text[resume:]}"
    return text if len(text) <= room else f"{text[: room - 3]}..."


def yes_or_no(holds: bool) -> str:
    return "yes" if holds else "no"
