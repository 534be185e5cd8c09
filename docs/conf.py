"""The site: `sphinx-build -W docs build/site`."""

from typing import Any

import cpxp

project = "cpxp"
release = cpxp.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinxcontrib.katex"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_param = False
katex_options = 'output: "mathml"'  # which needs no fonts or styles from the network
default_role = "code"
html_theme = "furo"
html_show_copyright = False


def _without_private_fields(_: Any, kind: str, *given: Any) -> tuple[str, None] | None:
    """Users do not build results, so those constructors are not shown."""
    signature = given[3] or ""
    return ("", None) if kind == "class" and (", _" in signature or "(_" in signature) else None


def setup(app: Any) -> None:
    app.connect("autodoc-process-signature", _without_private_fields)
