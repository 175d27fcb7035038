import numpy as np

from loopwright.compose.diagram import model_of
from loopwright.compose.runtime.clock import Clock
from loopwright.compose.runtime.layout import Layout
from loopwright.compose.runtime.noise import NoiseStreams, stream_key


def test_noise_is_held_between_ticks_however_the_run_is_split(kit):
    layout = Layout(model_of(kit.series(w=kit.Hiss(0.3))))
    streams = NoiseStreams(layout, Clock(3.0, 0.1, layout.periods), 5)
    expected = np.repeat(np.random.default_rng(stream_key(5, "w.w")).standard_normal(11), 3)
    for first, last in [(0, 7), (7, 7), (7, 12), (12, 20)]:
        assert streams.rows(first, last)[:, 0].tolist() == expected[first : last + 1].tolist()
    mark = streams.mark()
    for _ in range(2):
        assert streams.rows(20, 30)[:, 0].tolist() == expected[20:31].tolist()
        streams.go_back(mark)
