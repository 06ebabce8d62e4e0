"""The peers that are optional, and those of them that are not installed."""

import importlib.util

OPTIONAL = {"ott", "regot", "geomloss", "mdot-tnt"}
ABSENT = {name for name in OPTIONAL if importlib.util.find_spec(name.replace("-", "_")) is None}
