"""Filters and formulas that several estimators share."""
