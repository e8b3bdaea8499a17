"""All of an engine's stream groups, within one limit on their memory."""

from collections.abc import Callable, Iterator

from service.engine.phasors.group import StreamGroup
from service.engine.phasors.pipeline import EstimationSpec
from service.engine.streams.channels import UnusableStreamError
from service.model import Reports

MAX_BUFFER_BYTES = 1 << 30


class StreamGroups:
    def __init__(self, reorder_ms: float, reject: Callable[[str, int], None]) -> None:
        self._reorder_ms, self._reject = reorder_ms, reject
        self._by_estimation: dict[EstimationSpec, StreamGroup] = {}
        self._output: list[Reports] = []
        self._shed_by_gone_groups = 0

    def __iter__(self) -> Iterator[StreamGroup]:
        return iter(self._by_estimation.values())

    @property
    def shed(self) -> int:
        """Reports that were due, but too late to be worth making."""
        return self._shed_by_gone_groups + sum(group.delay.shed for group in self)

    def with_room_for(self, estimation: EstimationSpec) -> StreamGroup:
        """The group for one more stream. A new group counts as ours only after `keep`."""
        group = self._by_estimation.get(estimation) or StreamGroup(
            estimation, self._reorder_ms, self._output, self._reject
        )
        used = sum(other.slot_bytes * len(other.streams) for other in self)
        if used + group.slot_bytes > MAX_BUFFER_BYTES:
            raise UnusableStreamError(
                f"the streams' samples would pass {MAX_BUFFER_BYTES >> 20} MB: use shards"
            )
        return group

    def keep(self, group: StreamGroup) -> None:
        self._by_estimation[group.estimation] = group

    def free(self, group: StreamGroup, slot: int) -> None:
        """Frees a stream's slot, and the whole group if that was its last stream."""
        group.remove(slot)
        if not group.streams:
            self._shed_by_gone_groups += self._by_estimation.pop(group.estimation).delay.shed

    def take_reports(self) -> list[Reports]:
        """All that the groups have made since the last call."""
        reports = self._output.copy()
        self._output.clear()
        return reports
