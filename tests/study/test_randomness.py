import importlib
import pickle
import random
import threading
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import torch
from scipy import stats

from botorch_lfi.data import Layout
from botorch_lfi.run.arguments import Arguments
from botorch_lfi.run.calls import Call, Simulator
from botorch_lfi.run.outputs import Outputs


def ready(function, shape=()):
    outputs = Outputs("it needs numbers", Layout.of_shape(shape))
    return Simulator(function, Arguments.of(function, {"a": 0}, {}), outputs)


def call(seed):
    return Call(np.zeros(1), seed, ((0, 0),))


def replies(function, seeds, shape=()):
    """From a new copy of the simulator for each call, as an executor makes."""
    sent = pickle.dumps(ready(function, shape))
    return [pickle.loads(sent)(call(seed)) for seed in seeds]


def holders():
    class Model:
        shared = np.random.default_rng(0)

        def __init__(self):
            self.data = np.arange(40_000.0).reshape(200, 200).tolist()
            self.parts = {"noise": [np.random.RandomState(0)]}

        def __call__(self, theta):
            return self.parts["noise"][0].normal()

        def other(self, theta):
            return self.shared.normal()

    own, frozen = np.random.Generator(np.random.Philox(0)), stats.norm()
    frozen.random_state = 0
    python, sequence = random.Random(0), np.random.SeedSequence(0)
    tensors, sobol = torch.Generator().manual_seed(0), stats.qmc.LatinHypercube(1, seed=0)

    def helper():
        return own.normal()

    return {
        "closure": lambda theta: own.normal(),
        "helper": lambda theta: helper(),
        "spawned": lambda theta: own.spawn(1)[0].normal(),
        "sequence": lambda theta: np.random.default_rng(sequence.spawn(1)[0]).normal(),
        "default": lambda theta, generator=python: generator.gauss(0, 1),
        "partial": partial(lambda draw, theta: draw(), own.normal),
        "attribute": Model(),
        "class": Model().other,
        "scipy": lambda theta: frozen.rvs(),
        "qmc": lambda theta: stats.norm.ppf(sobol.random(1)),
        "torch": lambda theta: torch.randn((), generator=tensors),
    }


@pytest.mark.parametrize("kind", holders())
def test_each_copy_of_a_simulators_own_generator_gives_new_noise(kind):
    *found, again = replies(holders()[kind], [*range(40), 0])
    noise = [reply.rows[0].item() for reply in found]
    assert len(set(noise)) == 40
    assert stats.kstest(noise, stats.norm.cdf).pvalue > 1e-3
    assert again.rows[0] == found[0].rows[0]


def test_what_refers_to_a_global_generator_still_does_in_a_worker():
    frozen, gauss, normal, spare = stats.norm(), random.gauss, np.random.normal, random.Random(0)

    def simulator(theta):
        return [frozen.rvs(), gauss(0, 1), normal(), spare is None]

    here = ready(simulator, [4])
    for seed, reply in enumerate(replies(simulator, range(3), [4])):
        assert reply.rows[0].tolist() == here(call(seed)).rows[0].tolist()


def test_a_generator_that_is_made_in_the_first_call_is_seeded_from_then_on():
    def simulator(theta, kept={}):  # noqa: B006
        return kept.setdefault("stream", np.random.default_rng(0)).normal()

    first, second = (replies(simulator, seeds) for seeds in ([0, 1], [2, 3]))
    assert first[1].rows[0] != second[1].rows[0]


@pytest.mark.slow
def test_a_modules_generator_is_the_same_on_any_workers(study, tmp_path, monkeypatch):
    (tmp_path / "noisy_model.py").write_text(
        "import numpy as np\nstream = np.random.default_rng(0)\ndef noise(): return stream.normal()"
    )
    monkeypatch.syspath_prepend(tmp_path)
    model, first, second = importlib.import_module("noisy_model"), study(), study()
    first.run(lambda theta: model.noise(), 8, workers=2, progress=False)
    (here := study()).run(lambda theta: model.noise(), 8, progress=False)
    assert torch.equal(here.Y, first.Y)
    with ProcessPoolExecutor(1) as executor:
        second.run(lambda theta: model.noise(), 8, executor=executor, progress=False)
    assert len(first.Y.unique()) == 8
    assert torch.equal(first.Y, second.Y)


@pytest.mark.slow
def test_a_script_that_is_run_again_does_not_repeat_its_own_noise(study, path):
    for budget in (3, 6, 9):
        own, resumed = np.random.default_rng(0), study(path=path)
        resumed.run(lambda theta, own=own: own.normal(), budget, progress=False)
    (unbroken := study()).run(lambda theta, own=own: own.normal(), 9, progress=False)
    assert torch.equal(resumed.Y, unbroken.Y)
    assert len(resumed.Y.unique()) == 9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("draw", "shared"),
    [
        (lambda rng: np.random.normal(), True),
        (lambda rng: random.random(), True),
        (lambda rng: torch.rand(()), True),
        (lambda rng: rng.random(), False),
    ],
)
def test_threads_give_the_same_study_or_a_warning(study, draw, shared):
    def run(threads):
        together, each = threading.Barrier(threads), study()
        with ThreadPoolExecutor(threads) as pool, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            simulator = lambda theta, rng: (together.wait(60), draw(rng))[1]  # noqa: E731
            each.run(simulator, 5, executor=pool, progress=False)
        return each.Y, sum("several threads" in str(warning.message) for warning in caught)

    (alone, quiet), (threaded, warned) = run(1), run(5)
    assert (quiet, warned, torch.equal(alone, threaded)) == (0, shared, not shared)


def test_a_draw_by_the_executor_itself_is_no_cause_for_a_warning():
    def simulator(theta, rng):
        together.wait(60)
        together.wait(60)
        return rng.random()

    together = threading.Barrier(3)
    shared = ready(simulator)
    with ThreadPoolExecutor(2) as pool:
        futures = [pool.submit(shared, call(seed)) for seed in range(2)]
        together.wait(60)
        random.random()  # As Dask does, to choose a worker.
        together.wait(60)
    assert [future.result().shared for future in futures] == [False, False]


def test_a_gpu_that_is_not_yet_in_use_is_seeded(monkeypatch):
    seeds = []
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "manual_seed_all", seeds.append)
    replies(lambda theta: 0.0, [0, 1, 0])
    assert seeds[0] == seeds[2] == torch.initial_seed() != seeds[1]
