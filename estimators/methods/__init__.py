"""The phasor estimators, one file a method. `estimators/registry.py` lists them by name."""
