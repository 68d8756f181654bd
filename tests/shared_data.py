"""The public panels, which live outside the project and may be absent."""

from pathlib import Path

import pytest

FOLDER = Path(__file__).resolve().parents[2] / "shared" / "data"


def shared_file(name):
    path = FOLDER / name
    if not path.is_file():
        pytest.skip(f"../shared/data/{name} is absent")
    return path
