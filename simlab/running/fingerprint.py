"""Digests that tell one study from another."""

import hashlib
import json
from typing import Any

from ..user.identity import PYTHON, describe

__all__ = ["PYTHON", "describe", "digest"]


def digest(value: Any) -> str:
    """Of JSON values; the order of a mapping counts."""
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:16]
