"""The study that sets check() beside the truth."""

import numpy as np
import pandas as pd
import pytest

from models import _checks_page, checks


def test_the_manual_shows_the_stored_rows():
    assert (checks.ROWS.parent / "checks.md").read_text("utf-8") == _checks_page.page(checks.ROWS)


def test_totals_pool_to_the_figures_of_all_refits():
    rng = np.random.default_rng(0)
    errors = rng.normal(rng.normal(size=(50, 1)), size=(50, 4))
    covered = (abs(errors) < 2).sum(axis=1)
    totals = {"fits": 4, "error": errors.sum(axis=1), "square": (errors**2).sum(axis=1)}
    totals |= {"std_error": 4 * 0.5, "covered": covered, "plug_in_covered": 0}
    row = checks.summarize(pd.DataFrame(totals))
    assert row["spread_ratio"] == pytest.approx(errors.std() / 0.5)
    assert row["coverage"] == pytest.approx(covered.sum() / 200)
    assert row["coverage_mc"] == pytest.approx((covered / 4).std() / 50**0.5, rel=0.1)


def test_the_command_prints_a_row(capsys):
    checks.main(["instruments", "--only", "3 strong", "--replications", "4"])
    assert "| 2, 12; 4 |" in capsys.readouterr().out
