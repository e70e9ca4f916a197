"""The network method."""

__all__: list[str] = []
