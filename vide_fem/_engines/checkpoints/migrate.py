"""Checkpoints of earlier formats, told as the present one."""

from typing import Any

# Format 1 had this scheme alone, and by default this rule for the load.
FORMAT_1_SCHEME = {"name": "crank-nicolson", "tempering": "direct", "source": "gauss"}


def upgraded(header: dict[str, Any]) -> dict[str, Any]:
    """The content of state.json in the present format. The arrays stay where they are."""
    return _from_format_1(header) if header["format"] == 1 else header


def _from_format_1(old: dict[str, Any]) -> dict[str, Any]:
    tempering, _, source, _ = old["problem"]["the scheme"].split()
    scheme = FORMAT_1_SCHEME | {"tempering": tempering, "source": source}
    return {
        "t": old["stepper"]["t"],
        "problem": old["problem"],
        "rows": old["rows"],
        "records": {
            "run": {
                "data": {"scheme": scheme, "timeline": [], "stats": old["stats"]},
                "arrays": {},
            },
            "method": {
                "data": {name: old[name] for name in ("stepper", "control", "calibration")},
                "arrays": {name: name for name in old["rows"]},
            },
        },
    }
