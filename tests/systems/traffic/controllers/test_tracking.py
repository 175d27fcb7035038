import numpy as np

from loopwright.systems.traffic import Network, regional_integral_gain


def test_integral_action_opens_the_gates_out_of_a_region_that_is_too_full():
    network = Network([(1, 2), (2, 3)])
    excess = np.zeros((3, 3))
    excess[1] = [10, 20, 30]
    opening = regional_integral_gain(network, rate=0.5) @ excess.ravel()
    assert opening.tolist() == [30 if origin == 1 else 0 for origin, _ in network.gates]
    assert np.count_nonzero(opening) == 2
