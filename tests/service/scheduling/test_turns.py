from contextlib import ExitStack

import pytest

from distcar.service.refusals import Refusal
from distcar.service.scheduling.turns import Turns


@pytest.fixture
def gets_turn(monkeypatch):
    """Whether a check starts at once. If so, it goes on for the rest of the test."""
    monkeypatch.setattr("distcar.service.scheduling.turns.TURN_POLL_SECONDS", 0)
    turns = Turns()

    def ask(owner, *, large):
        try:
            stack.enter_context(turns.take(owner, large, lambda: True))
        except Refusal:
            return False
        return True

    with ExitStack() as stack:
        yield ask


def test_one_client_leaves_a_place_that_a_large_input_can_take(gets_turn):
    assert [gets_turn("north", large=True) for _ in range(3)] == [True, True, False]
    assert [gets_turn("north", large=False) for _ in range(2)] == [True, False]
    assert gets_turn("south", large=True)
    assert not gets_turn("east", large=False)


def test_large_inputs_leave_a_place_for_a_small_one(gets_turn):
    assert [gets_turn(owner, large=True) for owner in "abcd"] == [True, True, True, False]
    assert gets_turn("d", large=False)
