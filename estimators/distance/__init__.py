"""The mho distance element: six fault loops, a zone, and the decision to trip."""
