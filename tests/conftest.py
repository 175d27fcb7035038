import functools
import gc
import os
from dataclasses import replace

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "Agg")
# The collector would otherwise take a twentieth of the time, mostly on the libraries' own objects.
gc.set_threshold(200_000, 20, 100)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=30,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")


# Optimising is a third of the quick tests' time, so by default only these have it. They check the
# compiler, its gradients and the paper's figures.
OPTIMISED = (
    "tests/compose/compiler/",
    "tests/compose/simulation/gradient/",
    "tests/acceptance/test_paper_examples.py",
    # This one runs for longer than it compiles.
    "tests/compose/verify/proof/test_proving.py::test_what_is_neither_says_why[overflow]",
)


def pytest_addoption(parser):
    parser.addoption("--optimise", action="store_true", help="optimise all machine code")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """A hook and not a fixture, so that it also covers the fixtures that tests share."""
    is_long = any(item.get_closest_marker(name) for name in ("slow", "sumo"))
    wanted = is_long or item.nodeid.startswith(OPTIMISED) or item.config.getoption("optimise")
    with pytest.MonkeyPatch.context() as patch:
        if not wanted:
            patch.setattr("loopwright.compose.compiler.llvm.machine.OPTIMISATION", 0)
        ran = yield
    # A test's garbage is cheapest to free while it is still in the processor's cache.
    gc.collect(0)
    return ran


def pytest_collection_modifyitems(items):
    """The longest test goes first, so that no core waits for it at the end."""
    items.sort(key=lambda item: item.name != "test_the_engines_agree")


def pytest_collection_finish():
    gc.freeze()


def pytest_sessionfinish():
    gc.freeze()


@pytest.fixture(params=["python", "compiled"])
def engine(request):
    return request.param


@pytest.fixture(scope="session")
def learned_policy():
    """Gives Example 1's policy for a noise and a seed. Each takes seconds, so is learned once."""
    from loopwright.systems.traffic import Design, load_scenario

    @functools.cache
    def learned(noise, seed):
        scenario = replace(load_scenario("example1"), noise=noise)
        design = Design(scenario, seed)
        scenario.controller("tpc", design)
        return design.used_policy

    return learned
