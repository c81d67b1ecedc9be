"""Each construct is either translated to its analytic solution, or refused with its line."""

import fmpy
import numpy as np
import pytest
from fmpy.validation import validate_fmu
from scipy.linalg import expm

import cosim

T = np.linspace(0, 1, 5)


@pytest.fixture
def simulate(write):
    def run(body, outputs=("y",), **options):
        fmu = str(cosim.build(write("M.mo", f"model M\n{body}\nend M;")))
        assert validate_fmu(fmu) == []
        options = {"relative_tolerance": 1e-9, **options}
        result = fmpy.simulate_fmu(fmu, stop_time=1, output_interval=0.25, output=outputs, **options)
        return np.squeeze([result[name] for name in outputs])

    return run


SOLUTIONS = {
    "implicit derivative": ("output Real y(start=1); equation 0 = 2*der(y) + y;", np.exp(-T / 2)),
    "time": ("output Real y(start=0); equation der(y) = cos(3*time);", np.sin(3 * T) / 3),
    "no state": ("output Real y = 2*time;", 2 * T),
    "unknown on the right": ("Real z; output Real y; equation time = -z/4; z = 2*y + 1;", (-4 * T - 1) / 2),
    "initial equation": ("output Real y; initial equation y = 3; equation der(y) = -y;", 3 * np.exp(-T)),
    "steady start": ("output Real y(start=9); initial equation der(y) = 0; equation der(y) = 2 - y;", 2 + 0 * T),
    "fixed algebraic": (
        "Real x(start=7); output Real y(start=4, fixed=true); equation der(x) = -x; y = 2*x;",
        4 * np.exp(-T),
    ),
    "start from empty": ("output Real y(start=0); equation der(y) = 1 + 0*sqrt(y) + sqrt(y) - sqrt(time);", T),
    "noEvent": ("output Real y = noEvent(if time > 0.6 then 1 elseif time > 0.3 then 2 else 3);", [3, 3, 2, 1, 1]),
    "if equation": (
        "output Real y; equation if noEvent(time > 0.6) then y = 1; else 2*y = 4; end if;",
        [2, 2, 2, 1, 1],
    ),
    "mod and div": ("output Real y = noEvent(mod(-8*time, 3) + 10*div(-8*time, 3));", [0, 1, -8, -20, -19]),
    "enumeration": (
        "type E = enumeration(a, b); parameter E e = E.b; output Real y = if e == E.b then time else 5;",
        T,
    ),
    "array functions": (
        "parameter Real v[3] = {1, 5, 3}; output Real y = max(v)*sum(v[2:end]) + v*ones(3) + product(v .* v)*time;",
        49 + 225 * T,
    ),
    "function": (
        """function f input Real a; input Real k = 2; output Real b; algorithm b := 0;
        for i in 1:3 loop b := b + i*a; end for; if a > 0.6 then b := k; elseif a > 0.3 then b := -b; end if; end f;
        output Real y = f(time) + f(k=10, a=1);""",
        [10, 11.5, 7, 12, 12],
    ),
    "function of an array": (
        """function norm input Real v[:]; output Real n; protected Real s[size(v, 1)];
        algorithm for i in 1:size(v, 1) loop s[i] := v[i]^2; end for; n := sqrt(sum(s)); end norm;
        output Real y = norm({3*time, 4*time});""",
        5 * T,
    ),
    "array of components": (
        """model A parameter Real k; Real x(start=1); equation der(x) = -k*x; end A; A a[5](k={1, 2, 3, 4, 5});
        Real z[5](each start=0); output Real y = z[5]; equation for i in 1:5 loop der(z[i]) = a[i].x; end for;""",
        (1 - np.exp(-5 * T)) / 5,
    ),
    "two-dimensional loop": (
        """Real x[3, 4](each start=1); output Real y = x[3, 4]*x[2, 3];
        equation for i in 1:3, j in 1:4 loop der(x[i, j]) = -x[i, j]*(i - j/2); end for;""",
        np.exp(-1.5 * T),
    ),
    "loop of two equations": (
        """Real a[6](each start=0), b[6](each start=1); output Real y = a[6] + b[5];
        equation for i in 6:-1:1 loop der(a[i]) = i; der(b[i]) = -i*b[i]; end for;""",
        6 * T + np.exp(-5 * T),
    ),
    "connected heat": (
        """connector P Real T; flow Real Q; end P;
        model C P p; parameter Real T0; Real T(start=T0, fixed=true); equation p.T = T; der(T) = p.Q; end C;
        model R P a, b; equation a.Q = a.T - b.T; a.Q + b.Q = 0; end R;
        C c1(T0=2), c2(T0=0); R r; output Real y = c1.T; equation connect(c1.p, r.a); connect(r.b, c2.p);""",
        1 + np.exp(-2 * T),
    ),
    "actualStream": (
        """connector P Real p; flow Real m; stream Real T; end P;
        model S P a; equation a.m = -1; a.T = 5; end S;
        model V P a; Real T(start=0); equation a.p = 1; a.T = T; der(T) = a.m*(actualStream(a.T) - T); end V;
        S s; V v; output Real y = v.T; equation connect(s.a, v.a);""",
        5 * (1 - np.exp(-T)),
    ),
}


