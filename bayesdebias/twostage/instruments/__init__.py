"""Instrumental variables, whose first stage is a projection: `iv` and `peer_iv`."""
