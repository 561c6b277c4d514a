"""pandapower's JSON files, read as data.

pandapower's own loader imports any module that a file names before it checks what it got, and follows paths to
other files. This one imports nothing: it builds tables and plain values, and leaves old formats to pandapower.
"""

import io
import json
import re
from typing import Any

import pandas as pd

from dercosim.scenarios.loading.errors import InvalidInput

# Results, drawings, and the objects that act between power flows. None of them is part of the circuit.
_UNREAD = r"_.*|res_.*|.*geodata|controller|characteristic|.*_spline|q_capability.*|output_writer|protection|group"
_TABLE_MODULES = "pandas", "pandas.core.frame"
_VALUE_CLASSES = r"u?int\d*|float\d*|bool_?|str_?|array|ndarray|tuple|set|frozenset"


def decode_net(label: object, text: str) -> tuple[Any, list[str]]:
    """Return the net in a JSON text, converted to today's format, and notes."""
    import pandapower
    from packaging.version import Version
    from pandapower.convert_format import convert_format
    from pandapower.file_io import from_json_dict

    try:
        document = json.loads(text)
        is_wrapped = isinstance(document, dict) and document.get("_class") == "pandapowerNet"
        fields = document["_object"] if is_wrapped else document
        fields = json.loads(fields) if isinstance(fields, str) else fields
        if not isinstance(fields, dict) or "bus" not in fields:
            raise InvalidInput(f"{label} is not a pandapower net; save it with pandapower.to_json")
        decoded = {
            key: _decode_value(f"{label}: {key}", field)
            for key, field in fields.items()
            if not re.fullmatch(_UNREAD, key)
        }
        if isinstance(decoded["bus"], pd.DataFrame):
            net = pandapower.create_empty_network()
            net.update(decoded, format_version=decoded.get("format_version", decoded.get("version", net.version)))
        else:
            net = from_json_dict(decoded)
        notes = []
        if Version(str(net.format_version)) > Version(pandapower.__format_version__):
            notes.append(f"{label} is from pandapower {net.version}, and is read as {pandapower.__version__} would")
        convert_format(net, drop_invalid_geodata=True, donot_open_newer=False)
        controllers = fields.get("controller")
        if isinstance(controllers, dict) and "_object" in controllers:
            net.controller = _decode_table(controllers).assign(object=None)
    except InvalidInput:
        raise
    except Exception as error:  # a broken file fails in many ways, in json, pandas and pandapower
        raise InvalidInput(
            f"{label} is not a pandapower net ({error!s:.120}); save it with pandapower.to_json"
        ) from None
    return net, notes


def _decode_value(label: str, field: Any) -> Any:
    """Return a parsed JSON value with pandapower's wrappers turned into tables and plain values."""
    if isinstance(field, list):
        return [_decode_value(label, item) for item in field]
    if not isinstance(field, dict):
        return field
    if "_module" not in field and "_class" not in field:
        return {key: _decode_value(label, item) for key, item in field.items()}
    module = field.get("_module")
    name = field.get("_class")
    if module in _TABLE_MODULES and name == "DataFrame":
        table = _decode_table(field)
        table = table.assign(geo=None) if "geo" in table else table
        for column in table.select_dtypes(object):
            cells = [None if cell != cell else _decode_value(label, cell) for cell in table[column]]
            table[column] = pd.Series(cells, table.index, dtype=object)
        return table
    if module in ("numpy", "builtins") and re.fullmatch(_VALUE_CLASSES, str(name)):
        value = _decode_value(label, field["_object"])
        return value == "true" if str(name).startswith("bool") and isinstance(value, str) else value
    if str(module).partition(".")[0] in ("pandas", "geopandas", "shapely", "networkx", "geojson"):
        return None  # users' own attachments, of which no element is made
    raise InvalidInput(f"{label} names the class {module}.{name}, which no network needs and is not loaded; remove it")


def _decode_table(field: dict[str, Any]) -> pd.DataFrame:
    """Return the DataFrame that a wrapper holds as text, with an index of integers if it has only those."""
    options = {"orient": field.get("orient"), "dtype": field.get("dtype", True)}
    table: pd.DataFrame = pd.read_json(io.StringIO(field["_object"]), precise_float=True, convert_axes=False, **options)
    if all(str(index).lstrip("-").isdecimal() for index in table.index):
        table.index = table.index.astype("int64")
    return table
