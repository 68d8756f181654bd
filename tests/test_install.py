"""The wheel works by itself: outside the checkout, read-only, under a path with a space."""

import re
import site
import subprocess
import sys
import tomllib
import venv

import polars as pl
import pytest
from packaging.requirements import Requirement

from tests.service.cli.commands import PROP99, Command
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


@pytest.fixture
def users_code(tmp_path):
    """For PYTHONPATH: packages with our packages' names, and one that replaces a dependency."""
    top = tmp_path / "my code"
    files = [f"{name}/__init__.py" for name in ("service", "workers", "migrations")]
    for file in [*files, "migrations/env.py"]:
        (top / file).parent.mkdir(parents=True, exist_ok=True)
        (top / file).write_text(f"raise SystemExit('ran the user\\'s {file}')")
    # The API's server tries this one, and does without it.
    (top / "uvloop.py").write_text("open(__file__ + '.ran', 'w').close()\nraise ImportError")
    return top


def test_the_wheel_holds_every_file_of_the_packages_and_no_other(installed):
    def files(folder):
        found = (path for path in folder.rglob("*") if "__pycache__" not in path.parts)
        return {path.relative_to(folder) for path in found if path.is_file()}

    sources = {name: name for name in ("service", "workers", "migrations")}
    sources |= {"elsewise_examples": "examples", "elsewise": "client/elsewise"}
    names = {path.name for path in installed.iterdir() if path.suffix != ".dist-info"}
    assert names - {"__pycache__"} == {
        *sources,
        "bin",
        "elsewise_launcher.py",
    }
    for name, source in sources.items():
        assert files(installed / name) == files(CHECKOUT / source)


def test_the_demo_runs_from_the_wheel(installed, python, users_code, tmp_path):
    environment = {"PYTHONPATH": str(users_code), "ELSEWISE_CACHE_DIR": str(tmp_path / "my cache")}
    script = "import sys, service; print(service.__file__, *sys.path, sep='\\n')"
    where = subprocess.check_output([python, "-Ic", script], text=True).splitlines()
    assert where[0] == str(installed / "service" / "__init__.py") and str(CHECKOUT) not in where
    before = set(installed.rglob("*"))

    program = [python, installed / "bin" / "elsewise"]
    with Command(tmp_path, "demo", program=program, environment=environment) as demo:
        assert demo.wait() == 0, demo.stderr

    row = r"^California .*\n.*\nMean per year +(\S+) +(\S+) to (\S+) +95% +(0\.\d+)"
    effect, lower, upper, _ = map(float, re.search(row, demo.stdout, re.MULTILINE).groups())
    assert lower < effect < upper and -25 < effect < -12
    assert "Abadie, Diamond and Hainmueller" in demo.stdout
    assert "California" in (demo.work / "elsewise-tasc.html").read_text()
    assert not demo.leftovers()
    # Root can write despite the modes, so look.
    assert set(installed.rglob("*")) == before
    assert list((tmp_path / "my cache").rglob("*.nbi"))
    assert (users_code / "uvloop.py.ran").exists()


def test_the_checkout_runs_only_its_own_packages_in_the_isolated_reader_too(users_code, tmp_path):
    table = tmp_path / "prop99.parquet"
    pl.read_csv(PROP99[0]).write_parquet(table)
    arguments = ["run", table, *PROP99[1:], "--method=sc", "--no-report"]
    environment = {"PYTHONPATH": str(users_code)}
    with Command(tmp_path, *arguments, environment=environment) as run:
        assert run.wait() == 0, run.stderr
    assert "California" in run.stdout
    assert (users_code / "uvloop.py.ran").exists()


def test_each_lower_bound_is_the_version_that_is_tested():
    pins = (CHECKOUT / "constraints.txt").read_text().splitlines()
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]
    for requirement in map(Requirement, project["dependencies"]):
        for bound in requirement.specifier:
            assert f"{requirement.name}=={bound.version}" in pins
