"""Two-phase, outcome-dependent samples: Che (2020), chapters 3 and 4."""
