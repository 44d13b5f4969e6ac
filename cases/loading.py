"""``load_case``: from a name, a path or a dictionary to a valid ``Network``."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from eciopf.cases.catalog import find_case, unknown_name_advice
from eciopf.cases.errors import CaseError
from eciopf.cases.network import Network
from eciopf.cases.origin import Origin
from eciopf.cases.structs import network_from_struct
from eciopf.cases.validation import validate


def load_case(source: str | os.PathLike[str] | Mapping[str, Any] | Network) -> Network:
    """Read and validate a case."""
    if isinstance(source, Network):
        validate(source)
        return source
    if isinstance(source, Mapping):
        return network_from_struct(source, "ppc", Origin("ppc"))
    path = Path(source) if Path(source).is_file() else find_case(str(source))
    if path is None:
        raise CaseError(f"{source}: no such file or case; {unknown_name_advice(str(source))}")
    text = re.sub(r"%.*", "", path.read_text(errors="replace"))
    if re.search(r"mpc\.\w+\(", text):
        raise CaseError(f"{source}: only plain tables can be read")
    struct: dict[str, Any] = {"version": "2"}
    for field, body in re.findall(r"mpc\.(\w+)\s*=\s*(\[[^\]]*|[\d.]+)", text):
        struct[field] = np.loadtxt(body.strip("[").replace(";", "\n").splitlines(), ndmin=2)
    return network_from_struct(struct, path.stem, Origin(str(source)))
