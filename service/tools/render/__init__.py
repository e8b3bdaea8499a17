"""Results for people: tables for the terminal, and HTML pages with plots."""
