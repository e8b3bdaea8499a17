"""Simulated waveforms as Sampled Values, for `svpmu synth`, the demo and the other tools."""
