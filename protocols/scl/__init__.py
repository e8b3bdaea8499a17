"""The Sampled Values streams that an SCL file (.scd, .icd, .cid, .iid) describes."""

from protocols.scl.channels import SclChannel
from protocols.scl.document import MAX_SCL_BYTES, looks_like_scl
from protocols.scl.streams import SclStream, read_scl

__all__ = ["MAX_SCL_BYTES", "SclChannel", "SclStream", "looks_like_scl", "read_scl"]
