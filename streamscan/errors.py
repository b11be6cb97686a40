"""Failures that users see as one clear message, never as a traceback."""


class InputError(ValueError):
    """Bad usage, configuration or input. The message names the place and the cause. Exit status 2."""


class RunError(RuntimeError):
    """A failure at run time, such as an unreachable broker or unreadable state. Exit status 1."""


def printable(text: str) -> str:
    """Users' text with control characters spelled out, so that it cannot steer a terminal or forge a line."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
