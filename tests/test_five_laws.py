"""What the default method obeys on any input, whatever its noise."""

import itertools

import numpy as np
import pytest
import random_cases
from helpers import assert_same, ends, in_units
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

import cpxp
from cpxp._backends import choose

NOISES = {
    "white": lambda rng, shape: rng.standard_normal(shape),
    "heavy tails": lambda rng, shape: rng.standard_t(4, shape),
    "AR(1)": lambda rng, shape: lfilter([0.8], [1, -0.6], rng.standard_normal(shape), axis=0),
    "factor": lambda rng, shape: rng.standard_normal(shape) + rng.standard_normal((shape[0], 1)),
}
SHAPES = {
    "step": lambda t: t >= 0.4,
    "bump": lambda t: (t >= 0.4) & (t < 0.6),
    "ramp": lambda t: np.clip((t - 0.4) / 0.1, 0, 1),
    "three steps": lambda t: 1.0 * (t >= 0.2) - (t >= 0.45) + (t >= 0.8),
}
few = settings(max_examples=12)


@st.composite
def noise(draw):
    shape = draw(st.integers(80, 300)), draw(st.sampled_from([1, 3, 20, 200]))
    return NOISES[draw(st.sampled_from(sorted(NOISES)))](
        np.random.default_rng(draw(st.integers(0, 999))), shape
    )


def with_change(x, size, shape="step"):
    x = x.copy()
    x[:, 0] += size * SHAPES[shape](np.arange(len(x)) / len(x))
    return x


@few
@given(noise(), st.sampled_from(sorted(SHAPES)))
def test_a_larger_change_is_found_too(x, shape):
    assert all(cpxp.detect(with_change(x, size, shape)).pvalue <= 0.05 for size in (15, 100, 10_000))


@few
@given(noise())
def test_units_offsets_and_signs_change_nothing(x):
    x = with_change(x, 6)
    fit, other = cpxp.locate(x), cpxp.locate(-in_units(x))
    assert (fit.tau, ends(fit), fit.pattern) == (other.tau, ends(other), other.pattern)


@few
@given(noise())
def test_reversing_time_mirrors_a_plain_change(x):
    x = with_change(x, 15)
    assert cpxp.locate(x[::-1]).tau == len(x) - cpxp.locate(x).tau


@few
@given(noise())
def test_a_row_or_a_column_more_changes_little(x):
    x = with_change(x, 15)
    tau, more = cpxp.locate(x).tau, np.random.default_rng(0).standard_normal((len(x), 1))
    assert cpxp.locate(x[:-1]).tau == cpxp.locate(np.hstack([x, more])).tau == tau


@pytest.mark.parametrize("name", NOISES)
def test_gaps_are_no_evidence(name):
    rng = np.random.default_rng(0)
    xs = NOISES[name](rng, (120, 30 * 8)).reshape(120, 30, 8).transpose(1, 0, 2).copy()
    xs[rng.random(xs.shape) < 0.3], xs[:, :70, :3] = np.nan, np.nan
    assert np.mean(cpxp.detect(xs + 100, nan_policy="omit").pvalue <= 0.05) <= 0.15


@few
@given(noise(), st.sampled_from([0, 1, 15]), st.sampled_from(sorted(SHAPES)))
def test_the_three_tasks_agree(x, size, shape):
    x = with_change(x, size, shape)
    fit, taus = cpxp.locate(x), cpxp.segment(x).taus
    assert (cpxp.detect(x).pvalue <= 0.05) == (fit.pattern != cpxp.Pattern.NONE) == (len(taus) > 0)
    assert not len(taus) or np.abs(taus - fit.tau).min() <= 1


@pytest.mark.parametrize("seed", range(10))
def test_skipping_work_changes_no_answer(monkeypatch, seed):
    """NumPy with the answers that tracing gives, and so with no work skipped."""
    drawn = (random_cases.draw(100 * seed + i).x for i in itertools.count(seed))
    x = next(x for x in drawn if len(x) < 400 and x.size < 60_000)
    expected = cpxp.locate(x, nan_policy="omit")
    flow = type(choose(x).flow)
    traced = {
        "possible": lambda self, needed: True,
        "known": lambda self, flags: False,
        "bound": lambda self, value, limit: limit,
        "extent": lambda self, weights: None,
        "select": flow.merge,
        "when": lambda self, needed, fn, default: self.merge(needed, fn(), default),
        "repeat": _every_turn,
    }
    for name, answer in traced.items():
        monkeypatch.setattr(flow, name, answer)
    assert_same(cpxp.locate(x, nan_policy="omit"), expected, 1e-5)


def _every_turn(flow, step, state, times, going):
    """With one turn more than is needed, which a batch's other members might ask for."""
    for _ in range(times):
        active = np.True_ if going is None else going(state)
        state = flow.merge(active, step(state), state)
        if not active.any():
            break
    return state
