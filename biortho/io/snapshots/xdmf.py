"""An XDMF file as solvers write it, completed so that VTK reads it without loss."""

from pathlib import Path
from xml.etree import ElementTree

import h5py

from biortho.data.wording import quoted
from biortho.errors import InputError


def completed(path: Path) -> str:
    """The XML, with the full path and the true precision of each array that it names."""
    # DOLFINx spells XInclude's name with https, which no parser knows.
    root = ElementTree.fromstring(path.read_bytes().replace(b"https://www.w3.org", b"http://www.w3.org"))
    is_grid = any("mesh" in str(item.attrib.values()).lower() for item in root.iter("Topology"))
    for item in root.iter():
        if item.get("ItemType") == "FiniteElementFunction":
            raise InputError(
                "This is a checkpoint of finite element functions. Save them with write instead."
            )
        if item.get("AttributeType") == "Vector" and not is_grid:  # Or a plane field gains a third component.
            item.set("AttributeType", "Scalar")
        if item.get("href"):
            item.set("href", _source(path, item.attrib["href"]).as_posix())
        if item.get("Format") == "Binary":
            item.text = str(_source(path, item.text or ""))
        elif item.get("Format") == "HDF" and ":" in (item.text or ""):
            file, _, name = (item.text or "").strip().rpartition(":")
            with h5py.File(_source(path, file)) as store:
                if name not in store:
                    raise InputError(f"It names the array {quoted(name)}, which {quoted(file)} lacks.")
                item.set("Precision", str(store[name].dtype.itemsize))
            item.text = f"{_source(path, file)}:{name}"
        elif item.tag == "DataItem" and "Precision" not in item.attrib:
            item.set("Precision", "8")
    # Grids that share a mesh would inherit the fields of the first, so that must be one without any.
    for domain in root.iter("Domain"):
        domain[:] = sorted(domain, key=lambda grid: grid.find(".//Attribute") is not None)
    return ElementTree.tostring(root, "unicode")


def _source(index: Path, name: str) -> Path:
    source = index.absolute().parent / name.strip()
    if not source.is_file():
        raise InputError(f"Its numbers are in {quoted(name.strip())}, which is missing.")
    return source
