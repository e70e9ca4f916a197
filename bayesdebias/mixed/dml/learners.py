"""The learners of E[X | W] and E[Y | W]: the user's, the default, or some of each."""

import copy
import functools
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesdebias._errors import InputError, nearest, some
from bayesdebias.mixed.learner.adjustment import one_hot
from bayesdebias.mixed.learner.basis import Features
from bayesdebias.mixed.learner.default import default_predictions
from bayesdebias.numerics import Bools, Floats, Groups, Ints, caught_warnings


@dataclass(frozen=True)
class Learners:
    """A learner for each target (the regressors, then the outcome), with W as each needs it."""

    names: tuple[str, ...]
    chosen: tuple[Any, ...]  # None for the default
    features: Features | None
    matrix: Floats | None
    frame: pd.DataFrame | None
    products: bool  # whether the default tries an index, and adds group-level products unasked
    # In a check only the outcome changes, so what was learnt of the regressors alone is kept here.
    memory: dict[Hashable, Any] | None = None

    @classmethod
    def prepare(cls, names: Sequence[str], chosen: Sequence[Any], w: pd.DataFrame) -> "Learners":
        """Encode the adjustment variables once, for all splits."""
        products = not any(_is_selected(learner) for learner in chosen)
        chosen = [None if _is_selected(learner) else learner for learner in chosen]
        by_name = [_selects_columns(learner) for learner in chosen if learner is not None]
        features = Features.of(w) if len(by_name) < len(chosen) else None
        matrix = None if all(by_name) else one_hot(w)
        return cls(
            tuple(names), tuple(chosen), features, matrix, w if any(by_name) else None, products
        )

    @property
    def description(self) -> str:
        """Name the learners for the summary."""
        kinds = ["default" if c is None else type(c).__name__ for c in self.chosen]
        if len(set(kinds)) > 1:
            return ", ".join(f"{k} for {name}" for k, name in zip(kinds, self.names, strict=True))
        return "sparse smooth terms and boosted trees" if kinds[0] == "default" else kinds[0]

    def predict(
        self,
        data: Floats,
        train: Bools,
        test: Bools,
        groups: Groups,
        units: Ints,
        rng: np.random.Generator,
        share: float = 1.0,
    ) -> tuple[Floats, list[str]]:
        """Learn ``data`` (targets, n) on the ``train`` rows, and predict it on the ``test`` rows.

        ``groups`` are the innermost groups and ``units`` code what a fold may not split. Also
        returns what the learners warned about. ``train`` is this ``share`` of its usual size.
        """
        seeds = rng.integers(2**31, size=len(self.chosen))
        recall = functools.partial(self._recall, seeds.tobytes())
        if self.features is None:
            predicted = np.empty((len(data), test.sum()))
        else:
            predicted = default_predictions(
                self.features,
                data,
                train,
                test,
                groups.codes,
                units,
                rng,
                self.products,
                share,
                recall,
            )
        messages: list[str] = []
        for j, learner in enumerate(self.chosen):
            if learner is not None:
                run = functools.partial(self._heard, j, seeds[j], data[j], train, test)
                predicted[j], said = recall(j, run) if j < len(data) - 1 else run()
                messages += said
        return predicted, messages

    def _recall(self, call: bytes, name: Hashable, learn: Callable[[], Any]) -> Any:
        """Learn something once for each ``call``, which its seeds tell from any other."""
        if self.memory is None:
            return learn()
        if (call, name) not in self.memory:
            self.memory[call, name] = learn()
        return self.memory[call, name]

    def _heard(
        self, j: int, seed: int, target: Floats, train: Bools, test: Bools
    ) -> tuple[Floats, list[str]]:
        """Run the user's learner for one target, and put its warnings into words."""
        learner = self.chosen[j]
        with caught_warnings() as caught:
            values = self._run(j, _seeded(learner, seed), target, train, test)
        return values, [
            f"{type(learner).__name__} gave a {w.category.__name__}: "
            + str(w.message).strip().partition("\n")[0].partition(". ")[0]
            for w in caught
            if not issubclass(w.category, DeprecationWarning | PendingDeprecationWarning)
        ]

    def _run(self, j: int, learner: Any, target: Floats, train: Bools, test: Bools) -> Floats:
        from sklearn.base import is_classifier

        w: Any = self.frame if _selects_columns(learner) else self.matrix
        who = f"The learner {type(learner).__name__} for {self.names[j]!r}"
        classifies = hasattr(learner, "__sklearn_tags__") and is_classifier(learner)
        unsuited = InputError(
            f"{who} is a classifier, which suits only a 0/1 target and needs predict_proba. "
            "Use a regressor, or give learner= a dict with one learner per target."
        )
        if classifies and not np.isin(target, (0, 1)).all():
            raise unsuited
        try:
            learner.fit(w[train], target[train])
            if not classifies:
                values = learner.predict(w[test])
            elif hasattr(learner, "predict_proba"):  # a stack can tell only once it is fitted
                values = learner.predict_proba(w[test]) @ learner.classes_
            else:
                raise unsuited
            values = np.asarray(values, dtype=float).reshape(test.sum())
        except InputError:
            raise
        except (ValueError, TypeError, KeyError, IndexError, AttributeError) as error:
            raise InputError(f"{who} failed: {error} Check its settings.") from error
        if not np.isfinite(values).all():
            raise InputError(f"{who} predicted missing or infinite values. Check its settings.")
        return values


