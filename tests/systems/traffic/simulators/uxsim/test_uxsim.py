import functools

import numpy as np
import pytest
import uxsim

from loopwright import compose
from loopwright.compose import DataError, DiagramError, SimulationError
from loopwright.systems.traffic.simulators import StreetGrid, UXsimPlant

REGIONS = {"a": 1, "b": 2, "c": 2}
SMALL = StreetGrid(4, 2)
# The simulator runs in Python anyway. Tests that take `engine` try both.
simulate = functools.partial(compose.simulate, engine="python")


def corridor(signal=(0,), flow=1.0, offset=0, **options):
    """A user's world with its own demand: a to c through b, whose second phase serves them."""

    def build(seed):
        settings = {"cpp": True, "deltan": 1, "tmax": 900, "print_mode": 0, "save_mode": 0}
        world = uxsim.World(random_seed=seed, **settings | options)
        world.addNode("a", 0, 0)
        world.addNode("b", 1, 0, signal=list(signal), signal_offset=offset)
        world.addNode("c", 2, 0)
        world.addLink("ab", "a", "b", 400, signal_group=len(signal) - 1)
        world.addLink("bc", "b", "c", 400)
        world.adddemand("a", "c", 0, 600, flow)
        return world

    return build


@pytest.mark.parametrize("options", [{}, {"offset": 17}, {"deltan": 5}, {"cpp": False}])
def test_open_gates_leave_the_simulation_as_uxsim_runs_it_alone(held, options):
    build = corridor((20, 35), **options)
    result = simulate(held(UXsimPlant(build, REGIONS), [1.0, 1.0]), 600, 60)
    alone = build(0)
    for row in result["plant.total"][1:]:
        alone.exec_simulation(duration_t2=60)
        assert list(row) == [alone.get_link(name).num_vehicles for name in ("ab", "bc")]


@pytest.mark.parametrize("signal", [(0,), (29, 29)])
def test_a_saturated_approach_passes_traffic_in_proportion_to_its_gate(held, signal):
    plant = UXsimPlant(corridor(signal), REGIONS)
    flow = {
        u: simulate(held(plant, [u, 1.0]), 600, 60)["plant.completion", "m2"][3:].mean()
        for u in (0.0, 0.5, 1.0)
    }
    # UXsim's default link carries 0.8 veh/s.
    assert flow[1.0] == pytest.approx(0.8 / len(signal), rel=0.1)
    assert flow[0.5] == pytest.approx(flow[1.0] / 2, rel=0.1)
    assert flow[0.0] == 0


def test_time_spent_counts_vehicles_that_wait_to_enter(held):
    result = simulate(held(UXsimPlant(corridor(), REGIONS), [0.0, 1.0]), 600, 60)
    assert result["plant.n"][-1].sum() + result["plant.queue", "w12"][-1] == pytest.approx(
        600, 0.01
    )
    assert result["plant.time_spent"][-1] == pytest.approx(600**2 / 2, rel=0.01)


def test_the_boundary_is_found_from_the_region_map():
    boundary = UXsimPlant(SMALL.uxsim_world, SMALL.regions).boundary
    inward = {"A1B1", "A2B2", "D1C1", "D2C2", "B0B1", "C0C1", "B3B2", "C3C2"}
    assert set(boundary["u12"]) == inward
    assert set(boundary["u21"]) == {name[2:] + name[:2] for name in inward}


def test_all_controllers_meet_the_same_trips_and_none_is_lost(held, engine):
    plant = UXsimPlant(lambda seed: SMALL.uxsim_world(seed, 600), SMALL.regions)

    def generated(u, seed):
        r = simulate(held(plant, u, [0.1, 0.6, 0.1, 0.1]), 600, 60, seed=seed, engine=engine)
        return r["plant.n"].sum(axis=1) + r["plant.queue"].sum(axis=1) + r["plant.completed"]

    first = generated([1.0, 1.0], 1)
    assert first[-1] == pytest.approx(540, abs=4 * 540**0.5)
    np.testing.assert_array_equal(first, generated([0.1, 0.5], 1))
    assert not np.array_equal(first, generated([1.0, 1.0], 2))


def test_three_regions_get_a_gate_each_way_on_each_border():
    plant = UXsimPlant(corridor(), {"a": 1, "b": 2, "c": 3})
    assert plant.boundary == {"u12": ("ab",), "u21": (), "u23": ("bc",), "u32": ()}


@pytest.mark.parametrize(
    ("regions", "message"),
    [({"a": 1, "b": 2}, r"leaves out 1 nodes \(c\)"), (REGIONS | {"C": 1}, "Did you mean 'c'")],
)
def test_a_map_that_does_not_match_the_network_is_refused(regions, message):
    with pytest.raises(DataError, match=message):
        UXsimPlant(corridor(), regions)


def test_misuse_names_its_remedy(held):
    world = corridor()(0)
    with pytest.raises(DiagramError, match="function from a seed"):
        UXsimPlant(world, REGIONS)
    reused = held(UXsimPlant(lambda seed: world, REGIONS), [1.0, 1.0])
    with pytest.raises(SimulationError, match="tmax"):
        simulate(reused, 960, 60)
    with pytest.raises(SimulationError, match="already run"):
        simulate(reused, 60, 60)
    with pytest.raises(SimulationError, match="step, 5 s"):
        simulate(held(UXsimPlant(corridor(deltan=5), REGIONS, period=12), [1.0, 1.0]), 24, 12)


@pytest.mark.parametrize("options", [{}, {"deltan": 5}, {"cpp": False}])
def test_outflow_and_production_count_traffic_that_drives_on(held, options):
    result = simulate(held(UXsimPlant(corridor(flow=0.5, **options), REGIONS), [1, 1]), 720, 60)
    trips = result["plant.completed"][-1]
    assert trips == result["plant.generated", "d12"][-1] == pytest.approx(300, abs=5)
    assert 60 * result["plant.outflow"].sum(axis=0) == pytest.approx([trips, trips])
    assert 60 * result["plant.crossing"].sum(axis=0) == pytest.approx([trips, 0])
    assert 60 * result["plant.production"].sum(axis=0) == pytest.approx([400 * trips] * 2)


@pytest.mark.parametrize("cpp", [True, False])
def test_an_own_trip_to_a_boundary_node_ends_outside(held, cpp):
    def world(seed):
        built = corridor(flow=0.0, cpp=cpp)(seed)
        built.adddemand("a", "b", 0, 100, 0.5)
        return built

    result = simulate(held(UXsimPlant(world, REGIONS), [0.0, 1.0]), 180, 60)
    assert 60 * result["plant.completion"].sum(axis=0) == pytest.approx([50, 0], abs=1)
    assert not result["plant.crossing"].any()


def test_no_trip_into_a_region_ends_short_of_its_gate(held):
    plant = UXsimPlant(lambda seed: SMALL.uxsim_world(seed, 600), SMALL.regions)
    result = simulate(held(plant, [0.0, 1.0], [0, 0.3, 0, 0]), 300, 60)
    assert result["plant.completed"][-1] == 0 < result["plant.approach_queue", "A1B1"][-1]


def test_balancing_gives_the_green_to_the_approach_with_the_queue(held):
    def world(seed):
        built = corridor()(seed)
        built.addNode("idle", 1, 1)
        built.addLink("side", "idle", "b", 400)
        return built

    def flow(balance):
        plant = UXsimPlant(world, REGIONS | {"idle": 1}, balance=balance)
        return simulate(held(plant, [0.3, 1.0]), 600, 60)["plant.crossing", "c12"][3:].mean()

    assert flow(True) == pytest.approx(2 * flow(False), rel=0.1)
