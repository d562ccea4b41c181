"""Carry through a file what SBML has no place for, and other simulators do not need."""

from typing import Any
from xml.etree.ElementTree import Element, SubElement

_NAMESPACE = "urn:pymc-srn"


def annotate(element: Element, **attributes: str) -> None:
    """Annotate an element that is being written, before it has any children."""
    SubElement(SubElement(element, "annotation"), "network", {"xmlns": _NAMESPACE, **attributes})


def annotated(element: Any, attribute: str) -> str:
    """Return what `annotate` left on a libSBML element, or an empty string."""
    annotation = element.getAnnotation()
    for index in range(0 if annotation is None else annotation.getNumChildren()):
        if (child := annotation.getChild(index)).getURI() == _NAMESPACE:
            return child.getAttrValue(attribute)
    return ""
