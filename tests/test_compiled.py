"""The cache of machine code follows the source, and never breaks a call."""

import importlib
import sys

import pytest

FILES = {
    "__init__": "",
    "constants": "SCALE = 2\nSHIFT = 0\nUNUSED = 0\n",
    "records": "from collections import namedtuple\nPair = namedtuple('Pair', 'first second')\n",
    "helpers": """
from ncreg.compiled import helper
from .constants import SCALE

@helper
def scaled(x):
    return SCALE * x
""",
    "kernels": """
from ncreg.compiled import kernel
from . import constants
from .helpers import scaled

@kernel
def tiny(pair):
    return scaled(pair.first) + constants.SHIFT
""",
}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    folder = tmp_path / "tiny_package"
    folder.mkdir()
    for name, text in FILES.items():
        (folder / f"{name}.py").write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))
    return folder


def fresh_import():
    for name in [name for name in sys.modules if name.startswith("tiny_package")]:
        del sys.modules[name]
    return importlib.import_module("tiny_package.kernels").tiny, importlib.import_module("tiny_package.records").Pair


def run():
    """The kernel's result in a fresh import, and whether its code came from the cache."""
    tiny, Pair = fresh_import()
    return tiny(Pair(first=1, second=10)), bool(tiny.stats.cache_hits)


def edit(file, old, new):
    file.write_text(file.read_text().replace(old, new))


def test_a_kernel_is_compiled_again_only_when_what_it_uses_changes(folder):
    assert run() == (2, False)
    edit(folder / "constants.py", "UNUSED = 0", "UNUSED = 1")
    edit(folder / "kernels.py", "", "")  # Only its time changes.
    assert run() == (2, True)
    for name, old, new, result in [
        ("constants", "SCALE = 2", "SCALE = 3", 3),
        ("constants", "SHIFT = 0", "SHIFT = 4", 7),
        ("helpers", "SCALE * x", "SCALE - x", 6),
        ("records", "first second", "second first", 6),
        ("kernels", ") + constants", ") * constants", 8),
    ]:
        edit(folder / f"{name}.py", old, new)
        assert run() == (result, False), name
    assert run() == (8, True)


def test_an_upgrade_under_a_running_program_leaves_no_stale_code(folder):
    tiny, Pair = fresh_import()
    edit(folder / "helpers.py", "SCALE * x", "SCALE + x")
    assert tiny(Pair(1, 10)) == 2
    assert run() == (3, False)


def test_a_damaged_cache_file_is_replaced(folder):
    run()
    (file,) = folder.parent.rglob("*.nbc")
    whole = file.read_bytes()
    for damaged in (b"", whole[:-100], whole[:500] + bytes(100) + whole[600:]):
        file.write_bytes(damaged)
        assert run() == (2, False)
    assert run() == (2, True)


def test_a_cache_file_that_cannot_be_read_or_written_is_passed_over(folder):
    run()
    (file,) = folder.parent.rglob("*.nbc")
    file.unlink()
    file.mkdir()
    assert run() == (2, False)
