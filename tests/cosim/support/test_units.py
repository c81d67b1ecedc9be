import math

import pytest

from cosim.support.errors import InputError
from cosim.support.units import conversion, si_definition


@pytest.mark.parametrize(
    ("source", "target", "factor"),
    [
        ("rpm", "rad/s", math.pi / 30),
        ("deg", "rad", math.pi / 180),
        ("rad", "1", 1),
        ("Hz", "1/min", 60),
        ("dB", "decibel", 1),
    ],
)
def test_a_plain_factor_is_found(source, target, factor):
    assert conversion(source, target) == pytest.approx((factor, 0))


@pytest.mark.parametrize("units", [("rpm", "Hz"), ("rpm", "1/min"), ("Hz", "rad/s"), ("turn", "1")])
def test_an_angle_at_one_end_only_is_refused(units):
    with pytest.raises(InputError, match="2 pi"):
        conversion(*units)


@pytest.mark.parametrize("units", [("dB", "1"), ("W", "dBm"), ("dB/s", "1/s")])
def test_a_logarithmic_unit_is_refused(units):
    with pytest.raises(InputError, match="logarithmic"):
        conversion(*units)


def test_a_logarithmic_unit_has_no_si_definition():
    assert si_definition("dBm") is None
