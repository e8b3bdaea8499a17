"""`svpmu compare`: estimators side by side, on scenarios or on the user's files."""
