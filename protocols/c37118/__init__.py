"""IEEE C37.118.2-2011 frames: bytes to values and back."""
