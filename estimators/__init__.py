"""Arrays to phasors: one file a method. Knows nothing of frames or the network."""
