"""The command line, in the test's own process: quicker than starting one."""

import csv
import io
import json
from dataclasses import dataclass

import numpy as np

from service.cli.app import run


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    def rows(self, **cells):
        assert self.status == 0, self.err
        return [
            row for row in csv.DictReader(io.StringIO(self.out)) if cells.items() <= row.items()
        ]

    def column(self, name, **cells):
        return np.array([float(row[name] or "nan") for row in self.rows(**cells)])

    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)


def command_line(capsys):
    def svpmu(*arguments):
        status = run([str(argument) for argument in arguments])
        return Outcome(status, *capsys.readouterr())

    return svpmu
