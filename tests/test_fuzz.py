"""`make fuzz` takes too long for CI, but its targets and seeds must keep working."""

import pytest

from fuzz.targets import TARGETS


@pytest.mark.parametrize("name", TARGETS)
def test_each_target_has_seeds_and_runs_on_them(name):
    seeds = TARGETS[name].seeds()
    assert seeds
    for seed in seeds:
        TARGETS[name].run(seed)
