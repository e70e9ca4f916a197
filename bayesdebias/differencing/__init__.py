"""The differencing method."""

__all__: list[str] = []
