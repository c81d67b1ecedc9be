"""What a user's class sees and derives from: the `base` classes, their `ports`, `inputs` and `limits`.

A component's state is `plain_data`, by default its `attributes`. `disturbances` has the two simplest components.

It may use `config` and `support`.
"""
