"""What Rumoca would lose is either saved or refused with its line. Most cases stop short of the C compiler."""

import fmpy
import numpy as np
import pytest

import cosim

PARTS = (
    "model C parameter Real k=2, j=3; Real x(start=1); Real y = 100*x + 10*j + k; equation der(x) = 0; end C; "
    "model H C c; parameter Real tau=1; end H; model G replaceable model X=C; X c; end G; "
    "record R Real a=1, b=2; end R; connector Out = output Real; block S parameter Real k=1; Out y=k; end S; "
    "function f input Real u, k=2; output Real y; algorithm y := k*u; end f; package P constant Real c=1; end P;"
)


@pytest.fixture
def translate(write):
    return lambda body, **settings: cosim.equations(
        write("M.mo", f"model M {PARTS}\n{body}\nend M;"), parameters=settings
    )


def initial_y(equations):
    return equations.starts["y"]


REPLACEABLE = (
    "function g input Real u, k=3; output Real y; algorithm y := k*u; end g; "
    "package Q extends P; constant Real d=4; end Q; "
)
CALLS_H = "function w input Real u; output Real y; algorithm y := h(u); end w; "
TWO_K = "K a(redeclare function h=g), b; output Real y = 10*a.y + b.y;"

VALUES = {
    "redeclared function in a function": (
        f"{REPLACEABLE} model K replaceable function h=f; {CALLS_H} Real y = w(1 + time); end K; {TWO_K}",
        32,
    ),
    "redeclared function under another name": (
        f"{REPLACEABLE} model K replaceable function h=f; function w=h; Real y; equation y = w(1); end K; {TWO_K}",
        32,
    ),
    "function redeclared in a package": (
        f"{REPLACEABLE} package U replaceable function h=f; {CALLS_H} end U; package V=U(redeclare function h=g); "
        "output Real y = 10*V.w(1 + time) + U.w(1 + time);",
        32,
    ),
    "constant of a redeclared package in a function": (
        f"{REPLACEABLE} package U extends P; constant Real d=1; end U; "
        "model K replaceable package X=U constrainedby P; constant Real e=X.d; "
        "function w input Real u; output Real y; algorithm y := e*u; end w; Real y = w(1 + time); end K; "
        "K a(redeclare package X=Q), b; output Real y = 10*a.y + b.y;",
        41,
    ),
    "modified record in a function": (
        "function w input Real u; output Real y; protected R r(a=7*u); algorithm y := 10*r.a + r.b; end w; "
        "output Real y = w(1 + time);",
        72,
    ),
    "record defaults in a function": (
        "record T R r[2]; Real v[2]; end T; function w input Real u; output Real y; protected T t; algorithm "
        "t.v[2] := 5; if u > 1 then t.r[1].a := 3; end if; y := 100*t.v[2] + 10*t.r[1].a + t.r[2].b; end w; "
        "output Real y = w(time);",
        512,
    ),
    "dotted": ("H h(c.k=4); output Real y = h.c.y;", 134),
    "dotted attribute": ("C c(x.start=4); output Real y = c.y;", 432),
    "merged": ('H h(c.k=4 "°C", tau=2,\nc(j=5), c.x.start=6, final c.x.fixed=true); output Real y = h.c.y;', 654),
    "value and attribute": ("C c(k=4, k.min=0); output Real y = c.y;", 134),
    "dotted in nested": ("model K H h(c.k=4); end K; K k(h(c.j=5), h.c.x.start=6); output Real y = k.h.c.y;", 654),
    "dotted each": ("H h[2](each c.k=4, c.j={5, 6}, each c.x.start=7); output Real y = h[2].c.y;", 764),
    "dotted extends": ("extends H(c.k=4); output Real y = c.y;", 134),
    "redeclared": ("model D extends C(k=7); end D; G g(redeclare model X=D); output Real y = g.c.y;", 137),
    "short class": ("constant Real q=4; model X=C(k=2*q); X c; output Real y = c.y;", 138),
    "short function": ("function g=f(k=5); output Real y = g(3);", 15),
    "diamond": (
        "model A extends H(c.k=4); end A; model B extends H(c(k = 4)); end B; model D extends A; extends B; end D; "
        "D d; output Real y = d.c.y;",
        134,
    ),
    "record": ("parameter R r(a=4); parameter R s=r, t=R(b=7); output Real y = 10*s.a + t.b;", 47),
    "inner": ("model A outer H h; Real y = h.tau; end A; inner H h(tau=4); A a; output Real y = a.y;", 4),
    "inner and outer in an algorithm": (
        "model K inner outer H h(tau=7); Real y; algorithm y := h.tau; end K; inner H h(tau=4); K k; "
        "output Real y = k.y;",
        4,
    ),
    "inner and outer in a connect": (
        "model K inner outer S s(k=7); Out y; equation connect(s.y, y); end K; inner S s(k=4); K k; "
        "output Real y = k.y;",
        4,
    ),
    "start of a non-state": ("output Real y(start=300); Real U; equation U = 4*y; der(U) = 4;", 300),
    "nonlinear start of a non-state": ("Real U; output Real y(start=3); equation y = exp(U); der(U) = 4;", 3),
    "starts that agree": (
        "parameter Real m=2; output Real y(start=5); Real z(start=10), U; equation U = m*y; z = 2*y; der(U) = 4;",
        5,
    ),
    "a state's own start wins": ("output Real y(start=3); Real U(start=0); equation U = 4*y; der(U) = 4;", 0),
}


