"""The connection to a broker, the topics on it, and the embedded broker."""
