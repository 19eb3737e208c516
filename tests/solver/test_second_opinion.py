"""An iteration that would run out of `max_iter` hands over to a factorisation within reach."""

import pytest

from dbcd_sklearn.solver.objectives.checks import Check
from dbcd_sklearn.solver.second_opinion import SecondOpinion


@pytest.mark.parametrize(
    ("estimate", "left", "rival"),
    [(4e10, 1e9, "gram"), (4e10, 1e12, None), (1e12, 1e9, None)],
    ids=["running out", "enough left", "out of reach"],
)
def test_a_slow_iteration_near_max_iter(estimate, left, rival):
    opinion = SecondOpinion(lambda: {"gram": estimate})
    for step in range(1, 11):
        check = Check(1 + 0.8**step, 0.8**step, 1e-6)
        opinion.follow("iterations", check, step * 1e9)
    verdict = opinion.verdict(check, left)
    assert (verdict and verdict[0]) == rival
