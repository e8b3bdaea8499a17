"""The IEEE C37.118.2 server: the station's frame, and each stream's own."""

from service.sinks.c37118.layout import check_station
from service.sinks.c37118.sink import C37Sink

__all__ = ["C37Sink", "check_station"]
