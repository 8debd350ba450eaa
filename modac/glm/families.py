"""Families by name, and as plain descriptions that can be stored and compared."""

import copy
from typing import Any

from statsmodels.genmod import families
from statsmodels.genmod.families import links

from modac.errors import OptionError, listing

FAMILIES = {
    "gaussian": families.Gaussian,
    "binomial": families.Binomial,
    "poisson": families.Poisson,
    "gamma": families.Gamma,
    "inversegaussian": families.InverseGaussian,
    "negativebinomial": families.NegativeBinomial,
    "tweedie": families.Tweedie,
}
LINKS = {
    name.lower(): getattr(links, name)
    for name in (
        *("Identity", "Log", "Logit", "Probit", "CLogLog", "LogLog", "LogC", "Cauchy"),
        *("InversePower", "InverseSquared", "Sqrt", "Power", "NegativeBinomial"),
    )
}
_ALIASES = {
    "normal": "gaussian",
    "linear": "gaussian",
    "logistic": "binomial",
    "inverse": "inversepower",
    "cauchit": "cauchy",
}
# The one parameter that some families and links need.
_PARAMETERS = {"negativebinomial": "alpha", "tweedie": "var_power", "power": "power"}


def as_family(family: Any) -> Any:
    """A family of our own, from a name, a class or an instance."""
    if family is None or isinstance(family, str):
        return make_family(family or "gaussian")
    if isinstance(family, type) and issubclass(family, families.Family):
        family = family()
    if not isinstance(family, families.Family):
        raise OptionError(
            f"family must be a statsmodels family or one of {listing(FAMILIES)}, not {family!r}."
        )
    family = copy.copy(family)
    if isinstance(family, families.Binomial):
        # statsmodels leaves each row's number of trials here after a fit.
        family.n = 1
    return family


def leaves_alpha_open(family: Any) -> bool:
    """Whether `family` is the negative binomial's name alone, which asks for alpha's estimate."""
    return isinstance(family, str) and _key(family) == "negativebinomial"


def _key(name: str) -> str:
    key = "".join(filter(str.isalpha, name.lower()))
    return _ALIASES.get(key, key)


def make_family(
    name: str,
    link: str | None = None,
    parameter: float | None = None,
    link_parameter: float | None = None,
    eql: bool = False,
) -> Any:
    """A family from names. `parameter` is the negative binomial's alpha or Tweedie's power."""
    options: dict[str, Any] = {"eql": True} if eql else {}
    if link is not None:
        options["link"] = _make(LINKS, "link", link, link_parameter, {})
    try:
        return _make(FAMILIES, "family", name, parameter, options)
    except OptionError:
        raise
    except (ValueError, TypeError):
        raise OptionError(f"The {name} family does not allow the {link} link.") from None


def _make(
    known: dict[str, Any], what: str, name: str, parameter: float | None, options: dict[str, Any]
) -> Any:
    key = _key(name)
    if key not in known:
        quasi = " For a quasi-likelihood, add scale='X2'." if key.startswith("quasi") else ""
        raise OptionError(f"Unknown {what} {name!r}. Choose from {listing(known, 20)}.{quasi}")
    keyword = _PARAMETERS.get(key)
    if keyword and parameter is None:
        raise OptionError(
            f"The {key} {what} needs its {keyword}, as in {known[key].__name__}({keyword}=1.5) "
            f"from statsmodels, or '{key}:1.5' on the command line."
        )
    if parameter is not None and not keyword:
        raise OptionError(f"The {key} {what} takes no parameter.")
    return known[key](**options, **({keyword: parameter} if keyword else {}))


def describe(family: Any) -> dict[str, Any] | None:
    """The arguments of `make_family` that rebuild `family`; None if it is a user's own."""
    name, link = (type(part).__name__.lower().replace("_", "") for part in (family, family.link))
    stock = all(type(part).__module__.startswith("statsmodels.") for part in (family, family.link))
    if not stock or name not in FAMILIES or link not in LINKS:
        return None
    if not isinstance(family.link, tuple(family.links)):
        return None
    return {
        "name": name,
        "link": link,
        "parameter": float(getattr(family, _PARAMETERS[name])) if name in _PARAMETERS else None,
        "link_parameter": float(getattr(family.link, _PARAMETERS[link]))
        if link in _PARAMETERS
        else None,
        "eql": bool(getattr(family, "eql", False)),
    }


def title(family: Any) -> str:
    """The family's name with its parameter, for tables and messages."""
    name = type(family).__name__
    keyword = _PARAMETERS.get(name.lower())
    return f"{name}({getattr(family, keyword):g})" if keyword else name
