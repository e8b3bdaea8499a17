"""Mistakes that the user can mend."""


class UserError(Exception):
    """A wrong file, flag or setting. The message names the cause and the remedy."""
