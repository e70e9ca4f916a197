"""Peer effects: the matrix exponential social network model (Yang, Doğan and Taşpınar 2025)."""

from bayesdebias.network._mes import mes
from bayesdebias.network._result import NetworkResult
from bayesdebias.network._simulate import simulate_mes

__all__ = ["NetworkResult", "mes", "simulate_mes"]
