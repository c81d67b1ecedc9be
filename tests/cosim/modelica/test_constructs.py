"""Each construct against its analytic solution: by both solvers, in plain FMPy, and by OpenModelica.

The constructs of a group are components of one model, which is built once.
"""

import functools

import fmpy
import numpy as np
import pytest
from fmpy.validation import validate_fmu
from scipy.special import lambertw

import cosim

T = np.linspace(0, 1, 11)


def bouncing(t):
    """From a height of 1, with g = 20 and a restitution of 0.6."""
    start, speed = -np.sqrt(0.1), 20 * np.sqrt(0.1)
    while t > start + speed / 10:
        start, speed = start + speed / 10, 0.6 * speed
    return speed * (t - start) - 10 * (t - start) ** 2


def delayed_feedback(t):
    """Of der(y) = -2*y(t - 0.35) from y = 1, by the method of steps."""
    terms = [(-2) ** k * np.maximum(t - (k - 1) * 0.35, 0) ** k / np.prod(range(1, k + 1)) for k in range(1, 5)]
    return 1 + sum(terms)


EVENTS = {
    "if on time": (
        "Real y(start=0, fixed=true); equation der(y) = if time < 0.35 then 1 else -2;",
        np.minimum(T, 1.05 - 2 * T),
    ),
    "if on a state": (
        "Real y(start=1, fixed=true); equation der(y) = if y > 0.5 then -2*y else -3;",
        np.where(np.log(2) / 2 > T, np.exp(-2 * T), 0.5 - 3 * (T - np.log(2) / 2)),
    ),
    "if equation": (
        "Real y, z; equation if time > 0.45 then y = 1; z = 2*y; else z = time; 2*y = z; end if;",
        np.where(T > 0.45, 1, T / 2),
    ),
    "reinit": (
        """Real y(start=1, fixed=true), v(start=0, fixed=true);
        equation der(y) = v; der(v) = -20; when y < 0 then reinit(v, -0.6*pre(v)); end when;""",
        [bouncing(t) for t in T],
    ),
    "hysteresis": (
        """Real y(start=0, fixed=true); Boolean on(start=true, fixed=true);
        equation on = y < 0.1 or pre(on) and y < 0.26; der(y) = if on then 1 else -1;""",
        np.interp(T, [0, *(0.26 + 0.16 * np.arange(6))], [0, *[0.26, 0.1] * 3]),
    ),
    "sample": (
        """discrete Real y(start=0, fixed=true); Real x(start=0, fixed=true);
        equation der(x) = 1; when sample(0.05, 0.3) then y = pre(y) + x; end when;""",
        [sum(tick for tick in (0.05, 0.35, 0.65, 0.95) if tick < t) for t in T],
    ),
    "elsewhen": (
        """Real y(start=5, fixed=true);
        equation when time > 0.65 then y = 1;
        elsewhen {time > 0.25, time > 0.65, time > 0.85} then y = pre(y) + 2; end when;""",
        [5, 5, 5, 7, 7, 7, 7, 1, 1, 3, 3],
    ),
    "edge and change": (
        """Boolean b = sin(20*time + 0.1) > 0; Integer n(start=0, fixed=true), m(start=0, fixed=true);
        Real y = 10*n + m;
        equation when edge(b) then n = pre(n) + 1; end when; when change(b) then m = pre(m) + 1; end when;""",
        10 * np.floor((20 * T + 0.1) / (2 * np.pi)) + np.floor((20 * T + 0.1) / np.pi),
    ),
    "floor and mod": (
        "Real x(start=0.01, fixed=true); Real y = floor(3*x) + mod(time + 0.01, 0.25) + div(-4*x, 1); "
        "equation der(x) = 1;",
        np.floor(3 * T + 0.03) + np.mod(T + 0.01, 0.25) + np.trunc(-4 * T - 0.04),
    ),
    "when initial": (
        "discrete Real y; equation when {initial(), time > 0.55} then y = 3 + time; end when;",
        np.where(T > 0.55, 3.55, 3),
    ),
    "when in a loop": (
        """Real d[2](each start=0, each fixed=true); Real y = d[1] + 10*d[2];
        equation for i in 1:2 loop when time > 0.33*i then d[i] = time; end when; end for;""",
        0.33 * (T > 0.33) + 6.6 * (T > 0.66),
    ),
    "sampled algorithm": (
        """Real y(start=0, fixed=true), I(start=0, fixed=true);
        algorithm when sample(0.05, 0.2) then I := I + 1; y := 2*I; if y > 7 then y := 7; end if; end when;""",
        [0, 2, 2, 4, 4, 6, 6, 7, 7, 7, 7],
    ),
    "state machine": (
        """type Mode = enumeration(idle, heat, cool); Mode mode(start=Mode.idle, fixed=true);
        parameter Real rate[Mode] = {0, 2, -1};
        Real y(start=0, fixed=true); equation der(y) = rate[mode];
        when time > 0.15 then mode = Mode.heat; elsewhen y > 0.6 then mode = Mode.cool; end when;""",
        np.interp(T, [0.15, 0.45, 1], [0, 0.6, 0.05]),
    ),
    "ideal diode": (
        """Real s, v, y; Boolean off(start=true); equation off = s < 0; v = if off then s else 0;
        y = if off then 0 else s;
        sin(10*time + 0.1) = v + 2*y;""",
        np.maximum(np.sin(10 * T + 0.1), 0) / 2,
    ),
    "delay": (
        "Real x(start=1, fixed=true); Real y = delay(x, 0.25); equation der(x) = -x;",
        np.exp(-np.maximum(T - 0.25, 0)),
    ),
    "delayed jump": (
        "Real u = if time > 0.12 then 1 else 0; Real y(start=0, fixed=true); equation der(y) = delay(u, 0.33);",
        np.maximum(T - 0.45, 0),
    ),
    "delayed feedback": ("Real y(start=1, fixed=true); equation der(y) = -2*delay(y, 0.35);", delayed_feedback(T)),
}

