"""What `svpmu faults` shows: a table for the terminal, and a page with each fault's plots."""
