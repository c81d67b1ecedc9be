"""What a user's class sees and derives from: the `base` classes, their `ports`, `inputs` and `limits`.

A component's state is `plain_data`, by default its `attributes`. `disturbances` has the two simplest components.
`solvable` is what the master may ask of an FMU beyond that.

It may use `config` and `support`.
"""
