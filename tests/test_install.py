"""The wheel works by itself: outside the checkout, read-only, under a path with a space."""

import re
import site
import subprocess
import sys
import venv

import pytest

from tests.service.cli.commands import Command
from tests.stack import EXAMPLES

CHECKOUT = EXAMPLES.parent


def pip(*arguments):
    command = [sys.executable, "-m", "pip", *arguments, "--no-deps", "--no-index"]
    finished = subprocess.run(command, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    top = tmp_path_factory.mktemp("install")
    pip("wheel", CHECKOUT, "--no-build-isolation", "--wheel-dir", top)
    target = top / "my programs"
    pip("install", *top.glob("elsewise-*.whl"), "--target", target)
    paths = [target, *target.rglob("*")]
    for path in paths:
        path.chmod(path.stat().st_mode & ~0o222)
    yield target
    for path in paths:
        path.chmod(path.stat().st_mode | 0o200)


@pytest.fixture(scope="module")
def python(installed):
    """Sees the wheel and this interpreter's packages, but not the checkout: the .pth file that
    adds it is read only in an interpreter's own site-packages."""
    home = installed.with_name("my python")
    venv.create(home, symlinks=True)
    [packages] = home.glob("lib/*/site-packages")
    (packages / "paths.pth").write_text("\n".join([str(installed), *site.getsitepackages()]))
    return home / "bin" / "python"


def test_the_wheel_holds_every_file_of_the_packages_and_no_other(installed):
    def files(folder):
        found = (path for path in folder.rglob("*") if "__pycache__" not in path.parts)
        return {path.relative_to(folder) for path in found if path.is_file()}

    sources = {name: name for name in ("service", "workers", "migrations")}
    sources["elsewise_examples"] = "examples"
    assert {path.name for path in installed.iterdir() if path.suffix != ".dist-info"} == {
        *sources,
        "bin",
    }
    for name, source in sources.items():
        assert files(installed / name) == files(CHECKOUT / source)


def test_the_demo_runs_from_the_wheel(installed, python, tmp_path):
    environment = {"PYTHONPATH": "", "ELSEWISE_CACHE_DIR": str(tmp_path / "my cache")}
    script = "import sys, service; print(service.__file__, *sys.path, sep='\\n')"
    where = subprocess.check_output([python, "-Ic", script], text=True).splitlines()
    assert where[0] == str(installed / "service" / "__init__.py") and str(CHECKOUT) not in where
    before = set(installed.rglob("*"))

    program = [python, installed / "bin" / "elsewise"]
    with Command(tmp_path, "demo", program=program, environment=environment) as demo:
        assert demo.wait() == 0, demo.stderr

    row = r"^California .*\n.*\nMean per period +(\S+) +(\S+) to (\S+) +95% +(0\.\d+)"
    effect, lower, upper, _ = map(float, re.search(row, demo.stdout, re.MULTILINE).groups())
    assert lower < effect < upper and -25 < effect < -12
    assert "Abadie, Diamond and Hainmueller" in demo.stdout
    assert "California" in (demo.work / "elsewise-tasc.html").read_text()
    assert not demo.leftovers()
    # Root can write despite the modes, so look.
    assert set(installed.rglob("*")) == before
    assert list((tmp_path / "my cache").rglob("*.nbi"))
