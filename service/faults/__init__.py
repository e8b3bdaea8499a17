"""Each stream's last fault: noticed in its reports, recorded, and studied when someone looks."""
