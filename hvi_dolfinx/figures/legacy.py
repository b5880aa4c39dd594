"""What the fields mean in a folder whose summary.json does not say so.

Earlier releases wrote no key `fields`. This is the only module of the report that knows a model, or a
physical quantity, by name.
"""

from typing import Any


def implied_fields(model: str) -> dict[str, Any]:
    """The key `fields` that a summary with this `model` would have today."""
    if model == "solid":
        deformed = {"field": "von_mises", "label": "von Mises stress"}
        return {"solution": ["u"], "state": ["bonding"], "deformed": deformed}
    return {"solution": ["u"], "state": [], "deformed": None}
