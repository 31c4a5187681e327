"""Typed settings that reject a misspelt key or an impossible value."""

import difflib
from collections.abc import Mapping
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, ValidationError, ValidationInfo, field_validator

from alphanet_pl.system.errors import InputError, listed


class Settings(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True
    )

    @field_validator("*", mode="before")
    @classmethod
    def _no_truth_value_as_number(cls, value: Any, info: ValidationInfo) -> Any:
        annotation = cls.model_fields[str(info.field_name)].annotation
        if isinstance(value, bool) and annotation not in (bool, bool | None):
            raise ValueError("this setting is not a true/false switch")
        return value

    @classmethod
    def parse(
        cls, values: Mapping[str, Any], prefix: str = "", unprefixed: frozenset[str] = frozenset()
    ) -> Self:
        """Validate `values`. Messages name a key as users type it: with `prefix`, as a rule."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            problem = error.errors()[0]
        reason = problem["msg"].removeprefix("Value error, ")
        if not problem["loc"]:
            raise InputError(reason)
        field = str(problem["loc"][0])
        key = field if field in unprefixed else prefix + field
        if problem["type"] == "extra_forbidden":
            raise InputError(unknown_key(key, [prefix + name for name in cls.model_fields]))
        reason = reason.replace("Input should be", "it must be")
        raise InputError(f"{key}={values.get(field)} is not possible: {reason}.")


def unknown_key(key: str, known: list[str]) -> str:
    close = difflib.get_close_matches(key, known, n=1)
    mend = f"Did you mean {close[0]}?" if close else f"The settings are: {listed(known, 60)}."
    return f"There is no setting {key}. {mend}"
