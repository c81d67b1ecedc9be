import pytest

from cosim import Limit


def test_a_rate_converts_as_a_difference_and_scales_with_the_step():
    limit = Limit(signals="T", unit="degF", rate=9, per="1min").to("degC")
    assert limit.largest_change(30) == pytest.approx(2.5)
    assert Limit(signals="T", unit="K", rate=2).largest_change(30) == 2


@pytest.mark.parametrize("keys", [{}, {"max": 1, "per": 1}, {"rate": 1, "per": 0}, {"rate": -1}])
def test_a_limit_that_says_nothing_usable_is_refused(keys):
    with pytest.raises(ValueError, match="rate"):
        Limit(signals="T", unit="K", **keys)
