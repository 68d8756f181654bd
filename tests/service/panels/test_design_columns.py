import numpy as np
import pytest

from tests.service.tables.samples import long_rows, panel_of, refusal, warnings_of

TREATED = {"a": 3, "b": 3}


def rows(**columns):
    """Units a, b and c in four periods. A unit's column is one value, or a list of four."""
    table = long_rows({"a": [2, 4, 6, 8], "b": [3, 6, 9, 12], "c": [1, 2, 3, 4]})
    for row in table:
        for name, by_unit in columns.items():
            value = by_unit["abc".index(row["unit"])]
            row[name] = value[row["time"] - 1] if isinstance(value, list) else value
    return table


def test_a_unit_needs_its_traits_in_one_row_and_a_donor_needs_no_cluster_or_group():
    table = rows(pair=["x", ["x", None, None, "NA"], None], size=[2, 8, 4], arm=[1, 2, None])
    roles = {"cluster": "pair", "weights": "size", "per": "size", "group": "arm"}
    panel = panel_of(table, treated=TREATED, **roles)
    clusters = panel.traits.clusters
    assert clusters[0] == clusters[1] != clusters[2]
    assert panel.traits.weights.tolist() == [0.25, 1, 0.5]
    assert panel.traits.groups.tolist() == ["1", "2", None]
    assert (panel.outcome * panel.per)[1].tolist() == [3, 6, 9, 12]


def test_a_wide_table_has_traits_too():
    table = [
        {"unit": unit, "state": state, "size": size, "2001": 1, "2002": 2}
        for unit, state, size in [("a", "x", 1), ("b", "y", 2), ("c", "x", 4)]
    ]
    roles = {"layout": "wide", "unit": "unit", "treated": {"a": 2002}, "cluster": "state"}
    panel = panel_of(table, weights="size", group={"a": "arm"}, **roles)
    assert panel.traits.clusters.tolist() == [0, 1, 0]
    assert panel.traits.weights.tolist() == [0.25, 0.5, 1]
    assert panel.traits.groups.tolist() == ["arm", None, None]
    assert not panel.warnings
    assert "one number" in refusal(panel_of, table, spend="size", **roles).detail


@pytest.mark.parametrize(
    ("role", "column", "said"),
    [
        ("cluster", ["x", "y", ["x", "x", "y", "y"]], "changes within 'c'"),
        ("cluster", ["x", None, "y"], "no cluster: 'b'"),
        ("weights", [1, [1, 1, 1, 2], 1], "changes within 'b'"),
        ("weights", [1, 1, -1], "negative for 'c'"),
        ("weights", [0, 1, 1], "zero for 'a'"),
        ("weights", [1, None, 1], "no weight for 'b'"),
        ("weights", [1, "many", 1], "'many' for 'b'"),
        ("group", ["x", None, "y"], "no group: 'b'"),
        ("group", [["x", "x", "x", "y"], "x", "x"], "changes within 'a'"),
        ("spend", [[5, 5, 0, 0], 0, 1], "zero in all"),
        ("spend", [1, [None, None, 1, None], 0], "'b' at 4"),
    ],
)
def test_a_column_that_does_not_fit_its_role(role, column, said):
    problem = refusal(panel_of, rows(given=column), treated=TREATED, **{role: "given"})
    assert problem.errors[0].pointer == f"/panel/{role}"
    assert said in problem.detail


def test_a_map_of_groups_and_a_number_for_the_spend_are_checked_too():
    assert "no group: 'b'" in refusal(panel_of, rows(), treated=TREATED, group={"a": "x"}).detail
    assert "zero in all" in refusal(panel_of, rows(), treated=TREATED, spend=0).detail


@pytest.mark.parametrize(("donor", "warned"), [([9, 9, 0, None], False), ([0, 0, 0, 9], True)])
def test_donors_that_spend_meanwhile_are_named(donor, warned):
    panel = panel_of(rows(cost=[-1, -1, donor]), treated=TREATED, spend="cost")
    assert ("'c'" in warnings_of(panel).get("donors_spend", "")) == warned


@pytest.mark.parametrize(("aggregate", "spend"), [("sum", 6), ("mean", 3)])
def test_spend_is_combined_as_the_outcome_is_and_only_beside_one(aggregate, spend):
    table = rows(cost=[3, 3, 0])
    table += [*table, table[3] | {"y": None, "cost": 100}]
    panel = panel_of(table, treated=TREATED, spend="cost", aggregate=aggregate)
    assert panel.spend[0].tolist() == [spend] * 4


@pytest.mark.parametrize(("missing", "spend"), [("interpolate", 5), ("zero", 0)])
def test_a_filled_outcome_has_a_denominator_and_a_spend(missing, spend):
    table = rows(cost=[[0, 0, 5, 5], 1, 0], size=[2, 3, 1])
    del table[3]
    panel = panel_of(table, treated=TREATED, spend="cost", per="size", missing=missing)
    assert np.array([panel.per, panel.spend])[:, 0, 3].tolist() == [2, spend]
