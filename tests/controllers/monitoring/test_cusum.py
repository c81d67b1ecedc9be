import numpy as np
import pytest
from cosim_controllers.monitoring.cusum import Cusum
from hypothesis import given
from hypothesis import strategies as st


def healthy(blocks, seed):
    """The square of a process that takes about a window of 12 blocks to forget."""
    return np.convolve(np.random.default_rng(seed).normal(size=blocks + 23), np.ones(24) / np.sqrt(24), "valid") ** 2


def alarms(cusum, scores, threshold):
    total, found = 0.0, []
    for block, score in enumerate(scores.tolist()):
        if (total := cusum.add(total, score, 1 / 12)) > threshold:
            total = 0.0
            found.append(block)
    return found


def test_false_alarms_come_no_more_often_than_asked_and_not_absurdly_less():
    counts = []
    for seed in range(10):
        cusum = Cusum.fit(healthy(12 * 200, seed), 12, reference=3.84)
        counts.append(len(alarms(cusum, healthy(12 * 3000, 100 + seed), cusum.threshold(100))))
    assert 30 / 10 < np.mean(counts) < 30


@given(st.floats(1.5, 1e4), st.floats(1, 1e6))
def test_the_delay_is_the_threshold_over_the_gain(ratio, windows):
    cusum = Cusum(reference=2.0, base=0.1, slope=0.2, rate=0.05)
    expected = 12 * (0.1 + 0.2 * max(np.log(0.05 * windows), 0)) / (np.sqrt(ratio) - 1)
    assert alarms(cusum, np.full(200, 2 * ratio), cusum.threshold(windows))[0] + 0.5 == pytest.approx(
        expected, abs=0.51
    )
