"""A quick part of benchmarks/gauntlet.py: no run may be wrong in silence."""

import gauntlet
import pytest

PROBLEMS = gauntlet.problems()
RIGHT, WARNED = gauntlet.RIGHT, gauntlet.WARNED
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "sampler", "verdicts"),
    [
        ("one_vague_prior", "pmc", {RIGHT}),
        ("small_budget", "pmc", {WARNED}),
        ("two_unequal_modes", "pmc", {RIGHT}),
        ("far_in_the_tail", "pmc", {RIGHT, gauntlet.FALSE_ALARM, WARNED}),
        pytest.param("sum_and_variance", "pmc", {RIGHT}, marks=slow),
        pytest.param("raw_sample_with_a_scale", "pmc", {WARNED}, marks=slow),
    ],
)
def test_a_run_is_right_or_says_that_it_is_not(name, sampler, verdicts):
    case = PROBLEMS[name][0]()
    for seed in range(3):
        outcome = gauntlet.judge(sampler, case, seed)
        assert outcome.verdict in verdicts
        if outcome.error > 0.5:
            assert 1 / 3 < outcome.reported / outcome.error < 3
