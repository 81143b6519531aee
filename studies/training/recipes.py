"""What a training does at each step."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from duidd.core.support import limits
from duidd.core.support.errors import InputError, require_range, unknown
from duidd.core.support.files.text import fold


@dataclass(frozen=True)
class Recipe:
    """Adam's settings, with the steps split evenly between `losses`. An evolution's follow from them."""

    name: str
    losses: tuple[str, ...]
    steps: int
    learning_rate: float
    cosine_decay: bool
    adaptive: bool  # it finds the receiver's waterfall, chooses the method, and checks the result
    discount: float = 1.0  # of the gradient through min-sum's checks, in each iteration
    batch: int = 40
    ebno_db: tuple[float, float] | None = None  # in place of the waterfall or the scenario's range
    all_stages: bool = False  # add the loss of every stage that decodes

    def loss_at(self, step: int) -> str:
        return self.losses[step * len(self.losses) // self.steps]

    def rate_at(self, step: int) -> float:
        return self.learning_rate * (
            (1 + math.cos(math.pi * step / self.steps)) / 2 if self.cosine_decay else 1
        )


RECIPES = {
    "fast": Recipe("fast", ("wrong_bits",), 400, 0.02, cosine_decay=True, adaptive=True, discount=0.65),
    "paper": Recipe("paper", ("bce", "logsumexp"), 5000, 1e-3, cosine_decay=False, adaptive=False),
}


def choose_recipe(
    name: str,
    steps: int | None = None,
    learning_rate: float | None = None,
    loss: str | None = None,
    batch: int | None = None,
    ebno_db: Sequence[float] | None = None,
    all_stages: bool = False,
) -> Recipe:
    if fold(name) not in RECIPES:
        raise InputError(unknown("recipe", name, RECIPES))
    require_range("steps", steps, 1, limits.TRAINING_STEPS)
    require_range("learning_rate", learning_rate, 1e-12, 1e30)
    require_range("batch", batch, 1, limits.TRAINING_BATCH)
    recipe = RECIPES[fold(name)]
    return replace(
        recipe,
        steps=steps or recipe.steps,
        learning_rate=learning_rate or recipe.learning_rate,
        losses=(fold(loss),) if loss else recipe.losses,
        batch=batch or recipe.batch,
        ebno_db=(ebno_db[0], ebno_db[1]) if ebno_db else None,
        all_stages=all_stages or recipe.all_stages,
    )
