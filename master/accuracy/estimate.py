"""The arithmetic of the estimated error, from what the probes found.

Residuals can be tiny while a policy is far off, so the estimate is the difference between two solutions. An automatic
solve keeps the finer of its last two. On a grid that the user gave, the finer one is only a reference. Where that
would cost too much, the estimate comes from one more application of the operator at the sample.

An array of errors has a row for each point of the sample, and a column for each policy.
"""

from dataclasses import replace

import numpy as np

from gridsolve.arrays import Floats
from gridsolve.master.accuracy.plans import Plans
from gridsolve.master.accuracy.probes import Findings, Wanted, omits_interactions
from gridsolve.master.accuracy.review import Review
from gridsolve.master.accuracy.sample import Sample, largest, relative
from gridsolve.master.accuracy.verdict import CAUSES, Verdict
from gridsolve.master.attempt import Attempt

_FINER_ERROR = 0.5, 4.0
"""The least and the most that the finer solution's error is taken to be, over its difference from the coarser."""

_LOCAL_FALL = 0.25, 1.0
"""The range of the factors by which one step to a finer basis is taken to lower the error."""

_TRIMMED = 50
"""The mean of an effect leaves out one point in so many at each end."""

_NO_INDICATOR = 1e-12


class Estimator:
    def __init__(self, plans: Plans) -> None:
        self._plans, self._operator, self._problem = plans, plans.operator, plans.problem

    def by_comparison(
        self, review: Review, attempt: Attempt, sample: Sample, wanted: Wanted, found: Findings
    ) -> tuple[Verdict, float | None]:
        """The verdict, and the difference from the review's answer over the last one, if there was one on this basis.

        With no answer yet, the verdict leaves out the grid's error. It sets the review's `added` and `difference`.
        """
        answer, effects = review.answer, _accumulated(found, attempt)
        is_reference = answer is not None and not self._plans.refines
        if not is_reference:
            distance = np.full_like(found.policies, attempt.distance or 0.0)
            review.added = sum((effects[name] for name in ("quadrature", "starts") if name in effects), distance)
            effects["iteration"] = distance
        assert review.added is not None
        jumps = self._operator.may_jump(attempt)
        parts = {name: float(largest(own, jumps).max()) for name, own in effects.items() if name in CAUSES}
        parts = (review.verdict.parts if review.verdict and is_reference else {}) | parts
        errors, fall = review.added, None
        if answer is not None:
            left, fall = self._left_of_difference(review, answer, attempt, found.policies)
            errors = errors + left
            if omits_interactions(attempt.discretisation):
                probe = "interactions" if "interactions" in effects else "solved"
                errors = np.maximum(errors, effects[probe])
                # The limit is to blame if even one step shows far more than the finer grid has changed.
                is_to_blame = largest(found.effects[probe], jumps).max() > 2 * largest(left, jumps).max()
                parts["interactions"] = float(largest(effects[probe], jumps).max() * is_to_blame)
            if "extrapolation" in found.effects:
                explained = self._by_extrapolation(review, answer, attempt.gain * found.effects["extrapolation"], left)
                parts["extrapolation"] = float(largest(explained, jumps).max())
        # Where two solutions may agree although both are wrong, one more step gives a floor.
        if wanted.residual and "solved" in effects:
            errors = np.maximum(errors, effects["solved"])
        if "leaves" in effects:
            errors = np.maximum(errors, np.abs(found.effects["leaves"]))
        is_widened = not is_reference and self._plans.is_widened(attempt)
        return self._verdict(sample, errors, parts, jumps, found, is_widened), fall

    def locally(self, review: Review, attempt: Attempt, sample: Sample, found: Findings) -> Verdict:
        """The review's verdict with the grid's error added, where there is no second solution to show that."""
        effects, jumps = _accumulated(found, attempt), self._operator.may_jump(attempt)
        assert review.added is not None and review.verdict is not None
        if "1 coarser" in effects:  # The error is taken to fall with the last step as it did with the one before.
            one, two = (np.abs(found.effects[f"{n} coarser"]) for n in (1, 2))
            ratio = np.clip(largest(one, jumps) / (largest(two, jumps) + 1e-300), *_LOCAL_FALL)
            errors = np.maximum(one * ratio, two * ratio**2)
        elif "solved" in effects:
            errors = effects["solved"]
        else:
            errors = self._from_rougher(attempt, sample, found.policies)
        beyond = effects.get("extrapolation", 0 * errors)
        parts = review.verdict.parts | {"extrapolation": float(largest(beyond, jumps).max())}
        errors = np.maximum(errors, effects.get("interactions", 0.0))
        return self._verdict(sample, review.added + np.maximum(errors, beyond), parts, jumps, found)

    def advice(self, found: Findings, is_widened: bool) -> str:
        """About the face of the box that next states pass most, or nothing if they pass none."""
        function = "value function" if self._problem.kind == "bellman" else "policy"
        return found.exits().advice(self._problem.space(1), function, is_widened)

    def _from_rougher(self, attempt: Attempt, sample: Sample, policies: Floats) -> Floats:
        """The errors that `Operator.rougher` implies."""
        operator, errors = self._operator, np.zeros(policies.shape)
        for each in zip(*(operator.rougher(attempt, t) for t in sample.periods), strict=True):
            pairs = zip(sample.periods, each, strict=True)
            tables = [operator.interpolated(own, t, *sample.flat(t), None) for t, (own, _) in pairs]
            difference = relative(operator.judged(np.concatenate(tables)), policies)
            errors = np.maximum(errors, each[0][1] * np.abs(difference))
        return errors

    def _left_of_difference(
        self, review: Review, before: Attempt, now: Attempt, policies: Floats
    ) -> tuple[Floats, float | None]:
        """The errors that two solutions' difference implies, and its size over the last one on the same basis."""
        assert review.policies is not None
        difference = np.abs(relative(review.policies, policies))
        size, last = float(largest(difference, self._operator.may_jump(now)).max()), review.difference
        same = before.discretisation.grid.approximation == now.discretisation.grid.approximation
        fall, review.difference = size / last if last and same else None, size if same else None
        if not self._plans.refines and now.discretisation.grid.level < before.discretisation.grid.level:
            return difference, fall  # A coarser reference has twice the error.
        share = _share_left(before, now, fall) if self._plans.refines else self._operator.coarser_error
        return share * difference, fall

    def _by_extrapolation(self, review: Review, before: Attempt, effect: Floats, errors: Floats) -> Floats:
        """As much of the errors as its effect could add up to."""
        if self._plans.is_widened(before) and review.verdict and review.verdict.cause == "extrapolation":
            return errors  # After a second widening, the effect may take many steps to reach the sample.
        return np.minimum(np.abs(effect), errors)

    def _verdict(
        self,
        sample: Sample,
        errors: Floats,
        parts: dict[str, float],
        jumps: bool,
        found: Findings,
        is_widened: bool = False,
    ) -> Verdict:
        verdict = Verdict.of(sample, self._operator.judged_names, errors, parts, jumps)
        if found.runaway:
            return replace(verdict, estimate=1.0, cause="runaway", parts={"runaway": 1.0}, advice=found.runaway)
        if verdict.cause != "extrapolation":
            return verdict
        return replace(verdict, advice=self.advice(found, is_widened and verdict.estimate <= self._plans.target))


def _accumulated(found: Findings, attempt: Attempt) -> dict[str, Floats]:
    """The size of each probe's effect over all steps. That of more starts counts once."""
    return {
        name: np.abs(effect) if name == "starts" else _magnified(effect, attempt.gain)
        for name, effect in found.effects.items()
    }


def _magnified(effect: Floats, gain: float) -> Floats:
    """An error that is made in each step adds up, to the extent that it has one sign."""
    left_out = len(effect) // _TRIMMED
    trimmed = np.sort(effect, axis=0)[left_out : len(effect) - left_out]
    return np.abs(effect) + (gain - 1) * np.abs(trimmed.mean(axis=0))


def _share_left(before: Attempt, now: Attempt, fall: float | None) -> float:
    """If the error falls by the factor r from one solution to the next, r / (1 - r) of their difference is left."""
    is_finer = now.discretisation.grid.threshold != before.discretisation.grid.threshold
    ratio = now.indicator / before.indicator if is_finer and before.indicator > _NO_INDICATOR else fall or 0.0
    return float(np.clip(ratio / max(1 - ratio, 1e-9), *_FINER_ERROR))
