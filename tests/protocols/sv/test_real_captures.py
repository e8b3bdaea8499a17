import subprocess

import numpy as np
import pytest

from protocols.capture import read_capture
from protocols.frames import FrameBatch
from protocols.sv import BatchDecoder
from tests.protocols.sv.frames import by_tshark
from tests.support.tools import require


def decode(path):
    warnings = []
    with path.open("rb") as file:
        frames = FrameBatch.join(list(read_capture(file, warnings.append)))
    decoder = BatchDecoder(lambda error, _: pytest.fail(str(error)), warnings.append)
    (samples,) = decoder.decode(frames)
    return samples, [decoder.publishers[n].sv_id for n in samples.publisher], warnings


def test_every_sample_of_every_capture_is_what_tshark_reads(shared_data, tmp_path):
    # tshark believes the wrong Length of one file.
    paths = sorted(set((shared_data / "sv").iterdir()) - {shared_data / "sv/length_4_short.pcap"})
    subprocess.run([require("mergecap"), "-a", "-w", tmp_path / "all", *paths], check=True)
    fields = "sv.svID sv.smpCnt sv.smpSynch sv.meas_value sv.meas_quality frame.time_epoch"
    rows = iter(by_tshark(tmp_path / "all", *fields.split()))
    for path in paths:
        samples, sv_ids, warnings = decode(path)
        columns = zip(*(next(rows) for _ in range(samples.frames)), strict=True)
        names, counts, synchs, values, qualities, times = (
            [value for cell in column for value in cell] for column in columns
        )
        assert (sv_ids, warnings) == (names, [])
        assert samples.smp_cnt.tolist() == list(map(int, counts))
        assert samples.smp_synch.tolist() == list(map(int, synchs))
        assert samples.pairs[..., 0].ravel().tolist() == list(map(int, values))
        assert samples.pairs[..., 1].ravel().tolist() == [int(word, 16) for word in qualities]
        times_ns = [int(time.replace(".", "")) for time in times]
        assert samples.arrival_ns[samples.asdu == 0].tolist() == times_ns
    assert next(rows, None) is None


def test_a_wrong_length_field_gives_all_samples_and_one_warning(shared_data):
    samples, _, (warning,) = decode(shared_data / "sv/length_4_short.pcap")
    assert np.array_equal(samples.smp_cnt, range(2162, 2172))
    assert "Length is off by -4" in warning
