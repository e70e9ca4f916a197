"""The quick version of the calibration table: one sample of every design."""

import numpy as np
import pytest

import bayesdebias as bd
from models import _calibration_page, calibration

DESIGNS = {
    f"{topic}: {design.name}: {design.term}": design
    for topic in calibration.topics()
    for design in calibration.designs_of(topic)
}


@pytest.mark.parametrize("design", DESIGNS.values(), ids=list(DESIGNS))
def test_one_sample_covers_the_truth_or_says_that_it_may_not(design):
    draw, rng = design.large or design.draw, np.random.default_rng(0)
    try:
        found = calibration.measure(draw, design.term, rng)
    except (bd.ConvergenceError, bd.IdentificationError):
        assert design.violated
    else:
        assert found["warned"] if design.violated else found["covered_widely"]


def test_the_manual_shows_the_stored_rows_and_the_readme_quotes_the_worst():
    folder = calibration.ROWS
    assert (folder.parent / "calibration.md").read_text("utf-8") == _calibration_page.page(folder)
    worst = _calibration_page.worst_row(_calibration_page.stored_rows(folder))
    quoted = f"{worst['coverage']:.1%} of {worst['replications']} samples"
    assert quoted in " ".join((folder.parents[2] / "README.md").read_text("utf-8").split())
