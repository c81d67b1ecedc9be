"""Model predictive control: `controller` is the component, `problem` what it solves, `sqp` and `ipopt` the solvers."""
