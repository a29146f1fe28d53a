import jax.numpy as jnp
import numpy as np
import pytest

from jaxregimes.runtime import lanes, lockstep, placement
from jaxregimes.runtime.compiled import compiled, compiled_sweep
from jaxregimes.runtime.lanes import has_few_lanes, over_lanes
from jaxregimes.runtime.lockstep import side_by_side

pytestmark = pytest.mark.quick


@compiled
def cheap(_, x):
    return x + 1


@compiled_sweep
def costly(_, x):
    return 2 * x


@pytest.fixture
def calls(monkeypatch):
    """The name of each joint call, and how many took part."""
    made, make = [], lockstep._Meeting._make

    def watched(meeting, calls):
        made.append((calls[0].kind[0].__name__, len(calls)))
        return make(meeting, calls)

    monkeypatch.setenv("JAXREGIMES_LANES", "vmap")
    monkeypatch.setattr(lockstep._Meeting, "_make", watched)
    return made


def work(number):
    value = float(number)
    for _ in range(number % 3):
        value = cheap(None, value)
    return costly(None, value)


def test_nested_work_that_is_out_of_step_still_makes_its_costly_call_as_one(calls):
    found = side_by_side(lambda first: side_by_side(work, range(first, first + 3)), [0, 3, 6])
    assert np.ravel(found).tolist() == [2 * (number + number % 3) for number in range(9)]
    assert calls == [("cheap", 6), ("cheap", 3), ("costly", 9)]


def test_more_items_than_threads_take_turns(calls, monkeypatch):
    monkeypatch.setattr(lockstep, "MOST_THREADS", 4)
    assert side_by_side(lambda x: costly(None, x), np.arange(10.0)) == list(range(0, 20, 2))
    assert [count for _, count in calls] == [4, 4, 2]


def test_an_error_in_one_series_leaves_the_others_their_results(calls):
    def group(number):
        return work(number) + 1 // (number - 4)

    def series(first):
        try:
            return len(side_by_side(group, range(first, first + 3))) + costly(None, 1.0)
        except ZeroDivisionError:
            return None

    assert side_by_side(series, [0, 3, 6]) == [5, None, 5]


def test_an_error_in_a_joint_call_reaches_the_caller(calls):
    faulty = compiled(lambda _, x: x + jnp.ones(3))
    with pytest.raises(TypeError, match="incompatible shapes"):
        side_by_side(lambda x: faulty(None, x), np.ones((2, 2)))


def test_lanes_that_a_device_has_no_room_for_take_turns(calls, monkeypatch):
    monkeypatch.setattr(lanes, "FILLING_LANES", 4)
    dates = placement.current().memory // 2 // lanes.BYTES_PER_DATE // 3

    def run(dates):
        return over_lanes(lambda x: x + 100 * has_few_lanes(), jnp.arange(7), dates=dates).tolist()

    assert run(1) == list(range(7))
    assert run(dates) == list(range(100, 107))
