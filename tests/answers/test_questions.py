"""One seed of each case that `make experiments` runs on twenty."""

import pytest

from tests.accuracy import questions
from tests.accuracy.truth import Recording


@pytest.mark.parametrize("case", questions.CASES, ids=lambda case: case.name)
def test_what_people_ask(case):
    assert case.run("pro", 77) <= case.limit


def test_a_drives_distance(data):
    assert abs(questions.drive(Recording(data, "phone_elevated1"), "pro")) <= 0.03