@pytest.fixture(scope="module")
def solutions(tmp_path_factory):
    """All as components of one model, which is built once."""
    parts = [
        f"model C{n} {body} end C{n}; C{n} c{n}; output Real y{n} = c{n}.y;"
        for n, (body, _) in enumerate(SOLUTIONS.values())
    ]
    (file := tmp_path_factory.mktemp("solutions") / "M.mo").write_text("\n".join(["model M", *parts, "end M;"]))
    fmu = str(cosim.build(file))
    assert validate_fmu(fmu) == []
    result = fmpy.simulate_fmu(fmu, stop_time=1, output_interval=0.25, relative_tolerance=1e-9)
    return {name: result[f"y{n}"] for n, name in enumerate(SOLUTIONS)}


@pytest.mark.parametrize("name", SOLUTIONS)
def test_matches_the_analytic_solution(solutions, name):
    np.testing.assert_allclose(solutions[name], SOLUTIONS[name][1], atol=2e-6)


@pytest.mark.parametrize("interface", ["CoSimulation", "ModelExchange"])
def test_stiff_linear_system_matches_the_matrix_exponential(simulate, interface):
    a = np.array([[-1e5, 1e5, 0], [1, -2, 3], [0, -4, 0]])
    body = """parameter Real A[3, 3] = [-1e5, 1e5, 0; 1, -2, 3; 0, -4, 0];
    output Real x[3](start={1, 2, 3}); equation der(x) = A*x;"""
    result = simulate(body, ["x[1]", "x[2]", "x[3]"], fmi_type=interface)
    np.testing.assert_allclose(result.T, [expm(a * t) @ [1, 2, 3] for t in T], atol=1e-6)


def test_every_row_of_a_long_loop_is_translated(simulate):
    body = """Real x[8](each start=0); output Real y = x[8];
    equation der(x[1]) = 1; for i in 2:8 loop der(x[i]) = i*x[i - 1]; end for;"""
    np.testing.assert_allclose(simulate(body), T**8, atol=1e-7)


def test_solver_error_follows_its_tolerance(simulate):
    body = "output Real y(start=0.1); equation der(y) = 8*y*(1 - y);"
    exact = 1 / (1 + 9 * np.exp(-8 * T))
    for tolerance in (1e-4, 1e-7, 1e-10):
        assert np.abs(simulate(body, relative_tolerance=tolerance) - exact).max() < 5 * tolerance


def test_a_set_parameter_reaches_all_that_is_computed_from_it(simulate):
    body = """function twice input Real a; output Real b; algorithm b := 2*a; end twice;
    model A parameter Real r; parameter Real x0; Real x(start=x0, fixed=true); equation der(x) = -r*x; end A;
    parameter Real k = 1; final parameter Real j = twice(k); A a(r=j, x0=k + 1); Real z(start=twice(k), fixed=true);
    output Real y = a.x + z + (if k > 2 then 100 else 0); equation der(z) = 0;"""
    np.testing.assert_allclose(simulate(body, start_values={"k": 3}), 4 * np.exp(-6 * T) + 106, atol=1e-6)


