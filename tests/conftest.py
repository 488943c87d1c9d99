"""What every test may use."""

import os
from pathlib import Path

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")

ROOT = Path(__file__).resolve().parent.parent


@pytest.fixture(scope="session")
def reference_data():
    """The folder of ray-traced lines, field records and SEG-Y files, kept outside the project."""
    folder = Path(os.environ.get("DMOFLOW_REFERENCE_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("no reference data: set DMOFLOW_REFERENCE_DATA to its folder")
    return folder
