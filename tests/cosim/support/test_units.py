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


@pytest.mark.parametrize(
    ("source", "target", "factor"),
    [
        ("EUR/MWh", "ct/kWh", 0.1),
        ("€/kWh", "EUR/MWh", 1000),
        ("$/h", "USD/d", 24),
        ("kNm", "N.m", 1000),
        ("Nm/rad", "N.m/rad", 1),
        ("rev/min", "rad/s", math.pi / 30),
        ("W/m2K", "kW/(m2.K)", 1e-3),
        ("W/mK", "W/(m.K)", 1),
        ("kJ/kgK", "J/(kg.K)", 1000),
        ("Nm3/h", "Nm3/s", 1 / 3600),
        ("kvar", "W", 1000),
        ("kOhm", "Ohm", 1000),
        ("delta_degC", "K", 1),
        ("delta_degF", "degC", 5 / 9),
    ],
)
def test_the_fields_spellings_are_known(source, target, factor):
    assert conversion(source, target) == pytest.approx((factor, 0))


@pytest.mark.parametrize("units", [("EUR/kWh", "USD/kWh"), ("EUR/kWh", "1/kWh"), ("Nm3/h", "m3/h")])
def test_what_has_no_fixed_rate_is_refused(units):
    with pytest.raises(InputError, match="cannot be converted"):
        conversion(*units)
