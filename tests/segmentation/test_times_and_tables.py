"""`times`, the tables of polars and Arrow, and requests that cannot fit in memory."""

import datetime

import numpy as np
import pandas
import polars
import pyarrow
import pytest
import torch
from numpy.testing import assert_allclose

from torchgfl import segment
from torchgfl._utils import room

# A steady trend with 90 days missing, and one true step.
DAYS = np.r_[np.arange(120), np.arange(210, 330)]
Y = 0.2 * DAYS + 5 * (DAYS >= 270) + 0.4 * np.random.default_rng(0).normal(size=240)
DATES = pandas.Timestamp("2021-03-01") + pandas.to_timedelta(DAYS, "D")


@pytest.mark.parametrize(
    "times",
    [
        DAYS,
        DAYS.tolist(),
        1e-7 * DAYS,
        1_700_000_000_000_000_000 + DAYS,
        torch.tensor(DAYS),
        DATES,
        DATES.to_numpy(),
        DATES.tz_localize("Europe/Paris"),
        DATES.to_period("D"),
        DATES - DATES[0],
        [datetime.date(2021, 3, 1) + datetime.timedelta(int(day)) for day in DAYS],
        polars.Series(DATES.to_numpy()).dt.date(),
        pyarrow.array(DATES.to_numpy()),
    ],
    ids=lambda times: type(times).__name__,
)
def test_a_trend_is_measured_against_the_times(times):
    result = segment(Y, times=times)
    assert result.change_points == [180]
    assert len(result.to_frame()["first"]) == 2


def test_where_the_times_come_from():
    assert segment(Y).change_points == [120, 180]
    assert segment(pandas.Series(Y, DATES)).change_points == [180]
    result = segment(pandas.DataFrame({"day": DATES, "y": Y}), times="day")
    assert result.change_points == [180] and list(result.means) == ["y"]
    assert result.to_frame()["first"].tolist() == [DATES[0], DATES[180]]
    assert segment(Y[::-1], times=DATES[::-1]).change_points == [60]
    twice = segment(np.r_[Y, Y], times=np.r_[DAYS, DAYS], groups=np.repeat([0, 1], 240))
    assert twice.change_points == [180, 420]


def test_a_week_keeps_its_phase_across_missing_days():
    rng = np.random.default_rng(0)
    days = np.flatnonzero(rng.random(500) < 0.85)
    y = -15.0 * (days % 7 >= 5) + 4 * (days >= days[200]) + rng.normal(size=len(days))
    assert segment(y, times=days).change_points == [200]


def test_unsorted_times():
    shuffled = pandas.Series(Y, DATES).sample(frac=1, random_state=0)
    with pytest.warns(UserWarning, match="index of y is not sorted.*Sort the rows"):
        segment(shuffled)
    with pytest.raises(ValueError, match="times is not sorted"):
        segment(shuffled.to_numpy(), times=shuffled.index)


@pytest.mark.parametrize(
    ("times", "error", "message"),
    [
        (DAYS[1:], ValueError, "a time for each of 240 rows"),
        (np.where(DAYS == 7, np.nan, DAYS), ValueError, "no time for row 7"),
        (DATES.where(DAYS != 7), ValueError, "no time for row 7"),
        (DATES.astype(str), TypeError, "parse text first"),
    ],
)
def test_bad_times(times, error, message):
    with pytest.raises(error, match=message):
        segment(Y, times=times)


COLUMNS = {
    "day": DATES.to_numpy(),
    "site": ["north"] * 100 + ["south"] * 140,
    "level": [None, *Y[1:]],
    "count": np.random.default_rng(1).poisson(20, 240),
}


@pytest.mark.parametrize("make", [polars.DataFrame, pyarrow.table])
def test_other_tables_answer_as_pandas_does(make):
    table = make(COLUMNS)
    result = segment(table, times="day", groups="site")
    expected = segment(pandas.DataFrame(COLUMNS), times="day", groups="site")
    assert result.change_points == expected.change_points == [180]
    for name in ("means", "fitted", "carriers"):
        ours = getattr(result, name)
        assert type(ours) is type(table)
        pandas.testing.assert_frame_equal(ours.to_pandas(), getattr(expected, name))
    assert_allclose(result.scores.to_numpy(), expected.scores)
    assert result.to_frame().group.tolist() == ["north", "south", "south"]
    assert type(segment(table["count"]).fitted) is type(table["count"])
    with pytest.raises(TypeError, match="column 'day' of y"):
        segment(table, groups="site")


def test_a_lazy_frame_is_refused():
    with pytest.raises(TypeError, match="collect"):
        segment(polars.LazyFrame({"y": Y}))


def test_a_request_that_cannot_fit_is_refused_at_once():
    huge = np.broadcast_to(np.float32(0), (10**9, 10**4))
    with pytest.raises(MemoryError, match="GB are available"):
        segment(huge)
    y = np.random.default_rng(0).normal(size=10**6)
    with pytest.raises(MemoryError, match="Lower max_change_points"):
        segment(y, select="kink", max_change_points=len(y) // 2)


def test_the_room_is_read_from_the_machine():
    assert 1e8 < room.available_bytes() < 1e14
