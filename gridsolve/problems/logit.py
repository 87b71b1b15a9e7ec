"""Taste shocks on discrete choices. An alternative is one combination of the choices that have them.

Without taste shocks a node's plan is its policy. With them, it is each alternative's policy and value in turn, and then
the policy of the likeliest. An alternative that is barred has the value -inf, and the likeliest one's policy.
"""

import numpy as np

from gridsolve.arrays import Booleans, Floats
from gridsolve.modelling.choices import Choices


class TasteShocks:
    def __init__(self, choices: Choices) -> None:
        assert choices.logit is not None
        self.names: list[str] = choices.logit["names"]
        self.scale: float = choices.logit["scale"]
        self.outputs, own = choices.outputs(), choices.combinations[:, [*map(choices.layout.names.index, self.names)]]
        self.alternatives = np.array(list(dict.fromkeys(map(tuple, own.tolist()))))
        """One a row, with a column for each name."""
        self.choices = [choices.combinations[(own == row).all(axis=1)] for row in self.alternatives]
        """For each alternative, the combinations of all the choices that make it."""
        self._members = np.array([column == value for column in self.alternatives.T for value in dict.fromkeys(column)])

    def __len__(self) -> int:
        return len(self.alternatives)

    def split(self, plan: Floats) -> tuple[Floats, Floats]:
        """The policies by alternative, column and node, and the values by alternative and node."""
        columns = (len(plan) - len(self)) // (len(self) + 1)
        each = plan[:-columns].reshape(len(self), columns + 1, plan.shape[1])
        return each[:, :-1], each[:, -1]

    def joined(self, policies: Floats, values: Floats) -> Floats:
        likeliest = policies[values.argmax(axis=0), :, np.arange(values.shape[1])].T
        each = np.concatenate([np.where(values[:, None] > -np.inf, policies, likeliest), values[:, None]], axis=1)
        return np.vstack([*each, likeliest])

    @np.errstate(invalid="ignore", divide="ignore")
    def log_sum(self, values: Floats) -> Floats:
        best = values.max(axis=0)
        return np.where(
            best > -np.inf, best + self.scale * np.log(np.exp((values - best) / self.scale).sum(axis=0)), best
        )

    def probabilities(self, values: Floats) -> Floats:
        weights = np.exp((values - values.max(axis=0)) / self.scale)
        return weights / weights.sum(axis=0)

    def output_columns(self, values: Floats) -> Floats:
        """The probability of each value of each choice, and then the value given it."""
        given = [self.log_sum(values[members]) for members in self._members]
        return np.vstack([self._members @ self.probabilities(values), *given])

    def matching(self, given: dict[str, Floats]) -> Booleans:
        """By alternative and point, whether it has the values that are given for some of the choices."""
        tests = (
            np.isclose(self.alternatives[:, [self.names.index(name)]], own, 1e-6, 0) for name, own in given.items()
        )
        return np.logical_and.reduce(list(tests))
