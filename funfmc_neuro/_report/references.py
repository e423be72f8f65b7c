"""The works that a methods paragraph can cite, which ``references.toml`` lists by key."""

import re
import tomllib
from functools import cache
from importlib.resources import files
from typing import NamedTuple

from .._support.wording import join_words

_OTHERS = "et al."


class Reference(NamedTuple):
    """A work, which the text cites, the list gives, and BibTeX holds."""

    authors: str
    year: int
    title: str
    source: str
    url: str

    @property
    def citation(self) -> str:
        """As the text has it."""
        surnames = [author.rpartition(" ")[0] for author in self.authors.split(", ")]
        who = f"{surnames[0]} {_OTHERS}" if len(surnames) > 3 else join_words(surnames)
        return f"({who}, {self.year})"

    @property
    def entry(self) -> str:
        """As the list has it."""
        return f"{self.authors} ({self.year}). {self.title}. {self.source}."

    @property
    def bibtex(self) -> str:
        """As a BibTeX file has it."""
        fields = {
            "author": " and ".join(map(_bibtex_name, self.authors.split(", "))),
            "title": f"{{{self.title}}}".replace("‘", "`").replace("’", "'"),
            "year": str(self.year),
            **dict(zip(("journal", "volume", "pages"), self.source.split(", "), strict=False)),
            "doi": self.url.partition("//doi.org/")[2],
            "url": self.url,
        }
        lines = [f"  {key} = {{{text.replace('–', '--')}}}" for key, text in fields.items() if text]
        key = f"{self.authors.split()[0].lower()}{self.year}"
        return f"@article{{{key},\n" + ",\n".join(lines) + "\n}\n"


@cache
def works() -> dict[str, Reference]:
    """Read every work, by its key."""
    text = files(__package__).joinpath("references.toml").read_text("utf-8")
    return {key: Reference(**fields) for key, fields in tomllib.loads(text).items()}


def with_citations(text: str) -> str:
    """Cite the works whose keys `text` has in braces."""
    return re.sub(rf"\{{({'|'.join(works())})\}}", lambda key: works()[key[1]].citation, text)


def cited_in(paragraphs: list[str]) -> list[Reference]:
    """List by first author the works that `paragraphs` cite, and no others."""
    text = " ".join(paragraphs)
    return sorted(work for work in works().values() if work.citation in text)


def _bibtex_name(author: str) -> str:
    surname, _, initials = author.rpartition(" ")
    return "others" if author == _OTHERS else f"{surname}, {'. '.join(initials)}."