@pytest.mark.parametrize("name", VALUES)
def test_has_the_written_value(translate, name):
    body, expected = VALUES[name]
    assert initial_y(translate(body)) == pytest.approx(expected)


REFUSED = [
    ("C has no 'tau'", "\nH h(c(tau=4));"),
    ("no 'strt'", "H h(c.k=4, tau=2,\nc.x.strt=1);"),
    ("nowhere", "H h(c.k=4,\ntau=nowhere,\nc.j=1);"),
    ("event", "H h(c.k=4, tau=2,\nc.j=1); Real z = if time > 1 then 1 else 0;"),
    ("'k' is final", "model K H h(final c.k=4); end K;\nK k(h.c.k=5);"),
    (
        "'5' for 'd.k'",
        "model A extends C(k=4); end A;\nmodel B extends C(k=5); end B; model D extends A; extends B; end D; D d;",
    ),
    (
        "'q' for 'd.k'",
        "package U constant Real q=4; model A extends C(k=q); end A; end U; package V constant Real q=5;\n"
        "model A extends C(k=q); end A; end V; model D extends U.A; extends V.A; end D; D d;",
    ),
    ("'7' for 'g.c.k'", "\nG g(redeclare model X=C(k=7));"),
    ("'5' for 'k.c.k'", "model K\nreplaceable C c constrainedby C(k=5); end K; K k;"),
    ("redeclaration of 'X'", "model K G g; end K;\nK k(g(redeclare model X=C));"),
    ("'k' on a function's base", "function g\nextends f(k=7); input Real v=1; end g; Real y = g(time);"),
    ("on a function's base", "function g=f(u=1); \nfunction h=g(k=7); Real y = h();"),
    ("'c' on a package", "\npackage Q=P(c=4); Real y = Q.c + P.c;"),
    ("has a 'k' too", "parameter Real k=4;\nmodel X=C(k=2*k); X c;"),
    ("'p', which is no constant", "model K parameter Real p=2;\nmodel X=C(k=p); X c; end K; K k(p=5);"),
    (
        "modified constant 'd'",
        "model K constant Real c=2, d=c; function g input Real u; output Real y; algorithm\ny := d*u; end g; "
        "Real y = g(time); end K; K k(c=5);",
    ),
    (
        "has another 'c'",
        "package Q constant Real c=1; model A Real y; equation\ny = c; end A; end Q; "
        "model B extends Q.A; parameter Real c=7; end B; B b;",
    ),
    ("'s' for 't.r.a'", "record Two R r(a=2); end Two; parameter Two s(r.a=5);\nparameter Two t=s;"),
    ("for 'k.r.b'", "model K parameter R r(b=9); end K;\nK k(r=R(a=3));"),
    ("start value of 'z'", "Real U, y(start=3);\nReal z(start=1); equation U = 4*y; z = y; der(U) = 4;"),
    (
        "'w' here, since it uses a redeclared class",
        f"{REPLACEABLE} model K replaceable function h=f; {CALLS_H}\nparameter Real y = w(1); end K; {TWO_K}",
    ),
    (
        "'w' here, since it uses a redeclared class",  # the two functions agree at the default, and only there
        f"{REPLACEABLE} model K replaceable function h=f; {CALLS_H}\nparameter Real a=0, y=w(a); end K; {TWO_K}",
    ),
    (
        "'w' here, since it uses a redeclared class",  # its first use is right with either function
        f"{REPLACEABLE} model K replaceable function h=f; {CALLS_H} parameter Real z=w(0);\nparameter Real y=w(1); "
        f"end K; {TWO_K}",
    ),
    (
        "outer class 'h'",
        f"{REPLACEABLE} model K outer function h=f;\nReal y = h(time); end K; inner function h=g; K k;",
    ),
    ("outer class 'X'", f"{REPLACEABLE} model K outer package X=P;\nReal y = X.c; end K; inner package X=Q; K k;"),
    ("both inner and outer", "model K inner outer C c(k=7);\nReal y = c.y; end K; inner C c; K k;"),
    ("outer variable 'T'", "model K\nouter Real T; Real y = T; end K; inner Real T = time; K k;"),
    ("equation between strings", 'String s; equation\ns = "a";'),
    ("comparison of strings", '\nReal y = if String(1) + "a" == String(2) + "a" then 1 else 2;'),
    (
        "comparison of strings that vary",
        'function w input Real u; output Real y; protected String s; algorithm s := "b"; if u > 1 then s := "a"; '
        'end if;\ny := if s == "a" then 1 else 2; end w; Real y = w(time);',
    ),
    ("several results", "Real a, b; equation\n(a, b) = spatialDistribution(1, 0, time, true, {0, 1}, {0, 0});"),
    ("with several results", "Real a, b; algorithm\n(a, b) := sin(time);"),
    ("'k' has 3 elements but is given 2", "\nparameter Real k[3] = {1, 2};"),
    ("'2*ks' shared out", "parameter Real ks[3] = {1, 2, 3};\nC c[3](k=2*ks);"),
    ("'a[2]' is 3, but its max is 1", "\nparameter Real a[2](each max=1) = {1, 3};"),
]


