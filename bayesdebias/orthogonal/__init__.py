"""The orthogonal method."""

__all__: list[str] = []
