"""A stored request keeps its meaning, wherever in it a default has changed."""

import pytest

from service.methods import former_defaults
from service.methods.former_defaults import (
    DOCUMENT_FORMAT,
    FORMER_DEFAULTS,
    FormerDefault,
    up_to_date,
    with_kept_defaults,
)
from service.methods.jobs import AcceptedRequest
from tests.stack import prop99_request

SC = prop99_request() | {"estimator": {"method": "sc"}}


@pytest.fixture
def _band_has_changed(monkeypatch):
    """`band` stands for any field outside the estimator that answers omit at its default."""
    band = FormerDefault(1, "inference", "band", "simultaneous", lambda sc: sc["method"] == "sc")
    monkeypatch.setattr(former_defaults, "FORMER_DEFAULTS", [band])


def test_a_request_stored_today_gets_no_former_default():
    assert all(former.last_format < DOCUMENT_FORMAT for former in FORMER_DEFAULTS)


@pytest.mark.parametrize(("stored", "edition"), [({}, 1), ({"edition": 2}, 2)])
def test_each_release_keeps_its_edition_when_read_and_when_saved_again(stored, edition):
    request = SC | {"estimator": {"method": "auto"} | stored}
    saved = AcceptedRequest.model_validate(up_to_date(request, 1))
    assert saved.estimator.edition == edition
    assert with_kept_defaults({}, saved)["estimator"] == {"edition": edition}


@pytest.mark.usefixtures("_band_has_changed")
def test_only_an_older_request_gets_the_former_default():
    assert up_to_date(SC, 1)["inference"]["band"] == "simultaneous"
    assert up_to_date(SC, 2) == SC


@pytest.mark.usefixtures("_band_has_changed")
def test_saving_again_keeps_it_unless_it_is_named_or_does_not_apply():
    saved = AcceptedRequest.model_validate(up_to_date(SC, 1))
    again = with_kept_defaults(SC | {"inference": {"level": 0.9}}, saved)
    assert again["inference"] == {"level": 0.9, "band": "simultaneous"}
    for change in {"inference": {"band": "pointwise"}}, {"estimator": {"method": "blips"}}:
        assert with_kept_defaults(SC | change, saved) == SC | change


@pytest.mark.parametrize("bad", [None, [], "", {"estimator": None}, {"estimator": {"method": []}}])
def test_a_malformed_request_is_left_for_validation(bad):
    saved = AcceptedRequest.model_validate(SC | {"estimator": {"method": "auto"}})
    assert with_kept_defaults(bad, saved) == bad
