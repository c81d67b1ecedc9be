"""An unstable stirred-tank reactor."""
