"""The mixed method."""

__all__: list[str] = []
