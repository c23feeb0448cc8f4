"""Settings written out as the TOML of a study file."""

import json
from collections.abc import Mapping
from typing import Any


def as_toml(settings: Mapping[str, Any]) -> str:
    blocks = []
    for name, content in settings.items():
        head = f"[[{name}]]" if isinstance(content, list) else f"[{name}]"
        for table in content if isinstance(content, list) else [content]:
            # JSON's strings, numbers, booleans and lists are TOML's too.
            lines = [f"{key} = {json.dumps(v, ensure_ascii=False)}" for key, v in table.items()]
            blocks.append("\n".join([head, *lines]))
    return "\n\n".join(blocks)
