import io

import matplotlib.dates
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import COLUMNS, ROWS, TAU, changing

import cpxp

DATES = pd.date_range("2020-01-01", periods=ROWS)


@pytest.fixture(autouse=True)
def _close():
    yield
    plt.close("all")


@pytest.mark.parametrize("task", [cpxp.locate, cpxp.segment])
def test_three_panels_with_dates_and_plain_names(task):
    frame = pd.DataFrame(changing(), DATES, [r"$\oops{$", *map(str, range(1, COLUMNS))])
    figure = cpxp.plot(task(frame), frame)
    figure.savefig(io.BytesIO())  # mathematics in the name would fail to parse here
    projection, _, heat, *_ = figure.axes
    assert "2020-02-05" in projection.get_title()
    assert {label.get_text() for label in heat.get_yticklabels()} == {r"$\oops{$", "1", "2", "3"}
    assert heat.lines[0].get_xdata()[0] == matplotlib.dates.date2num(DATES[TAU])


def test_it_draws_the_projection_and_its_levels_on_a_given_axes():
    fit, (figure, ax) = cpxp.locate(changing()), plt.subplots()
    assert cpxp.plot(fit, ax=ax) is figure
    series, before, after, _ = (line.get_ydata() for line in ax.lines)
    np.testing.assert_array_equal(series, fit.projection)
    assert after[0] - before[0] == pytest.approx(fit.jump_size)


def test_the_levels_of_a_segmentation_step_only_at_its_changes():
    x = changing(jump=5)
    x[65:, :4] -= 5
    levels = [
        line.get_ydata()[0] for line in cpxp.plot(cpxp.segment(x)).axes[0].lines if line.get_linewidth() == 2
    ]
    assert levels[0] < levels[1] == pytest.approx(levels[2]) and levels[3] < levels[2]


def test_a_long_series_is_drawn_with_few_points():
    x = changing(rows=100_000, columns=2, tau=30_000)
    figure = cpxp.plot(cpxp.locate(x), x)
    assert max(len(line.get_xdata()) for ax in figure.axes for line in ax.lines) <= 1500


def test_no_change():
    x = changing(jump=0)
    assert cpxp.plot(cpxp.segment(x), x).axes[0].get_title() == "No change found"


def test_no_evidence_draws_no_change():
    x = changing(jump=0)
    projection, scan, _ = cpxp.plot(cpxp.locate(x), x).axes
    assert projection.get_title() == "No evidence of a change"
    assert len(projection.lines) == len(scan.lines) == 1 and not projection.patches


def test_a_gradual_change_is_drawn_as_a_ramp():
    x = changing(jump=0)
    x[:, :4] += 6 * np.clip((np.arange(ROWS)[:, None] - 29) / 20, 0, 1)
    ax = cpxp.plot(cpxp.locate(x)).axes[0]
    (slope,) = [line for line in ax.lines if line.get_linewidth() == 2 and np.ptp(line.get_ydata())]
    assert ax.get_title().startswith("Gradual change")
    np.testing.assert_allclose(slope.get_xdata(), [30, 50], atol=2)


def test_a_segmentation_shows_its_leading_columns_in_their_own_units():
    x = changing(jump=5, moved=1) * 100 + 7000
    ax = cpxp.plot(cpxp.segment(x), x, panel="levels").axes[0]
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), x[:, 0])
    np.testing.assert_allclose(ax.lines[1].get_ydata(), np.repeat([x[:TAU, 0].mean(), x[TAU:, 0].mean()], 2))


def test_misuse():
    fit = cpxp.locate(changing())
    with pytest.raises(ValueError, match="needs the data"):
        cpxp.plot(fit, panel="columns")
    with pytest.raises(ValueError, match="same data"):
        cpxp.plot(fit, changing().T)
