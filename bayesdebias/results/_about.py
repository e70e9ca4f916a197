"""The words that go with a result's numbers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field


@dataclass(frozen=True)
class About:
    """What a summary says around its table. Every field is saved."""

    estimator: str  # the title
    std_error: str  # the kind of standard error, such as "clustered by 'school' (40 clusters)"
    outcome: str = ""
    formula: str = ""
    n_dropped: int = 0
    facts: Mapping[str, str] = field(default_factory=dict)  # short "label: value" lines
    notes: Sequence[str] = ()  # sentences under the table
    warnings: Sequence[str] = ()
    untested: Sequence[str] = ()  # terms, such as variances, for which a test of zero is idle
    absorbed: Sequence[str] = ()  # columns whose fixed effects the model allows for
