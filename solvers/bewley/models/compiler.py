"""From a checked spec to its system."""

from pkgutil import resolve_name

from bewley.models.built_in import BuiltIn
from bewley.models.economy.system import system_of
from bewley.specs import EconomySpec, Request, Spec
from bewley.system.system import System

# The models with a market. Each is loaded only when it is used.
_MARKETS = {
    "aiyagari": "aiyagari:Aiyagari",
    "huggett": "huggett:Huggett",
    "entrepreneurs": "entrepreneurs:Entrepreneurs",
    "hopenhayn": "hopenhayn:Hopenhayn",
}
_LOADED: dict[str, type[BuiltIn]] = {}


def compiled(spec: Request) -> System:
    if isinstance(spec, EconomySpec):
        return system_of(spec)
    assert isinstance(spec, Spec)
    if spec.model in _MARKETS and spec.model not in _LOADED:
        _LOADED[spec.model] = resolve_name(f"bewley.models.{_MARKETS[spec.model]}")
    return _LOADED.get(spec.model, BuiltIn)(spec)
