"""Reads the XML of an OME-TIFF file, which may also describe the other files of a set."""

from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np


def _local_blocks(root: Element, name: str) -> set[Element]:
    """Returns the TiffData elements that refer to this file, even if it has been renamed."""
    links = {block: block.find("{*}UUID") for block in root.iterfind(".//{*}TiffData")}
    files = {x.text: x.get("FileName", "").lower() for x in links.values() if x is not None}
    local = {root.get("UUID")} & files.keys() or {
        uuid for uuid, file in files.items() if file == name.lower() or len(files) == 1
    }
    return {block for block, link in links.items() if link is None or link.text in local}


def _narrow(pixels: Element, blocks: list[Element], pages: int) -> None:
    """Renumbers the planes of these blocks, as if the image had no others."""
    axes, channel = pixels.attrib["DimensionOrder"][:1:-1], pixels.find("{*}Channel")
    samples = {"C": 1 if channel is None else int(channel.get("SamplesPerPixel", 1))}
    shape = [int(pixels.attrib[f"Size{axis}"]) // samples.get(axis, 1) for axis in axes]
    planes: dict[int, Any] = {}  # by page
    for block in blocks:
        first = np.ravel_multi_index([int(block.get(f"First{x}", 0)) for x in axes], shape)
        count = int(block.get("PlaneCount", block.get("NumPlanes", "IFD" in block.attrib))) or pages
        planes |= {int(block.get("IFD", 0)) + n: first + n for n in range(min(count, pages))}
        pixels.remove(block)
    indices = np.unravel_index(list(planes.values()), shape)
    ranks = dict(zip(axes, (np.unique(x, return_inverse=True)[1] for x in indices), strict=True))
    for axis, rank in ranks.items():
        pixels.set(f"Size{axis}", str((rank.max() + 1) * samples.get(axis, 1)))
    for n, page in enumerate(planes):
        firsts = {f"First{axis}": str(rank[n]) for axis, rank in ranks.items()}
        ElementTree.SubElement(pixels, blocks[0].tag, firsts, IFD=str(page))


def local_part(xml: str, name: str, pages: int) -> str:
    """Removes the planes that other files hold from the XML, so that no other file is opened."""
    root = ElementTree.fromstring(xml)
    local = _local_blocks(root, name)
    for image in root.findall("{*}Image"):
        for pixels in image.findall("{*}Pixels"):
            blocks = pixels.findall("{*}TiffData")
            for block in blocks:
                del block[:]
                if block not in local:
                    pixels.remove(block)
            if not (kept := [block for block in blocks if block in local]):
                root.remove(image)
            elif len(kept) < len(blocks):
                _narrow(pixels, kept, pages)
    return ElementTree.tostring(root, encoding="unicode", short_empty_elements=False)


def pixels_of(xml: str) -> list[dict[str, str]]:
    """Returns the attributes of each image's Pixels element."""
    return [x.attrib for x in ElementTree.fromstring(xml).iterfind("{*}Image/{*}Pixels")]
