"""Run the examples, and write their output and figures into the pages: python docs/render.py [NAME ...].

The README and the pages of the manual are changed in place. A vignette's page is made from its script.
Each block marked `python` is run. A block marked `py` is only shown, because it needs a cluster, say.
"""

import contextlib
import io
import re
import sys
import tempfile
import textwrap
import warnings
from pathlib import Path

import jupytext
import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.figure import Figure

ROOT = Path(__file__).resolve().parent.parent
PAGES = [
    ROOT / "README.md",
    ROOT / "CONTRIBUTING.md",
    *sorted(ROOT.glob("docs/*.md")),
    *(script.with_suffix(".md") for script in sorted(ROOT.glob("vignettes/*.py"))),
]
# A block of code, with any output and figures that an earlier run put after it.
EXAMPLE = re.compile(
    r"^(?P<block>```python\n(?P<code>.*?)^```\n)(\n```text\n.*?^```\n)?(\n!\[[^\n]*\]\(figures/[\w-]+-\d+\.png\)\n)*",
    re.DOTALL | re.MULTILINE,
)
FRAME_LAYOUT = ("display.width", 100, "display.max_columns", 20)  # Otherwise it would depend on the terminal.


def source(page: Path) -> str:
    script = page.with_suffix(".py")
    if script.exists():
        notebook = jupytext.read(script)
        cells = [c.source if c.cell_type == "markdown" else f"```python\n{c.source}\n```" for c in notebook.cells]
        return "\n\n".join(cells) + "\n"
    return page.read_text(encoding="utf-8")


def render(page: Path) -> tuple[str, dict[str, Figure]]:
    """The page with fresh output after each example, and its figures by their paths from the page."""
    scope = {"__name__": "__main__"}
    figures: dict[str, Figure] = {}

    def with_output(example: re.Match[str]) -> str:
        parts = [example["block"]]
        printed = run(example["code"], scope)
        if printed:
            parts.append(f"```text\n{printed}\n```\n")
        for figure in map(plt.figure, plt.get_fignums()):
            path = f"figures/{page.stem}-{len(figures) + 1}.png"
            figures[path] = figure
            parts.append(f"![{describe(figure)}]({path})\n")
        plt.close("all")
        return "\n".join(parts)

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), pd.option_context(*FRAME_LAYOUT):
        return EXAMPLE.sub(with_output, source(page)), figures


def run(code: str, scope: dict[str, object]) -> str:
    """What the code prints. The warnings that are meant for users are part of that."""
    with contextlib.redirect_stdout(io.StringIO()) as output, warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = print_warning
        exec(code, scope)
    return "\n".join(line.rstrip() for line in output.getvalue().rstrip().splitlines())


def print_warning(message: Warning | str, category: type[Warning], *place: object) -> None:
    if category.__module__.startswith("ncreg"):
        print(textwrap.fill(f"{category.__name__}: {message}", 80))


def describe(figure: Figure) -> str:
    axes = figure.axes[0]
    labels = " against ".join(filter(None, (axes.get_ylabel(), axes.get_xlabel())))
    return " ".join((labels or figure.get_supylabel() or "The plot that this code draws").split())


def write(page: Path) -> None:
    text, figures = render(page)
    page.write_text(text, encoding="utf-8")
    for stale in page.parent.glob(f"figures/{page.stem}-*.png"):
        stale.unlink()
    for path, figure in figures.items():
        (page.parent / path).parent.mkdir(exist_ok=True)
        figure.savefig(page.parent / path, dpi=100, metadata={"Software": None})


if __name__ == "__main__":
    plt.switch_backend("agg")
    unknown = set(sys.argv[1:]) - {page.stem for page in PAGES}
    if unknown:
        sys.exit(f"There is no page named {', '.join(sorted(unknown))}.")
    for page in PAGES:
        if page.stem in sys.argv[1:] or not sys.argv[1:]:
            write(page)
