"""The running service: it starts the parts, joins them to the engine, and sheds overload."""
