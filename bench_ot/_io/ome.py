"""The XML of an OME-TIFF file, which may describe a whole set of files."""

from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np


def _own_blocks(root: Element, name: str) -> set[Element]:
    """The TiffData elements that refer to this file, even if it has been renamed."""
    links = {block: block.find("{*}UUID") for block in root.iterfind(".//{*}TiffData")}
    files = {x.text: x.get("FileName", "").lower() for x in links.values() if x is not None}
    own = {root.get("UUID")} & files.keys() or {
        uuid for uuid, file in files.items() if file == name.lower() or len(files) == 1
    }
    return {block for block, link in links.items() if link is None or link.text in own}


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
    for axis, own in ranks.items():
        pixels.set(f"Size{axis}", str((own.max() + 1) * samples.get(axis, 1)))
    for n, page in enumerate(planes):
        firsts = {f"First{axis}": str(own[n]) for axis, own in ranks.items()}
        ElementTree.SubElement(pixels, blocks[0].tag, firsts, IFD=str(page))


def own_part(xml: str, name: str, pages: int) -> str:
    """Without the planes that other files hold, so that none of those is opened."""
    root = ElementTree.fromstring(xml)
    own = _own_blocks(root, name)
    for image in root.findall("{*}Image"):
        for pixels in image.findall("{*}Pixels"):
            blocks = pixels.findall("{*}TiffData")
            for block in blocks:
                del block[:]
                if block not in own:
                    pixels.remove(block)
            if not (kept := [block for block in blocks if block in own]):
                root.remove(image)
            elif len(kept) < len(blocks):
                _narrow(pixels, kept, pages)
    return ElementTree.tostring(root, encoding="unicode", short_empty_elements=False)


def pixels_of(xml: str) -> list[dict[str, str]]:
    """The attributes of each image's Pixels element."""
    return [x.attrib for x in ElementTree.fromstring(xml).iterfind("{*}Image/{*}Pixels")]