IMPLICIT = {
    "linear loop": ("Real y, z; equation y + z = time; y - 2*z = 1;", (2 * T + 1) / 3),
    "dense linear loop": (
        """parameter Real A[5, 5] = identity(5) + ones(5, 5); Real x[5]; Real y = x[5];
        equation (1 + time)*A*x = linspace(1, 5, 5);""",
        2.5 / (1 + T),
    ),
    "nonlinear equation": ("Real y(start=1); equation y*exp(y) = 1 + time;", lambertw(1 + T).real),
    "the start picks the root": ("Real y(start=-3); equation y^2 = 1 + time;", -np.sqrt(1 + T)),
    "state through a loop": (
        "Real y(start=0, fixed=true), z; equation der(y) = 3*z^2 + 1; z^3 + z = y;",
        T**3 + T,
    ),
    "two capacitors": (
        "Real y(start=1, fixed=true), v, i; equation der(y) = i; 3*der(v) = -i - 2*v; v = y;",
        np.exp(-T / 2),
    ),
    "gear": (
        """Real y(start=0, fixed=true), w(start=0, fixed=true), q, u, t;
        equation der(y) = w; der(w) = 1 - t; der(q) = u; 4*der(u) = 2*t; y = 2*q;""",
        T**2 / 4,
    ),
    "prescribed motion": ("Real s, v, y; equation s = sin(2*time); v = der(s); y = der(v);", -4 * np.sin(2 * T)),
    "energy and temperature": (
        "Real m(start=1, fixed=true), U, y(start=2, fixed=true); equation U = m*y; der(m) = 1; der(U) = 5;",
        (2 + 5 * T) / (1 + T),
    ),
    "der of an expression": (
        "Real y(start=1, fixed=true), b(start=0, fixed=true); equation der(b) = 1; der(y - b) = -2*y;",
        0.5 + 0.5 * np.exp(-2 * T),
    ),
    "steady start of two": (
        "Real x, y; initial equation der(x) = 0; der(y) = 0; equation der(x) = 1 - 2*x + y; der(y) = x - y;",
        1 + 0 * T,
    ),
    "nonlinear steady start": (
        "Real y(start=3); initial equation der(y) = 0; equation der(y) = 2 - sqrt(y);",
        4 + 0 * T,
    ),
    "parameter from the start": (
        "parameter Real k(fixed=false, start=1); Real y(start=2, fixed=true); initial equation der(y) = -6; "
        "equation der(y) = -k*y;",
        2 * np.exp(-3 * T),
    ),
    "initial algorithm": (
        """parameter Real a(fixed=false); parameter Integer n(fixed=false); Real y = a*time + n;
        initial algorithm a := 0; for i in 1:3 loop a := a + i; end for; n := integer(a/4);""",
        6 * T + 1,
    ),
    "a capacity of zero": ("parameter Real C = 0 annotation(Evaluate=true); Real y; equation C*der(y) = time - y;", T),
    "mixing that starts with no flow": (
        """Real y(start=0, fixed=true), mixed, inflow, outflow;
        equation inflow = semiLinear(time, 4, mixed); outflow = semiLinear(-time, 7, mixed);
        inflow + outflow = 0; der(y) = -outflow;""",
        2 * T**2,
    ),
    "named arguments": (
        """Real x(start=1, fixed=true); Real y = x + semiLinear(x=1, negativeSlope=3, positiveSlope=2);
        equation der(x) = homotopy(simplified=0, actual=-x);""",
        np.exp(-T) + 2,
    ),
    "algorithm": (
        "Real y, u; algorithm u := 0; for i in {1, 3} loop u := u + i*time; end for; y := u; u := 0; y := y + u + 1;",
        4 * T + 1,
    ),
    "while, break and return": (
        """function halve input Real a; output Real b; output Real n; algorithm b := a; n := 0;
        if a < 0.5 then b := -1; return; end if; while true loop if b < 1 then break; end if; b := b/2;
        n := n + 1; end while;
        end halve; Real b, n; Real y = b + n; equation (b, n) = halve(9*time + 0.1);""",
        [-1 if a < 0.5 else sum(np.frexp(a)) for a in 9 * T + 0.1],
    ),
    "recursion": (
        """function power input Real x; input Integer n; output Real p;
        algorithm p := if n == 0 then 1 else x*power(x, n - 1);
        end power; Real y = power(time, 3);""",
        T**3,
    ),
    "records": (
        """record Pair Real a, b; end Pair; function swap input Pair p; output Pair q; algorithm q.a := p.b;
        q.b := 2*p.a; end swap;
        Pair p, q; Real y = q.a + q.b; equation p = Pair(time, 1); q = swap(p);""",
        1 + 2 * T,
    ),
    "long sum": ("Real x[400] = fill(time, 400); Real y = sum(x)/400 + sum(i*time for i in 1:3);", 7 * T),
    "type with a start": (
        'type Warm = Real(unit="K", start=288.15); parameter Warm a = 2; Warm y(start=3, fixed=true); '
        "equation der(y) = a - y;",
        2 + np.exp(-T),
    ),
}

