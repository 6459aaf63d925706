"""Sphinx configuration. ``make doc`` builds with warnings as errors, and needs no network."""

from pathlib import Path

from docutils import nodes

import sklearn_mlsparse

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
# Labels that the docstrings of methods inherited from scikit-learn refer to.
INHERITED_LABELS = {
    "accuracy_score": "modules/model_evaluation.html#accuracy-score",
    "df_output_transform": "modules/df_output_transform.html",
    "metadata_routing": "metadata_routing.html",
    "sphx_glr_auto_examples_miscellaneous_plot_set_output.py": (
        "auto_examples/miscellaneous/plot_set_output.html"
    ),
}

project = "sklearn-mlsparse"
release = version = sklearn_mlsparse.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.doctest",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build", "_templates"]
templates_path = ["_templates"]
default_role = "literal"

autosummary_ignore_module_all = False  # The API pages list exactly what is in each __all__.
autodoc_typehints = "none"
numpydoc_show_class_members = False

html_theme = "pydata_sphinx_theme"
html_title = project
html_show_copyright = False
html_show_sourcelink = False

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "auto_examples",
    "ignore_pattern": r"demo\.py",
    "subsection_order": [
        "../examples/covariance",
        "../examples/classification",
        "*",
    ],
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
    "write_computation_times": False,
}

# load_example gives a page the definitions of a gallery example that it quotes.
doctest_global_setup = f"""
import runpy
import matplotlib
matplotlib.use("agg")

def load_example(name):
    return runpy.run_path({EXAMPLES.as_posix()!r} + "/" + name)
"""


def link_to_scikit_learn(app, environment, node, text):
    """Resolve references to scikit-learn's manual. Intersphinx would need the network."""
    kind, target = node["reftype"], node["reftarget"]
    if kind == "term":
        page = f"glossary.html#term-{target.replace(' ', '-')}"
    elif kind == "ref" and target in INHERITED_LABELS:
        page = INHERITED_LABELS[target]
    elif kind in ("class", "func") and target.startswith("sklearn."):
        page = f"modules/generated/{target}.html"
    else:
        return None
    return nodes.reference("", "", text, refuri=f"https://scikit-learn.org/stable/{page}")


def setup(app):
    app.connect("missing-reference", link_to_scikit_learn)
