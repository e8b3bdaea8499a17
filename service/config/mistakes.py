"""Turns pydantic's validation errors into messages that name the config key and the remedy."""

from difflib import get_close_matches
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

_LONGEST_KEY = 80
_PROBLEMS = {
    "missing": "this key is required",
    "model_type": "this must be a table of keys and values",
    "dict_type": "this must be a table of keys and values",
    "tuple_type": "this must be a list; in TOML, a list of tables has double brackets",
    "path_not_file": "there is no such file",
}


def describe(error: ValidationError, model: type[BaseModel]) -> tuple[str, str]:
    """The first mistake's key and problem. The value is left out, since it may be a secret."""
    found = error.errors(include_url=False, include_input=False)
    # A misspelt key is reported as both unknown and missing. Show the unknown key, the cause.
    first = min(found, key=lambda mistake: mistake["type"] != "extra_forbidden")
    place = first["loc"]
    key = "".join(
        f"[{part + 1}]" if isinstance(part, int) else f".{part[:_LONGEST_KEY]}" for part in place
    )
    if first["type"] == "extra_forbidden":
        known = _keys_at(model, place[:-1])
        close = get_close_matches(str(place[-1])[:_LONGEST_KEY], known, 1)
        remedy = f"did you mean {close[0]}?" if close else f"the keys are {', '.join(known)}"
        problem = f"unknown key; {remedy}"
    else:
        message = first["msg"].removeprefix("Value error, ").replace("Input should", "it should")
        problem = _PROBLEMS.get(first["type"], message)
    return key.lstrip("."), problem


def _keys_at(model: type[BaseModel], place: tuple[int | str, ...]) -> list[str]:
    parts = iter(place)
    for part in parts:
        if isinstance(part, str):
            annotation = model.model_fields[part].annotation
            if get_args(annotation)[:1] == (str,):
                next(parts)  # Skip a dict key, such as a channel name: it is no model field.
            model = _model_in(annotation) or model
    return list(model.model_fields)


def _model_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_model_in, get_args(annotation))), None)
