"""Optional packages, imported on use."""

import importlib
from typing import Any


def require(module: str, extra: str) -> Any:
    """Import ``module``, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"this needs {package}, which could not be imported ({error}). Install it with "
            f'`pip install {package}`, or with `pip install ".[{extra}]"` in a clone of spgm.'
        ) from error
