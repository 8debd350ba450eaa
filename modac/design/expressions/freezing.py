"""Pickle the user's functions so that they run where the user's modules cannot be imported."""

import contextlib
import pickle
import site
import sys
import sysconfig
import types
from pathlib import Path
from typing import Any

import cloudpickle


def freeze(value: Any) -> bytes | None:
    """The object's code, and its name as a fallback: code runs only on the same Python."""
    by_code = by_name = None
    with contextlib.suppress(Exception):
        by_name = pickle.dumps(value)
    module = _home(value)
    if module is not None:
        cloudpickle.register_pickle_by_value(module)
    try:
        with contextlib.suppress(Exception):
            by_code = cloudpickle.dumps(value)
    finally:
        if module is not None:
            cloudpickle.unregister_pickle_by_value(module)
    if isinstance(value, types.ModuleType) and module is None:
        by_name = by_code
    return None if by_code is None else pickle.dumps((sys.version_info[:2], by_code, by_name))


def thaw(frozen: bytes | None) -> Any:
    if frozen is None:
        raise ValueError("it could not be stored")
    version, by_code, by_name = pickle.loads(frozen)
    if version == sys.version_info[:2]:
        return pickle.loads(by_code)
    if by_name is None:
        raise ValueError(f"it was stored by Python {version[0]}.{version[1]}")
    return pickle.loads(by_name)


def _home(value: Any) -> types.ModuleType | None:
    """The module of the user's own that defines `value`; None if it is an installed one."""
    name = (
        value.__name__
        if isinstance(value, types.ModuleType)
        else getattr(value, "__module__", None)
    )
    module = sys.modules.get(name or "")
    file = getattr(module, "__file__", None)
    if not file or name in ("__main__", *cloudpickle.list_registry_pickle_by_value()):
        return None
    libraries = [sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages()]
    return None if any(Path(file).is_relative_to(folder) for folder in libraries) else module
