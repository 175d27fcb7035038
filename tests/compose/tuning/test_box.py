import numpy as np

from loopwright.blocks import Constant
from loopwright.compose.tuning.box import SearchBox


def test_points_hold_only_the_elements_that_may_move(spring):
    spring.add("c", Constant([[1.0, 2.0], [3.0, 4.0]]))
    ranges = {"plant.mass": (0.5, None), "c.value": (0, [[9, 0], [9, 9]]), "plant.v": None}
    box = SearchBox(spring, ranges)
    assert box.labels() == [
        "plant.mass",
        "c.value[0, 0]",
        "c.value[1, 0]",
        "c.value[1, 1]",
        "plant.v",
    ]
    assert box.start.tolist() == [1, 1, 3, 4, 0]
    assert box.low.tolist() == [0.5, 0, 0, 0, -np.inf]
    assert box.bounded.tolist() == [False, True, True, True, False]
    assert box.fields == ["plant.mass", "c.value"]
    points = np.arange(10.0).reshape(2, 5)
    named = box.named(points)
    assert named["c.value"].tolist() == [[[1, 0], [2, 3]], [[6, 0], [7, 8]]]
    assert box.joined(named, (2,)).tolist() == points.tolist()
    assert box.applied(spring, points[1]).parameters()["plant.mass"] == 5


def test_exploring_covers_each_decade_and_stays_inside(spring):
    box = SearchBox(spring, {"plant.mass": (1e-3, 1e3), "plant.damping": (0, 1)})
    points = box.explore(128, np.random.default_rng(0))
    assert ((points > box.low) & (points <= box.high)).all()
    assert set(np.floor(np.log10(points[:, 0]))) == {-3, -2, -1, 0, 1, 2}