GROUPS = {"Events": EVENTS, "Implicit": IMPLICIT}
CASES = [(group, name) for group, constructs in GROUPS.items() for name in constructs]


def source(group):
    parts = [
        f"model C{n} {body} end C{n}; C{n} c{n}; output Real y{n} = c{n}.y;"
        for n, (body, _) in enumerate(GROUPS[group].values())
    ]
    return "\n".join([f"model {group}", *parts, f"end {group};"])


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("constructs")

    @functools.cache
    def run(group, driver):
        (file := folder / f"{group}.mo").write_text(source(group), encoding="utf-8")
        fmu = cosim.build(file, compiler="openmodelica" if driver == "openmodelica" else "builtin")
        if driver.startswith(("CoSimulation", "ModelExchange")):
            assert validate_fmu(str(fmu)) == []
            options = {"output_interval": 0.01, "relative_tolerance": 1e-8, "record_events": False}
            table = fmpy.simulate_fmu(str(fmu), stop_time=1, fmi_type=driver, **options)
            return {name: np.interp(T, table["time"], table[name]) for name in table.dtype.names}
        interface = "cs" if driver == "cs" else "me"
        output = folder / f"{group}-{driver}.h5"
        with pytest.MonkeyPatch.context() as patch:
            if driver == "me without CVODE":
                patch.setattr("cosim.fmu.exchange.has_cvode", lambda: False)
            return cosim.simulate(fmu, step=0.1, duration=1, interface=interface, output=output)

    return lambda group, name, driver: run(group, driver)[f"y{list(GROUPS[group]).index(name)}"]


@pytest.mark.parametrize("driver", ["cs", "me", "me without CVODE", "CoSimulation", "ModelExchange"])
@pytest.mark.parametrize(("group", "name"), CASES)
def test_matches_the_analytic_solution(results, group, name, driver):
    np.testing.assert_allclose(results(group, name, driver), GROUPS[group][name][1], atol=5e-5)


@pytest.mark.openmodelica
@pytest.mark.filterwarnings("ignore:.*with remarks")
@pytest.mark.parametrize(("group", "name"), CASES)
def test_openmodelica_agrees(results, group, name):
    np.testing.assert_allclose(results(group, name, "cs"), results(group, name, "openmodelica"), atol=1e-3)
