"""The fair baseline: the lowest day and night set points, to 0.1 K, that keep AROMA within its limits.

Of the morning and evening switching times, to 15 minutes, that allow them, it takes the cheapest.
"""

import itertools

from common import run


def cost(day: float, night: float, rise: int, fall: int) -> float | None:
    """Of two days, or None if they break a limit. Times are in minutes."""
    overrides = {"controller.values": [day, night], "controller.times": [60 * rise, 60 * fall]}
    kpis = run("aroma/rule-based", "2d", overrides=overrides).kpis()
    return None if kpis["temperature_violation"].value or kpis["flow_violation"].value else kpis["cost"].value


def main() -> None:
    early, late = 60, 19 * 60
    day = next(tenths / 10 for tenths in itertools.count(700) if cost(tenths / 10, 66, early, late))
    night = next(tenths / 10 for tenths in itertools.count(650) if cost(day, tenths / 10, early, late))
    times = itertools.product(range(early, 7 * 60 + 1, 15), range(18 * 60, late + 1, 15))
    least, rise, fall = min((total, *pair) for pair in times if (total := cost(day, night, *pair)))
    print(f"{day} degC from {rise // 60:02}:{rise % 60:02}, {night} degC from {fall // 60:02}:{fall % 60:02}")
    print(f"Cost a day: {least / 2:.1f}")


if __name__ == "__main__":
    main()