@pytest.mark.parametrize(("what", "body"), REFUSED, ids=[what for what, _ in REFUSED])
def test_is_refused_by_name_and_line(translate, what, body):
    with pytest.raises(cosim.InputError) as error:
        translate(body)
    assert "M.mo, line 3" in str(error.value)
    assert what in str(error.value)


def test_a_redeclared_function_that_rumoca_gets_right_serves_a_parameter(write):
    text = f"""package L
    function f input Real u; output Real y; algorithm y := 2*u; end f;
    function g input Real u; output Real y; algorithm y := 3*u; end g;
    model K replaceable function h=f; {CALLS_H} parameter Real a=1, p=w(a);
      output Real y(start=10*w(p), fixed=true); equation der(y) = 0; end K;
    model M extends K(redeclare function h=g); end M;
    end L;"""
    assert initial_y(cosim.equations(write("L.mo", text), model="L.M")) == 90


NETWORK = (
    "connector Port Real T; flow Real Q; end Port; "
    "model Source parameter Real q; Port p; equation p.Q = p.T - q; end Source; "
    "model Sink Port p; equation p.Q = p.T; end Sink; Source s[3](q={2, 4, 6}); Sink g[3], off if false; "
    "parameter Integer k[3] = {3, 1, 2}, n=3; output Real y = 100*g[1].p.T + 10*g[2].p.T + g[3].p.T; equation\n"
)


