"""Latency and loss under load, measured from outside the service.

The generator and each subscriber are processes of their own, so that none stalls another.
"""
