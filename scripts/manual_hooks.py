"""MkDocs hooks that add the README, CONTRIBUTING and the command line's help to the manual's site."""

import posixpath
import re
from collections.abc import Iterator
from pathlib import Path

import click
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

from opmlive.cli import opmlive

ROOT = Path(__file__).resolve().parents[1]
ROOT_PAGES = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}
LINK = re.compile(r"\[([^\]]*)\]\((?!https?:)([^)#]+)(#[^)]*)?\)")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for source, page in ROOT_PAGES.items():
        files.append(File.generated(config, page, abs_src_path=str(ROOT / source)))
    sections = _help_sections(click.Context(opmlive, info_name="opmlive", terminal_width=100, max_content_width=100))
    files.append(File.generated(config, "command-line.md", content="# The command line\n\n" + "\n".join(sections)))
    return files


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    """Links are written for the repository. Point them at the site's pages, and name other files by their path."""
    source = Path(page.file.abs_src_path or config.docs_dir)

    def relink(match: re.Match[str]) -> str:
        text, target, anchor = match[1], (source.parent / match[2]).resolve(), match[3] or ""
        if not target.exists():
            return match[0]  # MkDocs reports it
        path = target.relative_to(ROOT).as_posix()
        if path in ROOT_PAGES or path.startswith("docs/"):
            in_site = ROOT_PAGES.get(path, path.removeprefix("docs/"))
            return f"[{text}]({posixpath.relpath(in_site, posixpath.dirname(page.file.src_uri) or '.')}{anchor})"
        return f"`{text}`" if text.rstrip("/") == path else f"{text} (`{path}`)"

    return LINK.sub(relink, markdown)


def _help_sections(context: click.Context) -> Iterator[str]:
    if context.parent:
        level = "###" if context.parent.parent else "##"
        yield f"{level} `{context.info_name}`\n\n```text\n{context.get_help()}\n```\n"
    if isinstance(context.command, click.Group):
        for name in context.command.list_commands(context):
            command = context.command.get_command(context, name)
            if command and not command.hidden:
                yield from _help_sections(click.Context(command, context, name))
