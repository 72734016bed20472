"""One spelling for each parameter name."""

import unicodedata

SERVICE_RATES = ("mu1", "mu2")
_ALIASES = {"μ1": "mu1", "μ2": "mu2"}


def canonical(name: str) -> str:
    """Normalise as Python does with keywords, so that ``λ₁`` and ``λ1`` are one name."""
    name = unicodedata.normalize("NFKC", name)
    return _ALIASES.get(name, name)
