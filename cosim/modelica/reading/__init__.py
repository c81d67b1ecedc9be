"""From source files to a flat model: its variables, equations and functions. `flat` leads the way.

`pruning` keeps the classes that the model can reach, `nesting` rewrites dotted modifiers, and `rumoca_process` has
Rumoca flatten the result. The code that Rumoca would refuse or lose is `withheld`, and read by `code_reader`.

Rumoca drops some modifiers without a word, so the declarations are read a second time: `syntax` parses them, `lookup`
and `instances` say what they mean, and `pitfalls` and `audit` refuse what did not arrive.
`redeclarations` finds the functions that Rumoca would take from the wrong class.
"""
