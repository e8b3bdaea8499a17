"""The `[recorder]` table: which disturbances are kept on disk, and where."""

from pathlib import Path

from service.config.section import Section


class RecorderSettings(Section):
    folder: Path | None = None
