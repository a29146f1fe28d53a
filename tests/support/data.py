"""The papers' series, which are not part of the project."""

import io
import os
from pathlib import Path

import numpy as np
import pytest

import jaxregimes as rg


def data_file(name):
    folder = os.environ.get("JAXREGIMES_DATA")
    if not folder:
        pytest.skip("JAXREGIMES_DATA does not name the folder of the papers' series")
    return Path(folder) / name


def read(text, column=None, **options):
    """A file of this text, or of these bytes."""
    content = text.encode() if isinstance(text, str) else text
    return rg.read_series(io.BytesIO(content), column, **options)


def levels(name):
    return rg.read_series(data_file(name))


def growth(name):
    return (100 * np.log(levels(name)).diff()).dropna()
