"""An XDMF file as solvers write it, completed so that VTK reads it without loss."""

import math
import re
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import h5py

from biortho.data.wording import quoted
from biortho.errors import InputError


def completed(path: Path) -> str:
    """The XML, with the full path and the true precision of each array, and a time for each step."""
    # DOLFINx spells XInclude's name with https, which no parser knows.
    root = ElementTree.fromstring(path.read_bytes().replace(b"https://www.w3.org", b"http://www.w3.org"))
    is_grid = any("mesh" in str(item.attrib.values()).lower() for item in root.iter("Topology"))
    for item in root.iter():
        if item.get("ItemType") == "FiniteElementFunction":
            raise InputError("This is a checkpoint of finite element functions. Save them with write.")
        if item.get("AttributeType") == "Vector" and not is_grid:  # Or a plane field gains a third component.
            item.set("AttributeType", "Scalar")
        if item.get("href"):
            item.set("href", _source(path, item.attrib["href"]).as_posix())
        if item.tag == "DataItem" and "Reference" not in item.attrib:
            _complete_array(item, path)
        if item.get("CollectionType") == "Temporal":
            _complete_times(item)
    # Grids that share a mesh would inherit the fields of the first, so that must be one without any.
    for domain in root.iter("Domain"):
        domain[:] = sorted(domain, key=lambda grid: grid.find(".//Attribute") is not None)
    return ElementTree.tostring(root, "unicode")


def _complete_array(item: Element, index: Path) -> None:
    text, kind, lengths = (item.text or "").strip(), item.get("Format", "XML"), item.get("Dimensions", "")
    if len(item):  # It is cut from others. VTK would count an axis of length one among the grid's.
        item.attrib |= {"Dimensions": re.sub(r"^\s*1\s+", "", lengths)} if lengths else {}
    elif kind == "Binary":
        item.text = str(_source(index, text))
    elif kind == "HDF":
        file, _, name = text.rpartition(":")
        with h5py.File(_source(index, file)) as store:
            if name not in store:
                raise InputError(f"It names the array {quoted(name)}, which {quoted(file)} lacks.")
            item.set("Precision", str(store[name].dtype.itemsize))
        item.text = f"{_source(index, file)}:{name}"
    elif len(text.split()) < math.prod(map(int, lengths.split())):
        raise EOFError(f"an array of shape {lengths} has only {len(text.split()):,} numbers")
    else:
        item.attrib.setdefault("Precision", "8")


def _complete_times(series: Element) -> None:
    """VTK would show only one of several steps that have no time, or the same."""
    if series.find(".//Time") is None:
        for number, step in enumerate(series.findall("Grid")):
            ElementTree.SubElement(step, "Time", Value=str(number))
    times = [float(time.attrib["Value"]) for time in series.iterfind("Grid/Time[@Value]")]
    if len(set(times)) < len(times):
        raise InputError("It lists a time twice, as after a restart. Remove the older steps.")


def _source(index: Path, name: str) -> Path:
    source = index.absolute().parent / name.strip()
    if not source.is_file():
        raise InputError(f"Its numbers are in {quoted(name.strip())}, which is missing.")
    return source