@pytest.mark.parametrize(
    "body",
    [
        "parameter Real k = 2; parameter Integer n = integer(k); Real x[n] = fill(time, n); output Real y = sum(x);",
        'parameter Real k = 2; output Real y; equation if k > 1 then y = 1; assert(y > 0, "a"); else y = 2; end if;',
    ],
)
def test_a_parameter_that_shaped_the_equations_cannot_be_set(write, body):
    fmu = cosim.build(write("M.mo", f"model M {body} end M;"))
    variables = {variable.name: variable for variable in fmpy.read_model_description(str(fmu)).modelVariables}
    assert variables["k"].variability == "constant"


REFUSED = {
    "the derivative of the input 'u'": "input Real u; Real y; equation der(y) = x;\ny = u;",
    "the states would have to change": "Real y(start=1), u, v, f; equation der(x) = u; der(y) = v; der(u) = f*x; "
    "der(v) = f*y - 9.81;\nx^2 + y^2 = 1;",
    "none decides b": "Real a, b; equation der(x) = 1; a = 1;\na = 2;",
    "the start value of 'y' contradicts": "Real z(start=0, fixed=true);\nReal y(start=1, fixed=true); "
    "equation der(x) = 1; der(z) = 1; y = z;",
    "reinit of 'y', which is no state": "Real y = 2*x; equation der(x) = 1; when x > 1 then\nreinit(y, 0); end when;",
    "a delay that is no parameter": "equation\nder(x) = delay(x, time, 1);",
    "different numbers of equations": "Real y; equation\nif pre(x) > 1 then der(x) = 1; y = 1; else der(x) = 2; "
    "end if;",
    "fixed=false and no initial equation": "\nparameter Real k(fixed=false); equation der(x) = k;",
    "homotopy in this order": "model A input Real u; end A;\nA a(u=homotopy(simplified=0, actual=1)); "
    "equation der(x) = a.u;",
    "the package Modelica.Fluid": "\nModelica.Fluid.Vessels.OpenTank tank;",
    "the package Modelica.Mechanics.MultiBody": "\ninner Modelica.Mechanics.MultiBody.World world;",
    "external function": 'function f input Real a; output Real b; external "C" b = g(a); end f; equation\n'
    "der(x) = f(x);",
    "parameter 'k', which has no fixed value": "\nparameter Real k; equation der(x) = k;",
    "syntax error": "equation\nder(x) = 1 1;",
    "A has no 'gian' to modify. Did you mean 'gain'": "model A parameter Real gain = 1; end A;\n"
    "model B extends A(gian=2); end B; B b; equation der(x) = b.gain;",
    "gaiin": "model A parameter Real gain = 1; end A;\nA a(gaiin=2); equation der(x) = a.gain;",
    "nowhere": "equation\nder(x) = nowhere;",
    "cosim install-msl": "equation\nder(x) = Modelica.Constants.pi;",
}


@pytest.mark.parametrize("what", REFUSED)
def test_is_refused_by_name_and_line(write, what, no_standard_library):
    with pytest.raises(cosim.InputError) as error:
        cosim.build(write("M.mo", f"model M // Ümläute\noutput Real x(start=0); {REFUSED[what]}\nend M;"))
    assert "M.mo, line 3" in str(error.value)
    assert what in str(error.value)


def test_a_failed_assert_stops_the_run_with_its_text(write, interface):
    text = r"100%s \"full\" */ ??/"
    model = write("M.mo", f'model M output Real x(start=0); equation der(x) = 1; assert(x < 2.5, "{text}"); end M;')
    with pytest.raises(cosim.RunError, match=r"t = 2 s.*100%s .?\"full.?\" \*/ \?\?/"):
        cosim.simulate(model, step=1, duration=5, interface=interface)
