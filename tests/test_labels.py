"""Whatever carries names is matched by them."""

from collections import namedtuple

import numpy as np
import pandas as pd
import pytest
import torch
import xarray

import botorch_lfi as lfi
from botorch_lfi.data import Observation, rows_like, to_array

PRIOR = lfi.Prior({"z": (0, 10), "a": (0, 10)})
FRAME = pd.DataFrame({"a": [2.0, 4.0], "z": [1.0, 3.0]})
Point = namedtuple("Point", "a z")


def arranged(output, observed):
    return Observation(observed).layout.arrange(output, "Y").tolist()


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "points",
    [
        FRAME,
        FRAME.T,
        FRAME.assign(note="text", value=7),
        FRAME.set_axis(["first", "second"]),
        FRAME.astype("Int64"),
        FRAME.to_dict("list"),
        FRAME.to_dict("records"),
        FRAME.to_records(index=False),
        FRAME.to_xarray(),
        [row for _, row in FRAME.iterrows()],
        [Point(2, 1), Point(4, 3)],
        {"a": torch.tensor([[2.0], [4.0]]), "z": np.array([1, 3])},
        xarray.DataArray(FRAME.to_numpy(), dims=["n", "name"], coords={"name": ["a", "z"]}),
        pd.DataFrame([[1, 2], [3, 4]]),
    ],
)
def test_points_are_matched_by_name_or_else_read_by_position(points):
    assert PRIOR.points(points).tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize("point", [{"a": 2, "z": 1}, pd.Series({"a": 2, "z": 1}), Point(2, 1)])
def test_one_point(point):
    assert PRIOR.points(point).tolist() == [[1, 2]]


@pytest.mark.parametrize(
    ("points", "message"),
    [
        (FRAME.rename(columns={"z": "zz"}), r"\('a', 'zz'\), and lacks \('z'\)"),
        ({"a": 1}, r"lacks \('z'\)"),
        (pd.concat([FRAME, FRAME.a], axis=1), "'a' twice"),
        ({"a": [1, 2], "z": [1, 2, 3]}, "equally long"),
        ({"a": 1, "z": "high"}, "'z'.*high"),
        ({"p": 2, "q": 1}, r"names \('z', 'a'\); or pass an array"),
        (pd.Series({"A": 2, "Z": 1}), r"lacks \('z', 'a'\)"),
        (FRAME.set_axis(["x1", "x2"], axis=1), r"lacks \('z', 'a'\).*to_numpy"),
    ],
)
def test_labels_that_lack_a_name_are_refused(points, message):
    with pytest.raises(ValueError, match=message):
        PRIOR.points(points)


def test_named_outputs_are_not_guessed_onto_other_names_or_none():
    with pytest.raises(ValueError, match=r"lacks \('x', 'y'\)"):
        arranged(pd.Series({"u": 1, "v": 2}), {"x": 0, "y": 0})
    with pytest.raises(ValueError, match="no names to match them to"):
        arranged({"u": 1, "v": 2}, [0, 0])
    assert arranged(pd.Series({"u": 1, "v": 2}), [0, 0]) == [1, 2]


@pytest.mark.filterwarnings("error::UserWarning")
def test_outputs_follow_an_observed_dict():
    observed = {"mean": 0.0, "lag": [0.0, 0.0], "ends": {"low": 0.0, "high": 0.0}}
    names = "mean", "lag[0]", "lag[1]", "ends.low", "ends.high"
    assert Observation(observed).names == names
    output = {"ends": pd.Series({"high": 5, "low": 4}), "lag": (2, 3), "log": "fine", "mean": 1}
    flat = pd.Series([1, 2, 3, 4, 5], names)[::-1]
    for one in (output, flat, flat.to_dict(), [1, 2, 3, 4, 5]):
        assert arranged(one, observed) == [1, 2, 3, 4, 5]
    many = {"lag": [[2, 3], [7, 8]], "mean": [1, 6], "ends": {"high": [5, 0], "low": [4, 9]}}
    assert arranged(many, observed) == [[1, 2, 3, 4, 5], [6, 7, 8, 9, 0]]
    np.testing.assert_equal(arranged([output, np.nan], observed), [[1, 2, 3, 4, 5], [np.nan] * 5])
    with pytest.raises(ValueError, match=r"'lag', has shape \(3,\)"):
        arranged(output | {"lag": [1, 2, 3]}, observed)
    given = Observation(observed).as_given(np.arange(5.0))
    np.testing.assert_equal(given, {"mean": 0, "lag": [1, 2], "ends": {"low": 3, "high": 4}})