def choose_learners(learner: Any, names: Sequence[str], aliases: Sequence[set[str]]) -> list[Any]:
    """Give each target its learner; a dict may use a target's name or one of its ``aliases``."""
    if not isinstance(learner, Mapping):
        return [_checked(learner)] * len(names)
    known = [*names, *sorted(set().union(*aliases))]
    for key in learner:
        if key not in known:
            raise InputError(
                f"learner has an entry for {key!r}, which is neither the outcome nor a regressor. "
                f"{nearest(key, dict.fromkeys(known))}"
            )
    chosen = []
    for name, others in zip(names, aliases, strict=True):
        keys = [name] if name in learner else [key for key in learner if key in others]
        if len(keys) > 1:
            raise InputError(f"learner has entries {some(keys)} for {name!r}. Keep one.")
        chosen.append(_checked(learner[keys[0]]) if keys else None)
    return chosen


def _is_selected(learner: Any) -> bool:
    return isinstance(learner, str) and learner == "selected"


def _checked(learner: Any) -> Any:
    # Asked of the class: a stack, or a pipeline around one, offers predict only once it is fitted.
    usable = hasattr(learner, "fit") and any(
        hasattr(a, "predict") for a in (learner, type(learner))
    )
    if learner is None or _is_selected(learner) or (usable and not isinstance(learner, type)):
        return learner
    raise InputError(
        "learner must be None or 'selected' for the default, a scikit-learn regressor such as "
        f"RandomForestRegressor(), or a dict of these by target; got {learner!r}."
    )


def _parts(value: Any) -> Iterator[Any]:
    """Walk a learner and all within it: steps, members of a stack, and a grid's candidates."""
    yield value
    inside: Iterable[Any] = ()
    if hasattr(value, "get_params") and not isinstance(value, type):
        inside = value.get_params(deep=False).values()
    elif isinstance(value, Mapping):
        inside = value.values()
    elif isinstance(value, list | tuple) or (
        isinstance(value, np.ndarray) and value.dtype == object
    ):
        inside = value
    for part in inside:
        yield from _parts(part)


def _selects_columns(learner: Any) -> bool:
    """Spot a ColumnTransformer, which needs the columns' names and types."""
    return any(hasattr(part, "transformers") for part in _parts(learner))


def _seeded(learner: Any, seed: int) -> Any:
    """Clone a learner, filling in each seed that the user left to the global generator."""
    from sklearn.base import clone

    fresh = clone(learner) if hasattr(learner, "get_params") else copy.deepcopy(learner)
    rng = np.random.default_rng(seed)
    # Named parameters first, in the order of their names; then those that have no name.
    named = sorted(fresh.get_params(deep=True).items()) if hasattr(fresh, "get_params") else []
    for name, value in named:
        if name.rpartition("__")[2] == "random_state" and value is None:
            fresh.set_params(**{name: int(rng.integers(2**31))})
        elif hasattr(value, "get_n_splits"):
            _seed(value, rng)
    for part in _parts(fresh):
        _seed(part, rng)
    return fresh


def _seed(part: Any, rng: np.random.Generator) -> None:
    if not isinstance(part, type) and getattr(part, "random_state", 0) is None:
        part.random_state = int(rng.integers(2**31))
