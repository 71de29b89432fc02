"""What the site adds to a plain notebook."""

import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

from enkfbook.notebook import building, copying, running, site

BeautifulSoup = pytest.importorskip("bs4").BeautifulSoup

FRONT = """# Front

By (1.1), but not (1.9) or `(1.1)`. See Figures 1.1 and 1.7.

<!-- source: errors.py -->

<!-- source: filters/renamed.py -->
"""
SLIDER = """from matplotlib.figure import Figure
from enkfbook import notebook as nb
nb.explore(lambda a: Figure((1, 1)), '**Figure 1.1.** A blank.', a=[7, 8])"""
ASIDE = r"""## Optional: an aside

$$x = 1 \tag{1.1}$$

```python
# no heading
```

### More

#### Its proof

Aside."""


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """The two pages of a book whose notebook was saved from a live run."""
    book = tmp_path_factory.mktemp("book")
    config = (copying.source() / "_config.yml").read_bytes()
    (book / "_config.yml").write_bytes(config)
    (book / "_toc.yml").write_text(
        "format: jb-book\nroot: front\nchapters:\n- file: one\n"
    )
    (book / "front.md").write_text(FRONT)
    optional = {"tags": ["optional"]}
    own = {"tags": ["hide-input"], "mystnb": {"code_prompt_show": "Mine"}}
    notebook = new_notebook(
        cells=[
            new_markdown_cell("# One"),
            new_code_cell(SLIDER, metadata=own),
            new_markdown_cell(ASIDE, metadata=optional),
            new_code_cell("print('Aside' + ' too')", metadata=optional),
            new_markdown_cell("## Main\n\nMain line."),
            new_markdown_cell("No title.", metadata=optional),
            new_markdown_cell("The end."),
        ],
        metadata={"kernelspec": {"name": "python3", "display_name": "Python"}},
    )
    running.execute(notebook, book / "one.ipynb", "live")
    running.save(notebook, book / "one.ipynb")
    assert "widget-view" in nbformat.writes(notebook)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(site.REPOSITORY, "https://github.com/a/b")
        folder = building.build(book, stored=True).parent
    return [
        BeautifulSoup((folder / name).read_bytes(), "html.parser")
        for name in ("front.html", "one.html")
    ]


def test_a_slider_saved_from_a_live_run_shows_its_picture(built):
    assert "A blank. Shown" in built[1].article.img["alt"]
    assert "<p>Shown for a = 7" in str(built[1])
    assert "widget-view" not in str(built[1])


def test_a_figure_keeps_its_cells_own_settings(built):
    assert "Mine" in built[1].select_one("details.hide summary").text


def test_optional_cells_fold_under_their_headings(built):
    aside, proof, untitled = built[1].select("details.enkf-optional")
    assert aside.find_previous_sibling().name == "h2"
    assert "# no heading" in aside.text and "Aside" not in aside.text
    assert proof.find_previous_sibling().name == "h4"
    assert "Aside too" in proof.text and "Main" not in proof.text
    assert "No title" in untitled.text and "The end" not in untitled.text


def test_references_lead_to_equations_and_figures_that_exist(built):
    front, one = built
    words = front.article.p
    assert words.text == FRONT.splitlines()[2].replace("`", "")
    assert {a.text: a["href"] for a in words.select("a")} == {
        "(1.1)": "one.html#equation-1-1",
        "Figures 1.1": "one.html#figure-1-1",
    }
    assert "x = 1" in one.find(id="equation-1-1").text
    assert one.find(id="figure-1-1").img


def test_a_page_can_show_the_packages_source(built):
    assert "class NumericalError" in built[0].article.pre.text


def test_a_source_file_that_is_gone_gets_a_line_and_no_error(built):
    assert "has no file filters/renamed.py" in built[0].article.text


def test_only_a_notebook_gets_a_binder_button(built):
    front, one = (page.select("a[href*=mybinder]") for page in built)
    assert not front
    assert one[0]["href"].endswith("/gh/a/b/HEAD?urlpath=lab/tree/one.ipynb")
