"""The answer to each reason for which HTCondor holds, evicts or removes a job. The codes are those of its manual."""

from typing import Literal

from gridsolve.submit.htcondor.options import PoolOptions, megabytes

Answer = Literal["leave", "spooling", "stop", "retry", "memory", "disk", "split"]

_ANSWERS: dict[int, Answer] = {
    1: "leave",  # condor_hold
    4: "stop",  # bad credentials
    5: "stop",  # a policy expression is undefined
    6: "stop",  # the executable would not start
    12: "retry",  # output transfer
    13: "retry",  # input transfer
    14: "stop",  # the run directory is out of reach
    15: "leave",  # submitted on hold
    16: "spooling",
    22: "stop",  # the event log cannot be written
    23: "stop",  # no access to the user's account
    32: "split",  # too much input
    33: "split",  # too much output
    46: "split",  # allowed_job_duration
    47: "split",  # allowed_execute_duration
}
_OUT_OF_RESOURCES, _OUT_OF_DISK = 34, 104  # a code, and one of its subcodes
_POLICIES = (3, 21, 26)  # of the job, the machine and the schedd

_SETUP_FAILURES = (1003, 1007, 1020, 1021, 1024)  # in a setup step, the starter, a VM, a container, the scratch folder
START_FAILURES = (6, 7, 8, 9, 10, 13, 14, 23, 35, 43, 44, 45, 48, *_SETUP_FAILURES)
"""From release 24 on, a job that cannot start may be evicted with one of these codes, and tried again for ever."""

FALSE_STARTS = 5
"""Earlier releases give no code, but a job that is sent to machines so often without starting will never start."""

NO_REASON = "its machine dropped it each time, and the site can see why in that machine's StarterLog"

GROWTH_LIMIT = 16
"""A request is doubled until it is this many times what the user asked for."""


def answer(code: int, subcode: int, reason: str) -> Answer:
    if code == _OUT_OF_RESOURCES:
        return "disk" if subcode == _OUT_OF_DISK else "memory"
    if code in _POLICIES:
        # Sites enforce their limits by policies of their own, which only the words tell apart.
        words: dict[str, Answer] = {"memory": "memory", "disk": "disk", "time": "split", "duration": "split"}
        return next((found for word, found in words.items() if word in reason.lower()), "retry")
    return _ANSWERS.get(code, "retry")


def answer_to_removal(reason: str) -> Answer:
    """A site's policy may remove a job where another's would hold it."""
    by_hand = "condor_rm" in reason or "by user" in reason
    return "retry" if by_hand else answer(_POLICIES[-1], 0, reason)


def beyond_limit(options: PoolOptions, resource: str, size: int) -> str:
    """What to tell the user if a request for `size` megabytes would be too large, and otherwise nothing."""
    asked = getattr(options, resource)
    if size <= GROWTH_LIMIT * megabytes(resource, asked):
        return ""
    return f"Even {size // 2}MB was too little. Raise the option `{resource}` from {asked}, then resume."
