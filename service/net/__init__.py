"""Sockets and connections: Ethernet, MQTT and TCP. Nothing here knows what a phasor is."""
