"""`svpmu comply`: the class P and M tests, run through the engine."""
