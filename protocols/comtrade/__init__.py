"""COMTRADE fault records (IEEE C37.111) of 1991, 1999 and 2013."""

from protocols.comtrade.config import AnalogChannel, Config
from protocols.comtrade.record import MAX_FILE_BYTES, Record, read_record, split_cff
from protocols.comtrade.rows import MAX_VALUES

__all__ = [
    "MAX_FILE_BYTES",
    "MAX_VALUES",
    "AnalogChannel",
    "Config",
    "Record",
    "read_record",
    "split_cff",
]