@pytest.mark.filterwarnings("error::UserWarning")
def test_outputs_follow_an_observed_table():
    table = pd.DataFrame({"hare": [1, 3, 5], "lynx": [2, 4, 6]}, index=["may", "june", "july"])
    assert Observation(table).names[:3] == ("hare[may]", "lynx[may]", "hare[june]")
    turned = table.iloc[::-1, ::-1]
    for output in (turned, turned.T, turned.to_dict(), table.iloc[:, ::-1].to_dict("list")):
        assert arranged(output, table) == [[1, 2], [3, 4], [5, 6]]
    assert arranged(turned.hare, table[["hare"]]) == [[1], [3], [5]]
    assert arranged(table.iloc[:, ::-1], table.to_dict("list")) == [[1, 3, 5], [2, 4, 6]]
    rows = [{"lynx": 2, "hare": 1}, pd.Series({"lynx": 4, "hare": 3})]
    assert np.squeeze(arranged(rows, table[:1].reset_index(drop=True))).tolist() == [[1, 2], [3, 4]]
    moments = pd.concat([table.min(), table.max()])
    assert arranged(pd.concat([turned.min(), turned.max()]), moments) == [1, 2, 5, 6]


def test_row_numbers_are_no_names():
    observed, output = (pd.Series(x).sort_values() for x in ([3, 1, 2], [5, 6, 4]))
    with pytest.raises(ValueError, match="another order.*reindex.*to_numpy"):
        arranged(output, observed)
    assert arranged(output.set_axis([7, 8, 9]), observed) == [4, 5, 6]
    values = pd.Series([1, 2], ["second", "first"])
    assert rows_like(values, FRAME.set_axis(["first", "second"]), "Y").tolist() == [2, 1]
    with pytest.raises(ValueError, match="another order"):
        rows_like(FRAME.a[::-1], FRAME, "Y")


def test_a_masked_value_is_missing():
    masked = np.ma.masked_values([1.0, -999.0, 3.0], -999.0)
    for value in (masked, [masked], [1, np.ma.masked, 3], pd.array([1, None, 3], "Int64")):
        np.testing.assert_equal(to_array(value, "Y").reshape(-1), [1, np.nan, 3])
    observation = Observation({"x": masked, "y": 4})
    assert observation.names == ("x[0]", "x[2]", "y")
    assert observation.values.tolist() == [1, 3, 4]
    assert observation.as_given(observation.values)["x"].tolist() == [1, None, 3]
    with pytest.raises(ValueError, match=r"observed\['y'\] is nan.*mask"):
        Observation({"x": masked, "y": np.nan})


def test_a_masked_observation_is_left_out_of_the_score():
    observed = np.ma.masked_values([0.0, -999.0, 0.0], -999.0)
    study = lfi.Study([(0, 1)], lfi.Discrepancy(observed), seed=0)
    study.tell([0.1, 0.2, 0.3], [[3, 50, 4], [6, np.nan, 8], [np.nan, 1, 1]])
    assert study.Y[:, 0].tolist() == [5, 10]
    assert "'summary1'" in study.failures[0].message


def test_metrics_match_two_tables():
    assert lfi.metrics.wasserstein(FRAME, FRAME[["z", "a"]]) == 0
