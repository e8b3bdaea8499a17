"""Where reports go: one file or folder a sink."""
