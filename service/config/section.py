"""What all tables of the config file have in common."""

from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel, ConfigDict, model_validator


class Section(BaseModel):
    """Unknown keys are errors. Keys match in any letter case, with `-` or `_`."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _fold_keys(cls, table: Any) -> Any:
        return fold_keys(table) if isinstance(table, Mapping) else table


def fold_keys(table: Mapping[Any, Any]) -> dict[str, Any]:
    folded: dict[str, Any] = {}
    for key, value in table.items():
        name = str(key).strip().lower().replace("-", "_")
        if name in folded:
            raise ValueError(f"the key {name!r} is given twice")
        folded[name] = value
    return folded
