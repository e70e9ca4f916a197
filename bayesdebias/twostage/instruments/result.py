"""What the results of `iv` and `peer_iv` offer beyond the coefficient table."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayesdebias._errors import InputError
from bayesdebias.results import InvertedTest, Result, Simulator
from bayesdebias.twostage._result import _Simulated

_REFINEMENT = 16


class IVResult(_Simulated):
    """The result of `iv`, whose ``plug_in`` is two-stage least squares.

    ``plot("distribution", terms=None)`` draws the simulated distribution function against its
    normal approximations.
    """

    _kind = "iv"

    def _simulator(self) -> Simulator:
        return self._require_live("check()")()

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
            One term, ``multiplier``, whose interval is that of α, transformed.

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
        if term in self._tests:
            return self._multiplier_by_test(term)
        # The few draws past 1 stand for an unbounded multiplier, and must stay at the top.
        draws = self._draw_matrix()[:, self._position(term)]
        top = draws[draws < 1].max()
        return self.transform(lambda p: 1 / (1 - min(p[term], top)), name="multiplier")

    def _multiplier_by_test(self, term: str) -> Result:
        """Carry the test of α over; the multiplier of any α below 1 is positive."""
        test = self._tests[term]
        j = self._position(term)
        estimate = 1 / (1 - self._params[j])
        error = estimate**2 * np.sqrt(self._cov[j, j])
        # The table is refined, since lines between its points do not stay lines.
        steps = np.arange((len(test.values) - 1) * _REFINEMENT + 1) / _REFINEMENT
        alpha = np.interp(steps, np.arange(len(test.values)), test.values)
        alpha = alpha[alpha < 1]
        statistics = np.interp(alpha, test.values, test.statistics)
        carried = InvertedTest(1 / (1 - alpha), statistics, estimate, error, (0.0, np.inf))
        return self._derived(
            "social multiplier",
            ["multiplier"],
            np.array([estimate]),
            np.array([[error**2]]),
            diagnostics={"method": "test"},
            tests={"multiplier": carried},
        )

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
