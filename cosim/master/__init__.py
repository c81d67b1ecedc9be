"""The step `loop`, and the `bus` that holds every signal.

Before the first step, `wiring` checks that the `members` fit together, and `ordering` sorts them. At each step, each
`slot` runs its component, `outputs` checks what that writes, and `faults_and_noise` distorts it as the scenario asks.
`coupled_plants` finds the first states, and solves algebraic loops.

It may use `components`, `config` and `support`.
"""
