"""Commands for testing and study. A PMU in service needs none of them."""
