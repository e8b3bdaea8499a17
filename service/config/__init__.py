"""Settings: one TOML file, then SVPMU_* variables, then flags."""

from service.config.load import load_settings
from service.config.settings import Settings

__all__ = ["Settings", "load_settings"]
