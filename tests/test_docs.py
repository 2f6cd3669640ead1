"""The manual's examples run, and its links lead somewhere."""

import functools
import inspect
import re
from pathlib import Path

import pytest

from tests.helpers import ON_TORCH, PUBLIC_MODULES, as_array, untraced

ROOT = Path(__file__).parent.parent
PAGES = {
    str(page.relative_to(ROOT)): page for page in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]
}
#: A test does not train to convergence, so every fit gets those of these options that it takes.
SHORT = {"num_steps": 2, "num_symbols": 1, "num_examples": 2}


def examples(page):
    """Its Python, but for what says that it needs a GPU or a cluster."""
    blocks = re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    return [block for block in blocks if not re.match("# Needs a (GPU|SLURM cluster)", block)]


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]


@pytest.mark.parametrize("name", sorted(PAGES))
def test_links_lead_to_files_and_headings(name):
    page = PAGES[name]
    for path, anchor in re.findall(r"\]\(([^)#:]*)#?([\w-]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)


def shortened(fit):
    options = {
        key: value for key, value in SHORT.items() if key in inspect.signature(fit).parameters
    }
    if fit.__name__ == "fit_stages":
        options["num_steps"] = (1, 1, 1)
    if fit.__name__ in ("fit_images", "fit_stages", "fit_channels"):
        options["batch_size"] = 2
    return functools.wraps(fit)(lambda *args, **kwargs: fit(*args, **kwargs | options))


@pytest.fixture
def _short_fits(monkeypatch):
    items = {getattr(module, name) for module in PUBLIC_MODULES for name in module.__all__}
    fits = [
        (kind, name, method)
        for kind in filter(inspect.isclass, items)
        for name, method in inspect.getmembers(kind, inspect.isfunction)
        if name.startswith("fit_")
    ]
    for kind, name, method in fits:
        monkeypatch.setattr(kind, name, shortened(method))


@pytest.mark.slow
@pytest.mark.usefixtures("_short_fits")
@pytest.mark.parametrize("name", sorted(name for name in PAGES if examples(PAGES[name])))
def test_a_pages_examples_run_one_after_the_other(name, tmp_path, monkeypatch):
    if not ON_TORCH and name != "README.md":
        pytest.skip("PyTorch runs the manual in half the time, and TensorFlow runs the notebooks.")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    with untraced():
        for index, code in enumerate(examples(PAGES[name])):
            exec(compile(code, f"{name}, example {index + 1}", "exec"), names)
    if name == "README.md":
        assert (as_array(names["bits"]) == as_array(names["decoded"])).all()
