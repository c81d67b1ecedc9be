"""The step `loop`, and the `bus` that holds every signal.

Before the first step, `wiring` checks that the `members` fit together, and `ordering` sorts them. At each step,
`outputs` checks what they write, and `faults_and_noise` distorts it as the scenario asks.

It may use `components`, `config` and `support`.
"""
