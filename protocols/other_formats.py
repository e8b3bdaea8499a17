"""Names the formats that users have and svpmu does not read, and says what to do with each."""

import re

from protocols.text_encoding import wide_encoding

__all__ = ["HEAD_BYTES", "advice_by_content", "advice_by_suffix"]

HEAD_BYTES = 4096
_EXPORT = "export it as COMTRADE or as a waveform CSV"
_SEL_EVENT = "an SEL event report: export it as COMTRADE, for example from SynchroWAVe Event"
_MATLAB = "a MATLAB file: save its time and channels as CSV, with writematrix or writetable"
_WORKBOOK = "a spreadsheet: save the sheet as CSV"
_RESAVE = "a capture in another format than pcap: save it as pcapng from Wireshark"

_BY_CONTENT = {
    rb'\s*"FID"\s*,': _SEL_EVENT,
    rb"MATLAB \d\.\d MAT-file": _MATLAB,
    rb"\x89HDF\r\n": f"an HDF5 file: {_EXPORT}",
    rb"TDSm": f"an NI TDMS file: {_EXPORT}",
    rb"\x93NUMPY": "a NumPy array: save it as CSV, or pass it to svpmu.Waveforms in Python",
    rb"PAR1": f"a Parquet file: {_EXPORT}",
    rb"\xd0\xcf\x11\xe0": "an Office document: if it is a spreadsheet, save the sheet as CSV",
    rb"PK\x03\x04.*(xl/workbook|xl/worksheets|opendocument\.spreadsheet)": _WORKBOOK,
    rb"RIFF....WAVE": f"a WAV file: {_EXPORT}",
    rb"%PDF-": "a PDF document, which holds no samples: ask for the record as COMTRADE",
    rb"\x04\x22\x4d\x18": "compressed with lz4: unpack it first",
    rb"BZh[1-9]1AY": "compressed with bzip2: unpack it first",
    rb"7z\xbc\xaf": "a 7z archive: unpack it first",
    rb"Rar!\x1a": "a RAR archive: unpack it first",
    rb".{257}ustar[\0 ]": "a tar archive: unpack it first",
    rb"snoop\0|GMBU|XCP\0|TRSNIFF": _RESAVE,
}
_BY_SUFFIX = {
    ".cev .eve": _SEL_EVENT,
    ".mat": _MATLAB,
    ".xlsx .xlsm .xls .ods": _WORKBOOK,
    ".pl4": "ATP's plot file: convert it to COMTRADE or CSV, for example with GTPPLOT",
    ".psout .inf .infx": "PSCAD's output or a record's notes: give a COMTRADE record or a CSV",
    ".hdr": "the notes of a COMTRADE record: give its .cfg",
    ".pqd .pqdif": f"a PQDIF file: {_EXPORT}",
    ".wfm .isf .trc .psdata": "an oscilloscope's own format: save the waveform as CSV",
    ".etl": "a Windows trace: convert it with etl2pcapng",
}


def advice_by_content(head: bytes) -> str | None:
    """A message for a file that starts with these bytes, if its format is a known other one."""
    if encoding := wide_encoding(head):
        head = head.decode(encoding, "ignore").encode()
    head = head.removeprefix("\ufeff".encode())
    known = (text for pattern, text in _BY_CONTENT.items() if re.match(pattern, head, re.DOTALL))
    return _message(next(known, None))


def advice_by_suffix(suffix: str) -> str | None:
    known = (text for suffixes, text in _BY_SUFFIX.items() if suffix.lower() in suffixes.split())
    return _message(next(known, None))


def _message(advice: str | None) -> str | None:
    return advice and f"the file is {advice}"
