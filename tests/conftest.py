"""Tests that need an optional tool are skipped without it, unless GRIDSOLVE_TEST_ALL says that all must run."""

import os
import shutil
from importlib import metadata
from importlib.util import find_spec

import pytest
from devices import device, emulated, gpu  # noqa: F401

NEEDS = {
    "emulator": (shutil.which("g++") is not None, "needs g++"),
    "nvrtc": (any(metadata.distributions(name="nvidia-cuda-nvrtc-cu12")), "needs nvidia-cuda-nvrtc-cu12"),
    "ipopt": (find_spec("cyipopt") is not None, "needs cyipopt"),
    "pool": ("GRIDSOLVE_TEST_POOL" in os.environ, "needs the pool: run under tools/htcondor-pool"),
}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """When several processes run the tests, a file stays in one, and so do all the tests that share the pool."""
    for item in items:
        item.add_marker(pytest.mark.xdist_group("pool" if item.get_closest_marker("pool") else item.path.stem))


def pytest_runtest_setup(item):
    for mark, (present, reason) in NEEDS.items():
        if item.get_closest_marker(mark) and not present:
            (pytest.fail if "GRIDSOLVE_TEST_ALL" in os.environ else pytest.skip)(reason)
