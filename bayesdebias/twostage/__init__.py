"""The twostage method."""

__all__: list[str] = []
