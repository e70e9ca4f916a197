"""The estimators of `iv` and `peer_iv`, as functions of arrays."""
