"""A MkDocs hook that makes pages of the README and the changelog, which lie outside this folder."""

from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
PAGES = {"README.md": "index.md", "CHANGELOG.md": "changelog.md", "LICENSE": "licence.txt"}


def on_files(files, config):
    for source, page in PAGES.items():
        text = (ROOT / source).read_text("utf-8").replace("](docs/", "](")
        for outside, inside in PAGES.items():
            text = text.replace(f"]({outside}", f"]({inside}")
        files.append(File.generated(config, page, content=text))
    return files
