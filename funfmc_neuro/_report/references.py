"""The works that a methods paragraph can cite."""

import re
from typing import NamedTuple

from .._support.wording import join_words

_OTHERS = "et al."


class Reference(NamedTuple):
    """A work, which the text cites, the list gives, and BibTeX holds."""

    authors: str  # "Surname AB, Surname C", which may end in "et al." after the third
    year: int
    title: str
    source: str  # "Journal, volume, pages", or a preprint's number
    url: str

    @property
    def citation(self) -> str:
        """As the text has it."""
        surnames = [author.rpartition(" ")[0] for author in self.authors.split(", ")]
        who = f"{surnames[0]} {_OTHERS}" if len(surnames) > 3 else join_words(surnames)
        return f"{who}, {self.year}"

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


def _bibtex_name(author: str) -> str:
    surname, _, initials = author.rpartition(" ")
    return "others" if author == _OTHERS else f"{surname}, {'. '.join(initials)}."


FUNFMC = Reference(
    "Mishra A, Tan KM, Hsing T",
    2026,
    "funFMC: Overlapping Clustering for Functional Data",
    "arXiv:2607.13197",
    "https://arxiv.org/abs/2607.13197",
)
ASEG = Reference(
    "Fischl B, Salat DH, Busa E, et al.",
    2002,
    "Whole brain segmentation: automated labeling of neuroanatomical structures in the human brain",
    "Neuron, 33, 341–355",
    "https://doi.org/10.1016/S0896-6273(02)00569-X",
)
BELL_MCCAFFREY = Reference(
    "Bell RM, McCaffrey DF",
    2002,
    "Bias reduction in standard errors for linear regression with multi-stage samples",
    "Survey Methodology, 28, 169–181",
    "https://www150.statcan.gc.ca/n1/en/catalogue/12-001-X20020029058",
)
BENJAMINI_HOCHBERG = Reference(
    "Benjamini Y, Hochberg Y",
    1995,
    "Controlling the false discovery rate: a practical and powerful approach to multiple testing",
    "Journal of the Royal Statistical Society B, 57, 289–300",
    "https://doi.org/10.1111/j.2517-6161.1995.tb02031.x",
)
BENJAMINI_YEKUTIELI = Reference(
    "Benjamini Y, Yekutieli D",
    2001,
    "The control of the false discovery rate in multiple testing under dependency",
    "The Annals of Statistics, 29, 1165–1188",
    "https://doi.org/10.1214/aos/1013699998",
)
BOOTSTRAP = Reference(
    "Efron B",
    1979,
    "Bootstrap methods: another look at the jackknife",
    "The Annals of Statistics, 7, 1–26",
    "https://doi.org/10.1214/aos/1176344552",
)
COMPCOR = Reference(
    "Behzadi Y, Restom K, Liau J, Liu TT",
    2007,
    "A component based noise correction method (CompCor) for BOLD and perfusion based fMRI",
    "NeuroImage, 37, 90–101",
    "https://doi.org/10.1016/j.neuroimage.2007.04.042",
)
FDP = Reference(
    "Fan J, Han X, Gu W",
    2012,
    "Estimating false discovery proportion under arbitrary covariance dependence",
    "Journal of the American Statistical Association, 107, 1019–1035",
    "https://arxiv.org/abs/1010.6056",
)
FMRIPREP = Reference(
    "Esteban O, Markiewicz CJ, Blair RW, et al.",
    2019,
    "fMRIPrep: a robust preprocessing pipeline for functional MRI",
    "Nature Methods, 16, 111–116",
    "https://doi.org/10.1038/s41592-018-0235-4",
)
HCP_PIPELINES = Reference(
    "Glasser MF, Sotiropoulos SN, Wilson JA, et al.",
    2013,
    "The minimal preprocessing pipelines for the Human Connectome Project",
    "NeuroImage, 80, 105–124",
    "https://doi.org/10.1016/j.neuroimage.2013.04.127",
)
ISC = Reference(
    "Hasson U, Nir Y, Levy I, et al.",
    2004,
    "Intersubject synchronization of cortical activity during natural vision",
    "Science, 303, 1634–1640",
    "https://doi.org/10.1126/science.1089506",
)
SCHAEFER = Reference(
    "Schaefer A, Kong R, Gordon EM, et al.",
    2018,
    "Local-global parcellation of the human cerebral cortex from intrinsic functional "
    "connectivity MRI",
    "Cerebral Cortex, 28, 3095–3114",
    "https://doi.org/10.1093/cercor/bhx179",
)
SIGN_FLIPS = Reference(
    "Hemerik J, Goeman JJ, Finos L",
    2020,
    "Robust testing in generalized linear models by sign flipping score contributions",
    "Journal of the Royal Statistical Society B, 82, 841–864",
    "https://doi.org/10.1111/rssb.12369",
)
TEMPLATEFLOW = Reference(
    "Ciric R, Thompson WH, Lorenz R, et al.",
    2022,
    "TemplateFlow: FAIR-sharing of multi-scale, multi-species brain models",
    "Nature Methods, 19, 1568–1571",
    "https://doi.org/10.1038/s41592-022-01681-2",
)
TIAN = Reference(
    "Tian Y, Margulies DS, Breakspear M, Zalesky A",
    2020,
    "Topographic organization of the human subcortex unveiled with functional connectivity "
    "gradients",
    "Nature Neuroscience, 23, 1421–1432",
    "https://doi.org/10.1038/s41593-020-00711-6",
)
VARIMAX = Reference(
    "Kaiser HF",
    1958,
    "The varimax criterion for analytic rotation in factor analysis",
    "Psychometrika, 23, 187–200",
    "https://doi.org/10.1007/BF02289233",
)
WANG_LINDSAY = Reference(
    "Wang Q, Lindsay B",
    2014,
    "Variance estimation of a general U-statistic with application to cross-validation",
    "Statistica Sinica, 24, 1117–1141",
    "https://doi.org/10.5705/ss.2012.215",
)
WELCH = Reference(
    "Welch BL",
    1947,
    "The generalization of ‘Student’s’ problem when several different population variances are "
    "involved",
    "Biometrika, 34, 28–35",
    "https://doi.org/10.1093/biomet/34.1-2.28",
)
XCP_D = Reference(
    "Mehta K, Salo T, Madison TJ, et al.",
    2024,
    "XCP-D: A robust pipeline for the post-processing of fMRI data",
    "Imaging Neuroscience, 2, 1–26",
    "https://doi.org/10.1162/imag_a_00257",
)
YEO = Reference(
    "Yeo BTT, Krienen FM, Sepulcre J, et al.",
    2011,
    "The organization of the human cerebral cortex estimated by intrinsic functional connectivity",
    "Journal of Neurophysiology, 106, 1125–1165",
    "https://doi.org/10.1152/jn.00338.2011",
)


class Bibliography:
    """Collects what a text cites, so that the list holds those works and no others."""

    def __init__(self) -> None:
        self._cited: set[Reference] = set()

    def cite(self, reference: Reference) -> str:
        """Give the citation in its brackets."""
        self._cited.add(reference)
        return f"({reference.citation})"

    def fill(self, text: str) -> str:
        """Cite the works above that `text` names in braces."""
        return re.sub(r"\{([A-Z_]+)\}", lambda name: self.cite(globals()[name[1]]), text)

    def references(self) -> list[Reference]:
        """List the cited works by first author."""
        return sorted(self._cited)
