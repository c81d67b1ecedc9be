"""An FMU as a plant: `adapter` is the component over `instance` (the FMI calls) and `stepping` (the two interfaces)."""
