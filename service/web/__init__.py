"""HTTP: health, metrics, the streams, and the dashboard."""
