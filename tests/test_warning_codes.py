"""The table of warnings holds every code of the source, and the manual is made from it."""

import re
from pathlib import Path
from typing import get_args

from service.schemas import warnings
from service.schemas.base import Notice

ROOT = Path(__file__).parents[1]


def test_the_table_holds_every_code_and_no_other():
    """`tests.inprocess.estimate` also checks the codes that are not written out like this."""
    paths = [path for package in ("service", "workers") for path in (ROOT / package).rglob("*.py")]
    source = "".join(path.read_text(encoding="utf-8") for path in paths)
    written = set(re.findall(r'Notice\(\s*code="(\w+)"', source))
    assert len(written) > 40
    assert written - set(warnings.table()) == set()
    assert [code for code in warnings.table() if f'"{code}"' not in source] == []
    assert {each.severity for each in warnings.table().values()} == set(get_args(warnings.Severity))


def test_the_page_is_made_from_the_table():
    assert warnings.PAGE.read_text(encoding="utf-8") == warnings.page()


def test_a_stored_warning_takes_its_severity_from_its_code():
    def read(**stored):
        return Notice.model_validate({"message": "Some text.", **stored}).severity

    assert read(code="backdated_effect") == "serious"
    assert read(code="backdated_effect", severity="note") == "note"
    assert read(code="from_a_later_release") == "caution"
