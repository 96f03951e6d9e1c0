"""The settings of a tagger."""

import dataclasses
import math
from numbers import Real
from typing import Any, TypedDict

from jcs._src.host import static_int
from jcs._src.tagging.features import KINDS

METHODS = ("sparse", "compressed", "one_against_all")
CODES = (
    *("hadamard_rows", "srht", "gaussian", "rademacher", "sparse_sign", "expander"),
    *("principal", "none"),
)
DECODERS = (
    *("omp", "nonnegative_omp", "ols", "foba", "cosamp", "subspace_pursuit", "htp", "ssmp", "amp"),
    *("lasso_lars", "correlation_decode", "projection_decode"),
)
BITS = (2, 4, 8, 32)


class Given(TypedDict, total=False):
    method: str | None
    features: str | None
    prefix: int | None
    l2: float | None
    k: int | None
    tilt: float | None
    code: str | None
    m: int | None
    decoder: str | None
    bits: int | None
    threshold: float | None


@dataclasses.dataclass(frozen=True)
class Settings:
    """None stands for what is yet to be chosen, or does not apply."""

    method: str | None = None
    features: str | None = None
    prefix: int | None = None
    l2: float | None = None
    k: int | None = None
    tilt: float | None = None
    code: str | None = None
    m: int | None = None
    decoder: str | None = None
    bits: int | None = None
    threshold: float | None = None

    @classmethod
    def of(cls, given: Given) -> "Settings":
        """What a user gave, checked, and with the method that it implies."""
        if unknown := given.keys() - set(NAMES):
            raise TypeError(
                f"There is no setting {min(unknown)!r}. Choose from {', '.join(NAMES)}."
            )
        settings = cls(**{name: checked(name, x) for name, x in given.items() if x is not None})
        return dataclasses.replace(settings, method=settings._implied_method())

    def but(self, **changes: Any) -> "Settings":
        return dataclasses.replace(self, **changes)

    def _implied_method(self) -> str | None:
        is_sparse = self.k is not None or self.tilt is not None
        dense = "one_against_all" if self.code == "none" else "compressed"
        is_dense = self.code or self.m or self.decoder
        method = self.method or ("sparse" if is_sparse else dense if is_dense else None)
        unfit = {
            "sparse": self.decoder and "decoder",
            "compressed": self.code == "none" and "code",
            "one_against_all": self.code not in (None, "none") and "code",
        }.get(method or "")
        if name := unfit or (is_sparse and method != "sparse" and ("k" if self.k else "tilt")):
            value = getattr(self, name)
            raise ValueError(f"{name}= is {value!r}, which the method {method} cannot take.")
        return method


NAMES = tuple(field.name for field in dataclasses.fields(Settings))
_CHOICES = {"method": METHODS, "features": KINDS, "code": CODES, "decoder": DECODERS, "bits": BITS}
_LIMITS = {"l2": 3e38, "tilt": 1, "threshold": 1}


def checked(name: str, value: Any) -> Any:
    if name in _CHOICES:
        choices = list(_CHOICES[name])
        value = getattr(value, "__name__", value)  # as of jcs.srht
        value = "principal" if value == "principal_code" else value
        if not isinstance(value, str | Real) or value not in choices:
            raise ValueError(f"{name} must be one of {choices}, but is {value!r:.60}.")
        return choices[choices.index(value)]
    if name not in _LIMITS:
        return static_int(value, name, minimum=int(name != "prefix"))
    number = float(value) if hasattr(value, "__float__") else math.nan
    if not 0 <= number <= _LIMITS[name]:
        raise ValueError(f"{name} must be a number from 0 to {_LIMITS[name]}, but is {value!r}.")
    return number
