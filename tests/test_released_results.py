"""A released method gives the released numbers.

tests/released/2 holds small panels, requests, and the results and parameters that the release
computed from them. Never change one: a failure here is a user's number that an upgrade would move.
Results may gain fields and warnings.
"""

import gzip
import json
from functools import cache
from pathlib import Path

import pytest

from service.methods.former_defaults import up_to_date
from service.methods.union import OPTIONS_BY_METHOD
from tests.inprocess import estimate

RELEASE = Path(__file__).parent / "released" / "2"
REQUESTS = json.loads((RELEASE / "requests.json").read_bytes())
TOLERANCE = 1e-9


@cache
def released():
    """Each request's result and parameters, by its name."""
    return json.loads(gzip.decompress((RELEASE / "answers.json.gz").read_bytes()))


def as_released(request):
    """The request that asks today for what this one meant in the release."""
    return up_to_date(request, stored_format=1)


@cache
def computed(name):
    """`from_job` names another request, whose parameters are taken as the release stored them."""
    study = dict(as_released(REQUESTS[name]))
    data, estimator = RELEASE / "panels" / study.pop("data"), dict(study.pop("estimator"))
    earlier = estimator.pop("from_job", None)
    options = OPTIONS_BY_METHOD[estimator["method"]].model_validate(estimator)
    learned = None
    if earlier:
        learned = options.parameters_type.model_validate(released()[earlier]["parameters"])
    result, parameters = estimate(options, data, learned=learned, **study)
    return {
        "result": json.loads(result.model_dump_json()),
        "parameters": json.loads(parameters.model_dump_json()),
    }


def differences(now, then, where=""):
    """Every released value that is lost or has moved."""
    if isinstance(then, dict) and isinstance(now, dict):
        for key, value in then.items():
            yield from differences(now.get(key, "absent"), value, f"{where}/{key}")
    elif isinstance(then, list) and isinstance(now, list) and len(now) == len(then):
        for index, pair in enumerate(zip(now, then, strict=True)):
            yield from differences(*pair, f"{where}/{index}")
    elif isinstance(then, float) and isinstance(now, float):
        if not abs(now - then) <= TOLERANCE * max(1, abs(then)):
            yield f"{where}: {now} was {then}"
    elif now != then:
        yield f"{where}: {now!r:.80} was {then!r:.80}"


@pytest.mark.parametrize("name", REQUESTS)
def test_the_result_and_the_parameters_repeat(name):
    then = released()[name]
    result = {key: then["result"][key] for key in then["result"].keys() - {"warnings", "version"}}
    moved = list(differences(computed(name), then | {"result": result}))
    assert not moved, "\n".join(moved[:20])


@pytest.mark.parametrize("name", REQUESTS)
def test_no_warning_is_lost(name):
    def codes(answer):
        return {warning["code"] for warning in answer["result"]["warnings"]}

    # These two are now given only where they concern the method.
    narrowed = {"outside_donor_range", "poor_pre_fit"}
    is_average = REQUESTS[name]["estimator"]["method"] in ("sc", "tsc")
    assert codes(released()[name]) - codes(computed(name)) <= (set() if is_average else narrowed)
