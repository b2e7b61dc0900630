"""One seed of each case. `make experiments` runs twenty others."""

from functools import partial

import pytest

from tests.accuracy import field_cases, rule_cases
from tests.accuracy.no_harm import restarts_with_a_correct_model

SHORTER = {field_cases.backlog: partial(field_cases.backlog, offline=600)}
RUNS = [(case, method) for case in field_cases.CASES + rule_cases.CASES for method in case.methods]
# Its two sensors would cost a compile, and the verdicts do not depend on the motion.
RUNS = [run for run in RUNS if (run[0].run, run[1]) != (field_cases.frozen_sensor, "moving")]


@pytest.mark.parametrize(("case", "method"), RUNS, ids=lambda value: getattr(value, "name", value))
def test_a_case_from_the_field(case, method):
    assert SHORTER.get(case.run, case.run)(method, 77) <= case.limit


@pytest.mark.parametrize("method", ["pro", "auto"])
def test_a_correct_model_never_restarts(method):
    assert restarts_with_a_correct_model(method, 20_000, 77) == 0
