"""What every simulation of a first stage hands to `check`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from bayesdebias.numerics import Floats
from bayesdebias.twostage.correction.draws import Generated, Values
from bayesdebias.twostage.correction.stage import Overlap


@dataclass(frozen=True)
class NewFirstStage:
    """One simulated first stage."""

    truth: Values  # by row
    plug_in: Generated
    generated: Generated  # what the correction uses
    overlap: Overlap | None = None
    warnings: Sequence[str] = ()


# ``signs`` flip each row's errors, in both stages alike where they share the row.
FirstStageSampler = Callable[[np.random.Generator, Floats], NewFirstStage]
