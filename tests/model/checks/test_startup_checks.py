import random

import numpy as np
import pytest
from scipy import stats

import nested_dask as nd
from nested_dask._model.checks.fingerprint import check

LEFTOVER = np.random.default_rng(5)
global_random = np.random  # The mistake under test, under a name that the linter lets pass.


def normal(rng, n):
    return rng.standard_normal(n)


def adding(noise):
    return lambda rng, y, k: y[:, None] + noise(rng, (len(y), k))


noisy = adding(lambda rng, shape: rng.standard_normal(shape))


def run_check(outer, inner):
    check(nd.Problem(nd.Model(outer, inner), nd.Expectation(np.cos)))


def reseeded_globally(rng, shape):
    global_random.seed(0)
    return global_random.standard_normal(shape)


def from_stdlib(rng, shape):
    return np.reshape([random.random() for _ in range(np.prod(shape))], shape)


def rare_global_jumps(rng, shape):
    return rng.standard_normal(shape) + (global_random.random(shape) < 1e-9)


IGNORING = {
    "np.random": lambda rng, shape: global_random.standard_normal(shape),
    "scipy without random_state": lambda rng, shape: stats.norm.rvs(size=shape),
    "random": from_stdlib,
    "unseeded": lambda rng, shape: np.random.default_rng().standard_normal(shape),
    "module-level": lambda rng, shape: LEFTOVER.standard_normal(shape),
    "constant seed": lambda rng, shape: np.random.default_rng(42).standard_normal(shape),
    "constant global seed": reseeded_globally,
    "rare global jumps": rare_global_jumps,
    "rare event": lambda rng, shape: 1.0 * (from_stdlib(rng, shape) < 1e-12),
    "tiny on an offset": lambda rng, shape: 1e9 + 1e-2 * LEFTOVER.standard_normal(shape),
}


@pytest.mark.parametrize("noise", IGNORING.values(), ids=IGNORING)
def test_ignoring_rng_is_caught_in_either_function(noise):
    with pytest.raises(nd.ModelError, match=r"^inner ignores rng"):
        run_check(normal, adding(noise))
    with pytest.raises(nd.ModelError, match=r"^outer ignores rng"):
        run_check(noise, noisy)


@pytest.mark.parametrize(
    ("inner", "words"),
    [
        (lambda rng, y, k: y[:, None] + rng.standard_normal(k), "same noise"),
        (lambda rng, y, k: y[:, None] * rng.integers(2, size=(1, k)), "same noise"),
        (lambda rng, y, k: (y[:, None] + rng.random(k))[..., None] * [1, 2], "same noise"),
        (lambda rng, y, k: np.tile(y + rng.standard_normal(len(y)), (k, 1)).T, "k times"),
        (lambda rng, y, k: y + rng.standard_normal((len(y), k)), "broadcast"),
        (lambda rng, y, k: y + rng.standard_normal((k, len(y))), "shape"),
        (lambda rng, y, k: y[:, None, None] + rng.standard_normal((len(y), k)), "shape"),
        (lambda rng, y, k: y[:, None, None] + rng.standard_normal((len(y), k, k)), "shape"),
        (lambda rng, y, k: np.squeeze(noisy(rng, y, k)), "shape"),
        (lambda rng, y, k: noisy(rng, y, k).mean(axis=1), "shape"),
    ],
)
def test_wrong_broadcasts_are_caught(inner, words):
    with pytest.raises(nd.ModelError, match=f"(?s)^inner .*{words}"):
        run_check(normal, inner)


def test_the_error_holds_the_users_traceback():
    def my_pricer(rng, y, k):
        raise KeyError("no curve")

    with pytest.raises(nd.ModelError, match="in my_pricer") as caught:
        run_check(normal, my_pricer)
    assert isinstance(caught.value.__cause__, KeyError)


def seeded_from_rng(rng, shape):
    global_random.seed(rng.integers(2**32))
    return global_random.standard_normal(shape)


SOUND = {
    "normal": lambda rng, shape: rng.standard_normal(shape),
    "none": lambda rng, shape: np.zeros(shape),
    "rare": lambda rng, shape: 1.0 * (rng.random(shape) < 1e-9),
    "scipy": lambda rng, shape: stats.t.rvs(3, size=shape, random_state=rng),
    "spawned": lambda rng, shape: rng.spawn(1)[0].standard_normal(shape),
    "seeded from rng": seeded_from_rng,
    "tiny": lambda rng, shape: 1e-200 * rng.standard_normal(shape),
    "huge": lambda rng, shape: 1e300 * rng.standard_normal(shape),
}


@pytest.mark.parametrize("noise", SOUND.values(), ids=SOUND)
def test_a_sound_model_passes_within_a_hundred_draws(noise):
    drawn = []

    def inner(rng, y, k):
        drawn.append(len(y) * k)
        return adding(noise)(rng, y, k)

    run_check(noise, inner)
    assert 0 < sum(drawn) <= 100


@pytest.mark.parametrize("chance", [0.5, 0.15, 0.05])
def test_discrete_noise_raises_no_false_alarm(chance):
    for skipped in range(60):  # Each count of skipped draws is another stream.

        def coins(rng, shape, skipped=skipped):
            rng.random(100 * skipped)
            return 1.0 * (rng.random(shape) < chance)

        run_check(coins, adding(coins))
