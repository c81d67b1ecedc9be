import pytest

import cosim

DEEP = {
    "brackets": "Real x = " + "(" * 20000 + "time" + ")" * 20000 + ";",
    "calls": "Real x = " + "sin(" * 300 + "time" + ")" * 300 + ";",
    "a chain": "Real x = time" + " + time" * 20000 + ";",
    "else if": "Real x = " + "if time > 1 then 1 else " * 300 + "0;",
    "if equations": "Real x; equation " + "if time > 1 then x = 1; else " * 300 + "x = 0;" + " end if;" * 300,
    "loops": "Real x; equation " + "for i in 1:1 loop " * 300 + "x = 0;" + " end for;" * 300,
    "classes": "model A " * 300 + "end A; " * 300,
    "modifiers": "Real x" + "(a" * 300 + ")" * 300 + ";",
}
LARGE = {
    "'x'": "parameter Integer n = 1000000000; Real x[n];",
    "'y'": "parameter Integer n = 2000, m = integer(n/2) + 1; Real y[n, m];",
    "'a.x'": "model A parameter Integer n = 1; Real x[n]; end A; A a[2000](each n=2000);",
    "zeros": "Real x = sum(zeros(100000, 100000));",
    "identity": "Real x = sum(identity(5000));",
    "range": "Real x = sum(i for i in 1:2000000000);",
    "loop": "Real x; algorithm for i in 1:2000 loop for j in 1:2000 loop x := i; end for; end for;",
}


@pytest.mark.parametrize("name", DEEP)
def test_deep_nesting_is_refused_with_the_limit(write, name):
    with pytest.raises(cosim.InputError, match=r"M.mo, line 2.*COSIM_MAX_NESTING"):
        cosim.equations(write("M.mo", f"model M\n{DEEP[name]}\nend M;"))


@pytest.mark.parametrize("name", LARGE)
def test_a_huge_array_is_refused_with_the_limit(write, name):
    with pytest.raises(cosim.InputError, match=rf"M.mo, line 2.*{name}.*COSIM_MAX_ARRAY_SIZE"):
        cosim.equations(write("M.mo", f"model M\n{LARGE[name]}\nend M;"))


def test_a_size_that_is_set_counts_too(write):
    with pytest.raises(cosim.InputError, match="COSIM_MAX_ARRAY_SIZE"):
        cosim.equations(write("M.mo", "model M parameter Integer n = 1; Real x[n]; end M;"), parameters={"n": 10**9})


def test_what_is_just_within_the_limits_is_translated(write):
    body = "output Real a = " + "(1 + " * 180 + "time" + ")" * 180 + ", b = 1" + " + cos(time)" * 1500 + ";"
    starts = cosim.equations(write("M.mo", f"model M {body} end M;")).starts
    assert starts == {"a": 180, "b": 1501}