@pytest.mark.parametrize(
    ("equations", "expected"),
    [
        ("connect(s.p, g.p); connect(s[1].p, off.p);", 123),
        ("connect(s[2:n].p, g[1:n - 1].p);", 230),
        (
            "for i in 1:n loop if i < n then connect(s[i + 1].p, g[i].p); else connect(s[1].p, g[i].p); end if; "
            "end for;",
            231,
        ),
    ],
)
def test_connects_the_elements_that_are_named(translate, equations, expected):
    assert initial_y(translate(NETWORK + equations)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("equations", "what"),
    [
        ("for i in 1:n loop connect(s[mod(i, n) + 1].p, g[i].p); end for;", "joins other elements"),
        ("for i in 1:n loop connect(s[k[i]].p, g[i].p); end for;", "joins other elements"),
        ("connect(s[{3, 1}].p, g[{1, 2}].p);", "joins other elements"),
        ("connect(s[end].p, g[1].p);", "joins other elements"),
        ("connect(s[4].p, g[1].p);", "the index 4 in an array of 3"),
        ("connect(s.p, g[1].p);", "one side has 3 elements and the other 1"),
    ],
)
def test_a_connection_that_would_be_made_wrongly_is_refused(translate, equations, what):
    with pytest.raises(cosim.InputError, match=rf"M.mo, line 3: .*'connect\(s.*{what}"):
        translate(NETWORK + equations)


def test_an_unbalanced_model_is_refused_in_plain_words(translate):
    with pytest.raises(cosim.InputError, match=r"M.mo, line 1: M has 1 equation\(s\) for 2 unknown"):
        translate("Real a, b; equation a = b;")


@pytest.mark.parametrize(
    "body",
    [
        "C c if a > 0;",
        "model K parameter Real b=1; C c if b > 0; end K; K k(b=2*a);",
        "S s, t(k=2); Out y; equation if a > 0 then connect(s.y, y); else connect(t.y, y); end if;",
        "input Real u(start=a); output Real y = u;",
        "C c[2](k=fill(a, 2));",
    ],
)
def test_a_parameter_whose_value_is_built_in_is_a_constant(translate, body):
    parameters = translate(f"parameter Real a=1, free=1; {body}").parameters
    assert ("a" in parameters, "free" in parameters) == (False, True)


def test_settings_reach_into_components(translate):
    body = "parameter Integer n=1; H h(c.k=4); output Real y = n*h.c.y;"
    assert initial_y(translate(body, **{"h.c.k": 7, "h.c.j": 5, "n": 2.0})) == 314


@pytest.mark.parametrize(
    ("name", "value", "what"),
    [("area", -3, "its min is 0"), ("area", True, "Give a number"), ("n", 1.5, "whole"), ("v", 1, "array")],
)
def test_a_setting_that_does_not_fit_is_refused(translate, name, value, what):
    with pytest.raises(cosim.InputError, match=f"M.mo, line 2: '{name}'.*{what}"):
        translate("parameter Real area(min=0)=2, v[2]={1, 2}; parameter Integer n=1;", **{name: value})


@pytest.mark.parametrize("name", ["a", "k.a", "k.h.c.k", "k.tau"])
def test_a_protected_parameter_cannot_be_set(translate, name):
    body = "model K parameter Real b=1; protected extends H; parameter Real a=2*b; H h; end K; K k; "
    body += "output Real y = k.b; protected parameter Real a=1;"
    with pytest.raises(cosim.InputError, match=f"M.mo, line .: '{name}' is protected"):
        translate(body, **{name: 3})
    assert initial_y(translate(body, **{"k.b": 3})) == 3


def test_min_and_max_pass_on_a_nan(write):
    model = "model M output Real y = max(0, sqrt(0.25 - time)), z = min(sqrt(0.25 - time), 1); end M;"
    result = fmpy.simulate_fmu(str(cosim.build(write("M.mo", model))), stop_time=1, output_interval=1)
    np.testing.assert_array_equal([result["y"], result["z"]], [[0.5, np.nan]] * 2)
