"""Which kind of fit the settings ask for, and what it needs of the model."""

from typing import Any

from alp_gym.models.offers import Offer
from alp_gym.resolve import as_model
from alp_gym.support.checks import TooLargeError
from planners.paper.fit import PaperFit
from planners.paper.listed_fit import ListedFit, is_tiny
from planners.paper.ratios.fit import RatioFit
from planners.paper.ratios.surveys import too_large
from planners.paper.settings import Settings

NEEDS = (Offer.SUCCESSORS, Offer.ORIGIN)
_TO_LIST = (Offer.LISTED_ACTIONS, Offer.PREDECESSORS)
"""What any features need but the default ones."""


def new_fit(settings: Settings, env: Any) -> PaperFit:
    """A fit that has yet to begin."""
    model, name = as_model(env).underlying, type(settings).__name__
    model.require(name, *NEEDS)
    if settings.features is None and (model.lacks(*_TO_LIST) or not is_tiny(model)):
        if (limit := too_large(model)) is None:
            return RatioFit(settings, model)
        if model.lacks(*_TO_LIST):
            raise TooLargeError(f"env: the default features of {name} take {limit}; use DualALP")
    model.require(f"{name} with these features", *_TO_LIST)
    return ListedFit(settings, model)
