"""Fault records, made into blocks of samples for the engine and for replay."""

from service.files.records.load import LoadedRecord, load_record
from service.files.records.mapping import map_to_9_2le

__all__ = ["LoadedRecord", "load_record", "map_to_9_2le"]
