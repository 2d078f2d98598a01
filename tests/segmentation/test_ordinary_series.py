"""The automatic rule on the kinds of series that people have. Each is drawn ten times."""

import warnings

import numpy as np
import pandas
import pytest
from real_data import matches
from scipy.signal import lfilter

from torchgfl import segment

ROWS = np.arange(420)
AFTER = ROWS >= 250


def noise(rng, *channels):
    return rng.normal(size=(len(ROWS), *channels))


def held(values, pace):
    return values[ROWS // pace * pace]


def share_right(draw, truth, *, margin, spare=0, **options):
    """In float32, in a unit and at an offset of its own for each draw."""
    right = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        y = ((draw(rng) + 100.0) * 10.0 ** rng.integers(-12, 12)).astype(np.float32)
        found = segment(y, **options).change_points
        right.append(matches(truth, found, margin) == len(truth) >= len(found) - spare)
    return np.mean(right)


# The series, its change-points and how near they must be.
KINDS = {
    "a drifting sensor": (lambda r: lfilter([1], [1, -0.9], noise(r)) + 14 * AFTER, [250], 1),
    "a cycling sensor": (lambda r: 5 * np.sin(ROWS / 6.1) + noise(r) + 4 * AFTER, [250], 2),
    "a cycle alone": (lambda r: 5 * np.sin(ROWS / 6.1) + noise(r), [], 0),
    "a smooth curve": (lambda r: 40 * (ROWS / 420) ** 2 + noise(r), [], 0),
    "an S-shaped curve": (lambda r: 30 * np.tanh((ROWS - 200) / 90) + noise(r), [], 0),
    "a daily pattern": (lambda r: 8 * (ROWS % 24 >= 9) + noise(r) + 3 * AFTER, [250], 2),
    "a weekly pattern": (lambda r: -12.0 * (ROWS % 7 == 3) + noise(r) + 3 * AFTER, [250], 2),
    "rare events": (lambda r: r.random(6000) < np.repeat([0.15, 0.02], 3000), [3000], 100),
    "steady rare events": (lambda r: r.random(3000) < 0.02, [], 0),
    "small counts": (lambda r: r.poisson(0.4 + 3 * AFTER), [250], 5),
    "showers": (lambda r: (r.random(600) < 0.25) * r.exponential(5, 600), [], 0),
    "bursts on silence": (lambda r: (ROWS // 12 == 9) * r.poisson(70, 420), [108, 120], 0),
    "six values": (lambda r: np.repeat([9, 0], [2, 4]) + 0.1 * r.normal(size=6), [2], 0),
    "uneven noise": (lambda r: noise(r) * (1 + 5 * AFTER), [], 0),
    "a trend in uneven noise": (lambda r: 0.05 * ROWS + noise(r) * (1 + 4 * AFTER), [], 0),
    "a trend with a gap in one channel": (
        lambda r: (
            0.1 * ROWS[:, None] + noise(r, 2) + np.where(ROWS[:, None] // 90 == [2, 9], np.nan, 0)
        ),
        [],
        0,
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_it_finds_the_changes_and_no_others(kind):
    draw, truth, margin = KINDS[kind]
    assert share_right(draw, truth, margin=margin) >= 0.9


@pytest.mark.parametrize("p", [1, 3])
def test_a_crash_in_a_wandering_series(p):
    def draw(rng):
        return noise(rng, p).cumsum(0) - 12 * AFTER[:, None]

    assert share_right(draw, [250], margin=0, spare=1) >= 0.9


@pytest.mark.parametrize("rows", [1, 2, 4, 7])
def test_a_spike_under_min_length_is_no_segment(rows):
    def draw(rng):
        return noise(rng) + 50 * ((ROWS >= 100) & (100 + rows > ROWS)) + 4 * AFTER

    assert share_right(draw, [250], margin=1, min_length=8) >= 0.9


@pytest.mark.parametrize("pace", [2, 7])
def test_held_readings_count_once(pace):
    y = noise(np.random.default_rng(0), 2) + 6 * (ROWS[:, None] >= 252)
    with pytest.warns(UserWarning, match="held readings.*Put NaN"):
        assert segment(held(y, pace)).change_points == [252]
    beside = pandas.DataFrame({"fast": y[:, 0], "slow": held(y[:, 1] - 6 * (ROWS >= 252), pace)})
    with pytest.warns(UserWarning, match="channel 'slow'"):
        assert segment(beside).change_points == [252]


def test_readings_filled_forward_at_random():
    def draw(rng):
        read = (rng.random(420) < 0.35) | (ROWS % 250 == 0)
        return pandas.Series(noise(rng) + 6 * AFTER).where(read).ffill().to_numpy()

    assert share_right(draw, [250], margin=0) >= 0.9


def test_a_repeating_pattern_of_steps_is_kept_and_named():
    y = 6 * (ROWS % 38 >= 19) + noise(np.random.default_rng(0))
    with pytest.warns(UserWarning, match="repeats every 38 rows"):
        assert matches(range(19, 420, 19), segment(y).change_points, 1) == 22


@pytest.mark.parametrize("shape", [(1, 300), (3, 300), (12, 400)])
def test_a_signal_on_its_side_is_noticed(shape):
    rng = np.random.default_rng(0)
    y = rng.normal(size=shape) + 5 * rng.normal(size=(shape[0], 4)).repeat(shape[1] // 4, axis=1)
    with pytest.warns(UserWarning, match="on its side"):
        segment(y)


def test_a_wide_cohort_is_not_taken_to_be_on_its_side():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        segment(np.random.default_rng(0).normal(size=(30, 500)))


LONG = np.arange(40_000)
LONG_KINDS = {
    "white noise": (lambda noise: noise, 1.0),
    "a gentle trend": (lambda noise: noise + 1e-4 * LONG, 1.0),
    "a slow curve": (lambda noise: noise + 3 * np.sin(LONG / 9000), 3.0),
    "a drifting sensor": (lambda noise: lfilter([1], [1, -0.99], noise), 15.0),
}


@pytest.mark.parametrize("kind", LONG_KINDS)
def test_steps_in_a_long_run(kind):
    shape, size = LONG_KINDS[kind]
    truth = [7000, 31_000]
    extra = 0
    for seed in range(4):
        y = shape(np.random.default_rng(seed).normal(size=len(LONG)))
        found = segment(y + size * (np.searchsorted(truth, LONG, "right") % 2)).change_points
        assert matches(truth, found, 15) == 2
        extra += len(found) - 2
    assert extra <= 1


def test_a_step_in_a_quiet_stretch_when_most_rows_are_loud():
    def draw(rng):
        return rng.poisson(np.repeat([1, 4, 1000], [200, 200, 600]))

    assert share_right(draw, [200, 400], margin=5, spare=1) >= 0.9


def test_months_filled_forward_to_days_count_once():
    months = pandas.date_range("2020", periods=36, freq="MS")
    y = pandas.Series(np.random.default_rng(0).normal(size=36) + 8 * (months.year == 2022), months)
    with pytest.warns(UserWarning, match="regular pace"):
        assert segment(y.resample("D").ffill()).change_points == [731]


def test_held_values_that_are_cut_apart_get_a_warning():
    rng = np.random.default_rng(0)
    for y in (rng.poisson(20, 100).repeat(rng.integers(3, 12, 100)), noise(rng)[:12].repeat(30)):
        with pytest.warns(UserWarning, match="taken for changes.*put NaN"):
            assert len(segment(y).change_points) > 10


@pytest.mark.filterwarnings("error")
def test_held_values_that_are_not_cut_get_none():
    rng = np.random.default_rng(0)
    y = pandas.Series(rng.normal(size=1000)).mask(rng.random(1000) < 0.85).ffill()
    assert segment(y).change_points == []


def test_shared_steps_on_their_side_are_noticed():
    with pytest.warns(UserWarning, match="on its side"):
        segment(noise(np.random.default_rng(0), 10).T + 3 * AFTER)


@pytest.mark.filterwarnings("error")
def test_unsigned_nanoseconds_keep_their_digits():
    times = ROWS.astype(np.uint64) + np.uint64(1_700_000_000_000_000_000)
    assert segment(noise(np.random.default_rng(0)) + 9 * AFTER, times=times).change_points == [250]
