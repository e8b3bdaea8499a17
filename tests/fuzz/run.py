"""Runs one target under atheris, for scripts/fuzz: run.py TARGET FOLDER [libFuzzer flags].

With no arguments it lists the targets.
"""

import random
import sys
import warnings
from contextlib import suppress
from pathlib import Path

import atheris

# Loaded first, so that only our own code is instrumented.
import numpy  # noqa: F401
import pydantic  # noqa: F401
import pytest  # noqa: F401
import scipy.interpolate
import scipy.signal  # noqa: F401

from tests.fuzz.mutate import mutated

with atheris.instrument_imports(include=["protocols", "service"]):
    from tests.fuzz.targets import REFUSALS, TARGETS


def mutate(data, max_size, seed):
    """libFuzzer alone seldom turns a number in text into an extreme one."""
    if seed % 3:
        return atheris.Mutate(data, max_size)
    return mutated(data, random.Random(seed))[:max_size]


def fuzz(name, folder, *flags):
    check, seeds = TARGETS[name]
    corpus = Path(folder, name)
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(seeds):
        (corpus / f"seed-{number}").write_bytes(seed)

    def run(data):
        with suppress(*REFUSALS):
            check(data)

    warnings.simplefilter("error", RuntimeWarning)
    arguments = [sys.argv[0], str(corpus), f"-artifact_prefix={corpus}-", *flags]
    atheris.Setup(arguments, run, custom_mutator=mutate)
    atheris.Fuzz()


if __name__ == "__main__":
    if sys.argv[1:]:
        fuzz(*sys.argv[1:])
    else:
        print(*TARGETS)
