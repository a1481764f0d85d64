import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxctmc.run.settings import Effort
from jaxctmc.run.stopping import WORK_CAP, ZERO_CAP, End, GrowthSchedule, Status, spend


class Ideal:
    """It needs a known size, takes a second for 1,000 units, and makes `jumps` in each."""

    def __init__(self, needed, jumps=1, supported_from=0, looks_like_zero=False):
        self.size, self.needed, self.jumps = 0, needed, jumps
        self.supported_from, self.looks_like_zero = supported_from, looks_like_zero

    def grow_to(self, size):
        assert size > self.size
        self.size = size

    def status(self, effort):
        need = self.needed / self.size if effort.tolerant else Status().need
        return Status(need, self.size < self.supported_from, self.looks_like_zero, self.work)

    @property
    def work(self):
        return self.size * self.jumps

    def spend(self, effort, **pace):
        return spend(
            self, effort, GrowthSchedule(10, effort.most_paths, **pace), lambda: self.size / 1000
        )


@given(st.integers(10, 10**8))
def test_a_tolerance_is_met_without_much_to_spare(needed):
    subject = Ideal(needed)
    last = subject.spend(Effort(rtol=0.1))
    assert last.end is End.MET and not last.notes and needed <= subject.size <= 1.2 * needed + 1


def test_a_thin_support_delays_the_end():
    subject = Ideal(20, supported_from=1000)
    assert subject.spend(Effort(rtol=0.1)).end is End.MET and 1000 <= subject.size < 2000


@given(st.floats(1, 1e4))
def test_seconds_are_used_and_not_overrun(seconds):
    subject = Ideal(1)
    assert subject.spend(Effort(seconds=seconds)).end is End.SECONDS
    assert 0.97 * seconds <= subject.size / 1000 <= seconds + 0.001


@pytest.mark.parametrize(
    ("effort", "looks_like_zero", "work", "note"),
    [
        (Effort(rtol=0.1), False, WORK_CAP, "cap of 1e+12 jumps."),
        (Effort(rtol=0.1), True, ZERO_CAP, "give atol="),
        (Effort(atol=0.1), True, WORK_CAP, "cap of 1e+12 jumps."),
        (Effort(777, rtol=0.1), False, 777e3, "within the paths given"),
    ],
)
def test_a_tolerance_out_of_reach_ends_with_a_note(effort, looks_like_zero, work, note):
    subject = Ideal(1e20, jumps=1000, looks_like_zero=looks_like_zero)
    assert note in subject.spend(effort, aims_at_cap=True).notes[0]
    assert work <= subject.work <= 1.06 * work
