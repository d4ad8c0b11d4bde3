"""Saving and loading a fit. docs/file-format.md describes the format.

The keys of a record are the fields of its class. So a new field is a new key, which `migrations` must give to older
files, and a field that is renamed changes the format. The tests of older files notice both.
"""

from .reading import load
from .writing import save

__all__ = ["load", "save"]
