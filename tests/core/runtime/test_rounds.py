"""Independent computations share their rounds, and the rounds are counted."""

import threading
from dataclasses import dataclass
from functools import partial

import pytest

from mcfusion_core.errors import InvalidInput
from mcfusion_core.runtime.executor import LocalExecutor, Task
from mcfusion_core.runtime.requests import Request
from mcfusion_core.runtime.rounds import Outcome, counted
from support.serving import until


@dataclass(frozen=True)
class _Add(Request[int, int]):
    term: int

    def answer(self, owner: int) -> int:
        if self.term < 0:
            raise InvalidInput(f"{owner} refuses {self.term}")
        return owner + self.term


class TripCounter(LocalExecutor):
    def __init__(self):
        super().__init__()
        self.held, self.trips = {0: 10, 1: 20}, 0

    def _deliver(self, questions):
        self.trips += 1
        return super()._deliver(questions)


def chain(executor, length):
    """Each question needs the reply to the last."""
    total = 0
    for _ in range(length):
        total = sum(executor.ask([0, 1], _Add(total)))
    return total


def test_computations_together_take_the_rounds_of_the_longest():
    executor = TripCounter()
    pair = partial(executor.together, partial(chain, executor, 2), partial(chain, executor, 3))
    results, rounds = counted(executor.together, partial(chain, executor, 1), pair, lambda: "idle")
    assert results == (30, (90, 210), "idle")
    assert rounds == executor.trips == 3


def test_tasks_count_the_rounds_of_the_longest():
    executor = TripCounter()
    assert counted(executor.run, [Task(None, chain, 2), Task(None, chain, 3)]) == ([90, 210], 3)


def test_an_error_reaches_only_the_computation_that_asked():
    executor = TripCounter()

    def recovers():
        with pytest.raises(InvalidInput, match="10 refuses -1"):
            executor.ask([0, 1], _Add(-1))
        return chain(executor, 1)

    assert executor.together(recovers, partial(chain, executor, 2)) == (30, 90)
    with pytest.raises(InvalidInput, match="20 refuses -2"):
        executor.together(
            lambda: [chain(executor, 2), executor.ask([1], _Add(-2))],
            lambda: executor.ask([0], _Add(-3)),
        )


def test_a_job_that_is_given_up_leaves_no_thread():
    class GivenUp(TripCounter):
        def _check_wanted(self):
            raise KeyboardInterrupt

    executor, before = GivenUp(), set(threading.enumerate())
    with pytest.raises(KeyboardInterrupt):
        executor.together(partial(chain, executor, 2), partial(chain, executor, 2))
    until(lambda: set(threading.enumerate()) <= before, "the threads to end", patience=30)


def test_a_lost_owner_ends_every_computation_at_once():
    class Losing(LocalExecutor):
        def _deliver(self, questions):
            return [Outcome([], KeyboardInterrupt()), Outcome([0])]

    executor, went_on = Losing(), []
    with pytest.raises(KeyboardInterrupt):
        executor.together(partial(chain, executor, 1), lambda: went_on.append(chain(executor, 1)))
    assert not went_on
