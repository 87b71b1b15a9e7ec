"""The sign that a Bellman model's discounted rewards have no finite sum.

The Bellman equation may have a solution all the same, as V = r + g V has r / (1 - g) for a g above 1. Plain iteration
moves away from it, but Howard's step and Anderson's method find it, and on every grid alike.
"""

import numpy as np

from gridsolve.arrays import Floats
from gridsolve.master.accuracy.sample import Sample
from gridsolve.problems.bellman import BellmanProblem


def wrong_sign(sample: Sample, table: Floats) -> str:
    """Says so if, all over the sample, the value has one sign and the reward the other.

    `table` has the value and then the policy at each point.
    """
    problem, values = sample.problem, table[:, 0]
    if not isinstance(problem, BellmanProblem) or not _is_a_sum_of_rewards(problem):
        return ""
    sign = np.sign(values[0])
    if len(sample.states) < problem.discrete_count or not np.all(sign * values > 0):
        return ""
    policy = problem.control_blocks(table[:, -problem.policy.size :].T)
    if not np.all(sign * problem.evaluate("reward", **problem.at(0, *sample.flat(0)), **policy) < 0):
        return ""
    value, reward = ("positive", "negative") if sign > 0 else ("negative", "positive")
    return (
        f"The value is {value} at every point that was checked, but the reward is {reward}. So the discounted rewards "
        "may have no finite sum: check that discounting outweighs their growth. If the reward changes its sign "
        "beyond the box, widen the box to there."
    )


def _is_a_sum_of_rewards(problem: BellmanProblem) -> bool:
    """Whether the value is the expected sum of discounted rewards for ever, with no taste shocks to add to it."""
    is_additive = "aggregate" not in problem.graphs and problem.structure.plain
    return is_additive and problem.horizon is None and problem.logit is None and not problem.untraced
