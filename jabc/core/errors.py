"""The exception and the warning that jabc raises."""


class JabcError(Exception):
    """The base of every error that a user's input can cause."""


class JabcWarning(UserWarning):
    """The run went on, but its result needs care."""
