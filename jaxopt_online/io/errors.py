"""What the readers raise and warn with."""


class FileFormatError(ValueError):
    """A file is damaged, ambiguous, or not what it was given as."""


class DataWarning(UserWarning):
    """A file was read, but part of it was skipped, summed or ignored."""


def quote(token: bytes) -> str:
    """A token as a message shows it: short, and with nothing in it that a terminal would obey."""
    return repr(token[:60].decode(errors="replace") + ("..." if len(token) > 60 else ""))


def refusal(name: str, line: int, token: bytes, cause: str) -> FileFormatError:
    return FileFormatError(f"{name}, line {line}: {quote(token)}: {cause}")
