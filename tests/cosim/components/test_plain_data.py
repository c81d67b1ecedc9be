"""The stored form of components' states."""

import json

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from cosim.components.plain_data import decode, encode

LEAVES = st.none() | st.booleans() | st.integers() | st.floats() | st.sampled_from(["", "é\n\0"])
LEAVES |= arrays.arrays(arrays.floating_dtypes() | arrays.integer_dtypes(), arrays.array_shapes(min_side=0))
STATES = st.recursive(
    LEAVES | st.floats(width=32).map(np.float32),
    lambda inner: (
        st.lists(inner) | st.tuples(inner, inner) | st.dictionaries(st.sampled_from(["a", "array", "dict"]), inner)
    ),
    max_leaves=8,
)


@given(STATES)
def test_any_plain_state_comes_back_as_it_was(state):
    assert repr(decode(encode(state))) == repr(state)
    json.loads(encode(state).partition(b"\n")[0])
