"""A small C37.118 client for `svpmu listen`: it receives the frames of any PMU, and shows them."""
