"""`svpmu estimators`: lists the estimators and their parameters."""

import json
import logging
import textwrap
from typing import Annotated

import typer

import estimators
from estimators.registry import problems
from service.system.text import printable

log = logging.getLogger(__name__)


def command(as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False) -> None:
    """List the estimators, and when to choose each."""
    methods, left_out = [], problems()
    for name in estimators.names():
        try:
            methods.append(estimators.create(name, estimators.Sampling()))
        except estimators.EstimatorError as error:
            left_out.append(str(error))
    for problem in left_out:
        log.warning("left out: %s", printable(problem))
    if as_json:
        facts = [
            {
                "name": method.name,
                "window_samples": method.window_samples,
                "finds_offset": method.finds_offset,
                "parameters": estimators.parameters(method.name),
                "advice": method.advice,
            }
            for method in methods
        ]
        print(json.dumps(facts, indent=1))
        return
    print(f"{'name':<15}{'window':>6}  when to choose it")
    for method in methods:
        parameters = ", ".join(estimators.parameters(method.name))
        text = printable(method.advice) + (f" Parameters: {parameters}." if parameters else "")
        lead = f"{method.name:<14} {method.window_samples:>6}  "
        print(textwrap.fill(text, 100, initial_indent=lead, subsequent_indent=" " * len(lead)))
    print(
        "\nWindows are in samples, at 80 a cycle, 50 Hz and 50 reports/s."
        "\nGive parameters as NAME:key=value,key=value."
    )
