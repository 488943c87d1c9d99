"""Check the arguments of inversions and plots."""

from typing import Any, TypeVar

import numpy as np
import pydantic

from dmoflow._support.errors import InputError, suggest
from dmoflow.steps.registry import explain

Options = TypeVar("Options", bound=pydantic.BaseModel)


def parse_options(model: type[Options], name: str, given: dict[str, Any]) -> Options:
    """Return the options of the function `name`, or say which is wrong."""
    for key in given.keys() - model.model_fields.keys():
        raise InputError(f"{name} has no option '{key}'. {suggest(key, model.model_fields)}")
    try:
        return model(**given)
    except pydantic.ValidationError as error:
        raise InputError(f"{name}: {explain(error)}") from None


def as_number(name: str, value: Any) -> float:
    """Return one finite number, which may come as a NumPy or xarray scalar."""
    try:
        number = np.asarray(value, float).item()
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be one number, not this {type(value).__name__}. Check the order of the "
            "arguments, or give them by name."
        ) from None
    if not np.isfinite(number):
        raise InputError(f"{name} is {number}, but it must be a finite number.")
    return number
