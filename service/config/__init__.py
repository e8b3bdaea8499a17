"""Settings: one TOML file, then SVPMU_* variables, then flags."""
