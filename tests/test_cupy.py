"""What a GPU would be asked to do, counted on the stand-in. The counts do not depend on timing."""

import itertools

import numpy as np
import pytest
import random_cases
from helpers import TAU, assert_same, changing
from scipy import stats

import cpxp
from cpxp._backends import choose, to_host

pytestmark = pytest.mark.slow


@pytest.fixture
def cupy(stand_in):
    return pytest.importorskip("cupy")


def wide(gaps=0.0):
    x = changing(rows=256, columns=8000, tau=90, jump=2, moved=10).astype(np.float32)
    x[np.random.default_rng(1).random(x.shape) < gaps] = np.nan
    return x


def plugin(x):
    return cpxp.locate(x, method="plugin", nan_policy="omit")


@pytest.mark.parametrize(
    ("task", "gaps", "launches", "waits", "traffic"),
    [
        (lambda x: cpxp.locate(x, method="plugin"), 0, 150, 9, 5),
        (plugin, 0.05, 160, 10, 8),
        (cpxp.locate, 0, 400, 20, 12),
        (cpxp.detect, 0, 300, 20, 12),
        (cpxp.segment, 0, 600, 60, 30),
    ],
)
def test_counts(stand_in, cupy, task, gaps, launches, waits, traffic):
    x = wide(gaps)
    task(placed := cupy.asarray(x))
    with stand_in.count() as counts:
        found = task(placed)
    assert_same(found, task(x), 5e-3)
    assert counts.launches <= launches and counts.syncs <= waits and counts.traffic <= traffic * x.nbytes


def test_the_search_of_one_data_set_takes_no_launches(stand_in, cupy):
    x = np.exp(0.7 * wide())
    cpxp.locate(placed := cupy.asarray(x))
    with stand_in.count() as counts:
        fit = cpxp.locate(placed)
    assert_same(fit, cpxp.locate(x), 5e-3)
    assert fit.diagnostics["path"] == "full" and counts.launches <= 800 and counts.syncs <= 20


def test_random_cases_get_numpy_s_answers(cupy):
    drawn = (random_cases.draw(seed).x for seed in range(40))
    for x in itertools.islice((x for x in drawn if x.size < 10_000), 5):
        ours, expected = (cpxp.locate(a, nan_policy="omit").to_dict() for a in (cupy.asarray(x), x))
        assert (ours["tau"], ours["pattern"]) == (expected["tau"], expected["pattern"])


def test_a_batch_stays_on_the_device(stand_in, cupy):
    x, launches = np.exp(0.7 * changing(jump=4)).astype(np.float32), []
    for size in (2, 2, 6):
        with stand_in.count() as counts:
            fit = cpxp.locate(cupy.asarray(xs := np.stack([x] * size)))
        assert_same(fit, cpxp.locate(xs), 5e-3)
        launches.append(counts.launches)
    assert 2000 < launches[2] <= 1.05 * launches[1]


@pytest.mark.parametrize("order", "CF")
def test_host_data_is_uploaded_three_times_at_most_and_beside_the_work(stand_in, cupy, order):
    x = np.asarray(wide(), order=order)
    with stand_in.count() as counts:
        fit = cpxp.locate(x, backend="cupy", memory="12MB")
    assert_same(fit, cpxp.locate(x), 5e-3)
    assert x.nbytes < counts.uploaded <= 3.1 * x.nbytes and counts.uploaded_aside > 0.9 * counts.uploaded


def test_plugin_uploads_only_the_columns_of_a_sparse_projection(stand_in, cupy):
    x = wide()[:, np.random.default_rng(0).permutation(8000)]
    with stand_in.count() as counts:
        fit = cpxp.locate(x, method="plugin", backend="cupy", memory="12MB")
    assert_same(fit, cpxp.locate(x, method="plugin"), 5e-3)
    assert x.nbytes < counts.uploaded <= 2 * x.nbytes


def test_an_array_on_another_device(cupy):
    with cupy.cuda.Device(1):
        x = cupy.asarray(changing())
    fit, several, test = cpxp.locate(x), cpxp.segment(x), cpxp.detect(x)
    loss = cpxp.loss_scan(x, fit.mean_before, fit.mean_after)
    arrays = [
        fit.shift,
        several.means,
        test.pvalue,
        *fit.shift_interval(),
        *several.confidence_interval(),
        loss,
    ]
    arrays += [
        *fit.confidence_interval(law="random_walk"),
        cpxp.loss_minimizer(loss),
        cpxp.soft_threshold(x, 1),
    ]
    arrays += [cpxp.brownian_quantile(test.pvalue), cpxp.random_walk_margin(fit.jump_size)]
    arrays += [cpxp.random_walk_coverage(fit.jump_size, 1), cpxp.locate(x, method=cpxp.PlugIn(init=30)).tau]
    arrays += [cpxp.locate(x.reshape(-1, 4, 6), column_axes=(1, 2)).shift]
    assert {a.device.id for a in arrays} == {1} and cupy.cuda.Device().id == 0
    assert fit.to_dict()["tau"] == several.to_dict()["taus"][0] == TAU and all(
        map(repr, (fit, several, test))
    )


@pytest.mark.parametrize(
    ("kind", "law"), [("normal", "norm"), ("uniform", "uniform"), ("exponential", "expon")]
)
def test_draws_follow_their_laws(cupy, kind, law):
    b = choose(cupy.zeros(1))
    first, second = (to_host(b.random.draw(kind, b.random.key(seed), (20_000,))) for seed in (0, 1))
    assert stats.kstest(first, law).pvalue > 0.001
    assert np.abs(np.corrcoef([first[1:], first[:-1], second[1:]]) - np.eye(3)).max() < 0.03


def test_the_pool_s_limit_makes_host_data_stream(stand_in, cupy):
    x, pool = wide(), cupy.get_default_memory_pool()
    pool.free_all_blocks()
    pool.set_limit(pool.total_bytes() + x.nbytes // 2)
    try:
        assert cpxp.locate(x, method="plugin", backend="cupy").tau == cpxp.locate(x, method="plugin").tau
    finally:
        pool.set_limit(0)


@pytest.mark.parametrize("memory", [None, "4MB"])
def test_narrow_host_data_is_uploaded_as_it_is(stand_in, cupy, memory):
    uploaded = []
    for x in (narrow := (8 * wide()).astype("i1"), narrow.astype("f4")):
        with stand_in.count() as counts:
            assert (
                cpxp.locate(x, method="plugin", backend="cupy", memory=memory).tau
                == cpxp.locate(x, method="plugin").tau
            )
        uploaded.append(counts.uploaded)
    assert uploaded[0] < 0.3 * uploaded[1]
