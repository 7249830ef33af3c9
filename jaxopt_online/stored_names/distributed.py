"""From a stored name to where its class is now."""

MOVED: dict[str, str] = {}
