import threading

import pytest

from loopwright.compose.support.progress import counting
from loopwright.compose.support.workers import run_in_threads


def test_steps_become_shares_and_only_a_bar_that_is_asked_for_is_drawn(capsys):
    shares = []
    for wanted in (shares.append, None, False, True):
        with counting("[/days]", 4, wanted) as advance:
            advance()
            advance(3)
        shown = capsys.readouterr().err
        assert ("[/days]" in shown and "100%" in shown) if wanted is True else not shown
    assert shares == [0, 0.25, 1]


@pytest.mark.parametrize("threads", [1, 3])
def test_threads_report_in_order_and_an_error_cancels_the_rest(threads):
    cancelled, told = threading.Event(), []
    run_in_threads(abs, range(9), threads, cancelled, told.append)
    assert told == [*range(9)] and not cancelled.is_set()
    with pytest.raises(ZeroDivisionError):
        run_in_threads(lambda n: 1 / n, [1, 0, 2], threads, cancelled)
    assert cancelled.is_set() == (threads > 1)
