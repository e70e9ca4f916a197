"""What the results of `iv` and `peer_iv` offer beyond the coefficient table."""

from collections.abc import Mapping

import pandas as pd

from bayesdebias._errors import InputError
from bayesdebias.results import Result
from bayesdebias.twostage._result import _Simulated


class IVResult(_Simulated):
    """The result of `iv`, whose ``plug_in`` is two-stage least squares.

    ``plot("distribution", terms=None)`` draws the simulated distribution function against its
    normal approximations.
    """

    _kind = "iv"

    def _summary_tables(self) -> Mapping[str, pd.DataFrame]:
        table = self._comparison().rename(columns={"Plug-in": "2SLS"})
        table["First-stage F"] = [
            f"{self._diagnostics['first_stage_f'][t]:.1f}" for t in table.index
        ]
        return {"Before the correction": table}


class PeerIVResult(IVResult):
    """The result of `peer_iv`, whose ``plug_in`` is two-stage least squares."""

    _kind = "peer_iv"

    def multiplier(self) -> Result:
        """Estimate the social multiplier 1 / (1 - α), where α is the peer effect.

        Returns
        -------
        Result
            One term, ``multiplier``, with an interval from the draws of α.

        Raises
        ------
        InputError
            If the interval for α reaches 1, so that the multiplier has no upper limit.
        """
        (term,) = self._extra("generated_terms")
        if self.conf_int()["upper"][term] >= 1:
            raise InputError(
                f"The interval for {term!r} reaches 1, so the multiplier has no upper limit. "
                "Report the peer effect itself."
            )
        # The few draws past 1 stand for an unbounded multiplier, and must stay at the top.
        draws = self._draw_matrix()[:, self._position(term)]
        top = draws[draws < 1].max()
        return self.transform(lambda p: 1 / (1 - min(p[term], top)), name="multiplier")

    def compare(self) -> pd.DataFrame:
        """Set the peer effect beside the estimates from other instruments.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``std_error``, ``lower``, ``upper`` (95%) and ``instruments`` for least
            squares, the classical and optimal instruments, and this fit before and after its
            correction. A choice of instruments that does not identify the effect is left out.
        """
        return self._extra("comparison")
